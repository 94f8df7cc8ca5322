//! Which stores are up, and how full they are.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use blobweave_client::proto::{self, ClusterMap, StoreProfile, StoreRole};
use blobweave_client::wire::{self, required};
use blobweave_client::{Error, ErrorKind, Result};
use blobweave_core::id::StoreId;
use blobweave_core::options::VolumeOptions;

use super::Leader;
use crate::manager::state::map::is_of_class;
use crate::manager::state::record::SetStore;
use crate::manager::state::record::command::Action;

const TICK: Duration = Duration::from_secs(1);
/// Ticks are counted, not seconds, so a leader that was itself stalled blames nobody.
const SILENT_TICKS: u32 = 5;

#[derive(Debug, Default)]
pub struct Heard {
    pub load: Option<proto::StoreLoad>,
    silent_ticks: u32,
}

pub fn free_bytes(store: &proto::Store) -> u64 {
    store.load.map_or(0, |load| load.capacity_bytes.saturating_sub(load.stored_bytes))
}

/// Spreads each reservation over the providers as its volume's pages would be.
pub fn shares(map: &ClusterMap, reservations: &[(u64, VolumeOptions, u64)]) -> BTreeMap<u64, u64> {
    let mut shares: BTreeMap<u64, u64> = BTreeMap::new();
    for (_, options, bytes) in reservations {
        let pool = options.pool.as_deref().unwrap_or_default();
        let groups = map.groups.iter().filter(|group| is_of_class(group, StoreRole::Provider, pool, options.replicas));
        let per_group = bytes.div_ceil(groups.clone().count().max(1) as u64);
        for member in groups.flat_map(|group| &group.members) {
            let share = shares.entry(*member).or_default();
            *share = share.saturating_add(per_group);
        }
    }
    shares
}

impl Leader {
    pub async fn heartbeat(
        &self,
        request: proto::HeartbeatRequest,
        caller: Option<SocketAddr>,
    ) -> Result<proto::HeartbeatReply> {
        let mut profile = required(request.profile, "profile")?;
        if let (Ok(listener), Some(caller)) = (profile.address.parse::<SocketAddr>(), caller)
            && listener.ip().is_unspecified()
        {
            profile.address = SocketAddr::new(caller.ip().to_canonical(), listener.port()).to_string();
        }
        wire::check_address(&profile.address, true)?;
        if profile.id == 0 || profile.role() == StoreRole::Unspecified {
            return Err(Error::new(ErrorKind::Invalid, "a store needs an id and a role"));
        }
        // A leader that is cut off must not keep stores from finding the new one.
        self.consensus.read().await?;
        let id = profile.id;
        let earlier = self.heard.lock().insert(id, Heard { load: request.load, silent_ticks: 0 });
        if !self.news().map.stores.iter().any(|store| store.up && store.profile.as_ref() == Some(&profile)) {
            self.set_store(profile, true).await?;
        } else if earlier.is_none_or(|earlier| earlier.load.is_none()) {
            self.publish()?;
        }
        let news = self.news();
        Ok(proto::HeartbeatReply {
            cluster: self.cluster_bytes(),
            epoch: news.epoch,
            map: (news.map.revision != request.map_revision).then(|| (*news.map).clone()),
            reserved_bytes: news.reserved_bytes.get(&id).copied().unwrap_or_default(),
        })
    }

    async fn set_store(&self, profile: StoreProfile, up: bool) -> Result<()> {
        tracing::info!("store {} at {} is {}", StoreId(profile.id), profile.address, if up { "up" } else { "down" });
        self.propose(Action::SetStore(SetStore { profile: Some(profile), up })).await?;
        self.publish()
    }

    pub async fn watch_stores(&self) {
        loop {
            tokio::time::sleep(TICK).await;
            if let Err(error) = self.tick().await {
                tracing::warn!("cannot update the cluster map: {error:#}");
            }
        }
    }

    async fn tick(&self) -> Result<()> {
        self.sessions.drop_lapsed();
        let map = self.news().map;
        for profile in map.stores.iter().filter(|store| store.up).filter_map(|store| store.profile.as_ref()) {
            let silent_ticks = {
                let mut heard = self.heard.lock();
                let heard = heard.entry(profile.id).or_default();
                heard.silent_ticks += 1;
                heard.silent_ticks
            };
            if silent_ticks >= SILENT_TICKS {
                self.set_store(profile.clone(), false).await?;
            }
        }
        self.publish()
    }

    /// Asks every store that is up what it holds now. Those that do not answer are left out.
    pub async fn survey(&self) -> Result<BTreeMap<u64, proto::SurveyReply>> {
        let ask = |id: StoreId| async move {
            let request = proto::SurveyRequest { store: id.0 };
            let reply =
                self.stores.peer(id).ok()?.call(2 * TICK, |mut store| async move { store.survey(request).await }).await;
            Some((id.0, reply.ok()?))
        };
        let asked: Vec<_> =
            self.stores.map().stores.iter().filter(|(_, store)| store.up).map(|(id, _)| ask(*id)).collect();
        let replies: BTreeMap<u64, proto::SurveyReply> =
            futures::future::join_all(asked).await.into_iter().flatten().collect();
        for (id, reply) in &replies {
            self.heard.lock().entry(*id).or_default().load = reply.load;
        }
        self.publish().map(|()| replies)
    }
}
