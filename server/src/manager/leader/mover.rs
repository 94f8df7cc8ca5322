//! Carrying out the planner's moves.

use std::time::Duration;

use blobweave_core::id::StoreId;
use blobweave_proto::v1::StoreRole;
use blobweave_proto::{Result, v1 as proto};
use tokio::time::Instant;

use super::Leader;
use super::planner::{Facts, Planner};
use crate::manager::state::map::find;
use crate::manager::state::moves::involves;
use crate::manager::state::record::Announce;
use crate::manager::state::record::command::Action;

const TICK: Duration = Duration::from_millis(500);
/// Between two surveys of a cluster that is uneven and cannot be levelled.
const LEVEL_PAUSE: Duration = Duration::from_secs(5);
const ROLES: [StoreRole; 2] = [StoreRole::Provider, StoreRole::MetadataShard];

struct Mover {
    facts: Facts,
    /// For each role: levelling has begun, and goes on past the point at which it would begin.
    levelling: [bool; 2],
    next_level: Instant,
}

impl Leader {
    pub async fn move_groups(&self) {
        let mut mover = Mover { facts: Facts::default(), levelling: [false; 2], next_level: Instant::now() };
        loop {
            tokio::time::sleep(TICK).await;
            if let Err(error) = self.regroup(&mut mover).await {
                tracing::warn!("cannot move groups now: {error:#}");
            }
        }
    }

    async fn regroup(&self, mover: &mut Mover) -> Result<()> {
        let (map, earlier) = (self.news().map, std::mem::replace(&mut mover.facts, self.facts()));
        for &id in
            mover.facts.gone.difference(&earlier.gone).filter(|id| map.groups.iter().any(|group| involves(group, **id)))
        {
            let host = find(&map, id).and_then(|store| store.profile.as_ref()).map_or("", |profile| &profile.host);
            let message = format!(
                "store {} on {host} is no longer waited for: its copies are rebuilt wherever there is a host for them",
                StoreId(id)
            );
            self.announce(message).await?;
        }
        for store in self.vanished() {
            self.propose(Action::Lose(store)).await?;
        }
        // With an archive, providers are a cache, which is always about full.
        let levels = |role: &StoreRole| *role != StoreRole::Provider || !self.archiver.is_on();
        let planner = Planner::new(&map, &mover.facts);
        let (has_needs, may_level) = (planner.has_needs(), Instant::now() >= mover.next_level);
        let suspect = may_level && ROLES.into_iter().filter(levels).any(|role| planner.is_uneven(role));
        if has_needs || suspect || mover.levelling.contains(&true) {
            for count in self.survey().await?.into_values().flat_map(|reply| reply.groups) {
                let bytes = mover.facts.group_bytes.entry(count.group).or_default();
                *bytes = count.stored_bytes.max(*bytes);
            }
        }

        let map = self.news().map;
        let mut planner = Planner::new(&map, &mover.facts);
        planner.end_moves();
        planner.meet_needs();
        planner.spread_ephemeral();
        for (role, levelling) in ROLES.into_iter().zip(&mut mover.levelling).filter(|(role, _)| levels(role)) {
            // Heartbeats are of different moments, so only the survey tells a fast writer from an uneven cluster.
            if *levelling || (suspect && planner.is_uneven(role)) {
                // A store that is away would come back to shares that were worked out without it.
                *levelling = !has_needs && map.stores.iter().all(|store| store.up) && planner.level(role);
                mover.next_level = Instant::now() + LEVEL_PAUSE;
            }
        }
        if let Some(regroup) = planner.finish() {
            self.propose(Action::Regroup(regroup)).await?;
        }
        self.publish()
    }

    pub async fn announce(&self, message: String) -> Result<()> {
        tracing::warn!("{message}");
        self.propose(Action::Announce(Announce { message })).await.map(drop)
    }

    pub async fn drain(&self, request: proto::DrainRequest) -> Result<proto::DrainReply> {
        self.propose(Action::Drain(request)).await?;
        self.publish()?;
        let groups = self.news().map.groups.iter().filter(|group| involves(group, request.store)).count();
        Ok(proto::DrainReply { groups: groups as u32 })
    }
}
