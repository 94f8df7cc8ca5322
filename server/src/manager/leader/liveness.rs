//! Which stores are up, and how full they are.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::time::Duration;

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::StoreId;
use blobweave_core::options::VolumeOptions;
use blobweave_proto::convert::required;
use blobweave_proto::v1::{ClusterMap, StoreProfile, StoreRole};
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::Transport;
use tokio::time::Instant;

use super::Leader;
use super::planner::Facts;
use crate::manager::state::grants;
use crate::manager::state::map::{find, id_of, is_ephemeral, is_of_class};
use crate::manager::state::record::command::Action;
use crate::manager::state::record::{Archive, SetStore};

const TICK: Duration = Duration::from_secs(1);
/// Ticks are counted, not seconds, so a leader that was itself stalled blames nobody.
const SILENT_TICKS: u32 = 5;

#[derive(Debug, Default)]
pub struct Heard {
    pub load: Option<proto::StoreLoad>,
    /// The highest that it supports.
    pub feature_level: Option<FeatureLevel>,
    silent_ticks: u32,
    copied: Vec<proto::Copied>,
    damaged_values: u64,
    last: Option<Instant>,
    /// When it first joined the cluster, if that was in this term.
    arrived: Option<Instant>,
}

pub fn free_bytes(store: &proto::Store) -> u64 {
    store.load.map_or(0, |load| load.capacity_bytes.saturating_sub(load.stored_bytes))
}

fn address(store: &proto::Store) -> Option<&str> {
    store.profile.as_ref().map(|profile| profile.address.as_str())
}

/// Refuses a store that would make its pool part ephemeral, since volumes were promised one or the other.
fn check_pool(map: &ClusterMap, new: &StoreProfile) -> Result<()> {
    let mut stores = map.stores.iter().filter_map(|store| store.profile.as_ref());
    if stores
        .any(|it| (it.id == new.id || (it.role, &it.pool) == (new.role, &new.pool)) && it.ephemeral != new.ephemeral)
    {
        let message = format!("all stores of pool {} must be ephemeral, or none: name another with --pool", new.pool);
        return Err(Error::new(ErrorKind::Invalid, message));
    }
    Ok(())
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
        Transport::insecure().check_address(&profile.address)?;
        if profile.id == 0 || profile.role() == StoreRole::Unspecified {
            return Err(Error::new(ErrorKind::Invalid, "a store needs an id and a role"));
        }
        // A leader that is cut off must not keep stores from finding the new one.
        self.consensus.read().await?;
        let id = profile.id;
        let supported = FeatureLevel::from_wire(request.feature_level);
        self.check_store_feature_level(StoreId(id), supported)?;
        let (map, now) = (self.news().map, Some(Instant::now()));
        let known = find(&map, id);
        if known.is_none_or(|store| store.profile.as_ref() != Some(&profile)) {
            check_pool(&map, &profile)?;
        }
        self.archiver.want_packs(id, &request.unpacked);
        let proto::HeartbeatRequest { load, copied, damaged_values, .. } = request;
        let earlier = {
            let mut all = self.heard.lock();
            let heard = all.entry(id).or_default();
            let arrived = heard.arrived.or(now.filter(|_| known.is_none()));
            std::mem::replace(
                heard,
                Heard {
                    load,
                    feature_level: Some(supported),
                    silent_ticks: 0,
                    copied,
                    damaged_values,
                    last: now,
                    arrived,
                },
            )
        };
        if earlier.last.is_some() && damaged_values > earlier.damaged_values {
            let (count, store, host) = (damaged_values - earlier.damaged_values, StoreId(id), &profile.host);
            self.announce(format!(
                "store {store} on {host} found {count} damaged copies: check its disk, and run `blobweave fsck`"
            ))
            .await?;
        }
        if !known.is_some_and(|store| store.up && store.profile.as_ref() == Some(&profile)) {
            self.set_store(profile, true).await?;
        } else if earlier.load.is_none() {
            self.publish()?;
        }
        let news = self.news();
        Ok(proto::HeartbeatReply {
            may_evict: self.archiver.is_trusted.load(Ordering::Relaxed),
            packs_revision: Archive::load(&*self.consensus.local())?.revision,
            grants: grants::for_stores(&*self.consensus.local(), request.grants_revision)?,
            managers: self.consensus.addresses(),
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
        // Time in which this leader is cut off is not counted against anyone.
        self.consensus.read().await?;
        self.leases.pass(TICK);
        let map = self.news().map;
        self.heard.lock().retain(|id, heard| {
            find(&map, *id).is_some() || heard.last.is_some_and(|last| last.elapsed() < TICK * SILENT_TICKS)
        });
        for store in &map.stores {
            let silent_ticks = {
                let mut all = self.heard.lock();
                let heard = all.entry(id_of(store)).or_default();
                heard.silent_ticks = heard.silent_ticks.saturating_add(1);
                heard.silent_ticks
            };
            if let Some(profile) = store.profile.clone().filter(|_| store.up && silent_ticks >= SILENT_TICKS) {
                self.set_store(profile, false).await?;
            }
        }
        self.publish()?;
        self.raise_feature_level().await
    }

    /// A store that is down is waited for, unless its time is up, it is ephemeral or being drained, or a new store has
    /// turned up on its host since, which is how a replaced disk looks. A wrong guess costs only copying.
    pub(super) fn facts(&self) -> Facts {
        let (map, heard) = (self.news().map, self.heard.lock());
        let is_gone = |store: &&proto::Store| {
            let own = heard.get(&id_of(store));
            let place =
                |store: &proto::Store| store.profile.as_ref().map(|profile| (profile.role, profile.host.clone()));
            let is_successor = |other: &proto::Store| {
                let arrived = heard.get(&id_of(other)).and_then(|other| other.arrived);
                // A new leader does not know who came when, but it can see that an address was taken over.
                other.up
                    && place(other) == place(store)
                    && (address(other) == address(store) || arrived > own.and_then(|own| own.last))
            };
            let time_is_up = own.is_some_and(|own| TICK * own.silent_ticks >= self.config.repair_after);
            !store.up && (time_is_up || is_ephemeral(store) || store.draining || map.stores.iter().any(is_successor))
        };
        Facts {
            gone: map.stores.iter().filter(is_gone).map(id_of).collect(),
            copied: heard.iter().map(|(id, heard)| (*id, heard.copied.clone())).collect(),
            ..Facts::default()
        }
    }

    /// The ephemeral stores that will not come back: their time is up, or another store has their address.
    pub(super) fn vanished(&self) -> Vec<u64> {
        let (map, heard) = (self.news().map, self.heard.lock());
        let has_vanished = |store: &&proto::Store| {
            heard.get(&id_of(store)).is_some_and(|own| TICK * own.silent_ticks >= self.config.repair_after)
                || map.stores.iter().any(|other| other.up && address(other) == address(store))
        };
        let away = map.stores.iter().filter(|store| !store.up && !store.lost && is_ephemeral(store));
        away.filter(has_vanished).map(id_of).collect()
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
