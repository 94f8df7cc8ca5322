//! What the store knows of the cluster map, and the fence that keeps writers with an older one out.
//!
//! A put is checked once more after its values are in the index. So by the time a store knows of a move, a listing
//! has every value that it will ever acknowledge to a writer who does not.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use blobweave_core::id::{GroupId, StoreId};
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::Store;

/// How long a call waits for a map that the store lacks.
const MAP_WAIT: Duration = Duration::from_secs(2);

/// The cluster map. Its revision is 0 until the version managers have answered.
#[derive(Debug, Default)]
pub struct Map {
    pub revision: u64,
    pub groups: BTreeMap<GroupId, proto::Group>,
    /// The addresses of the stores that are up.
    pub up: BTreeMap<StoreId, String>,
}

pub fn is_joining(group: &proto::Group, store: StoreId) -> bool {
    group.r#move.is_some_and(|moving| moving.joining == store.0)
}

impl Map {
    /// Whether the store is in the group or joining it, if the map has the group.
    pub fn involves(&self, group: GroupId, store: StoreId) -> Option<bool> {
        self.groups.get(&group).map(|group| group.members.contains(&store.0) || is_joining(group, store))
    }

    pub fn members_up(&self, group: &proto::Group) -> Vec<StoreId> {
        group.members.iter().copied().map(StoreId).filter(|member| self.up.contains_key(member)).collect()
    }
}

#[derive(Default)]
pub struct Membership {
    map: watch::Sender<Arc<Map>>,
    /// The highest revision that a caller has named since the last heartbeat began.
    rumour: AtomicU64,
    copied: Mutex<Vec<proto::Copied>>,
    /// Asks for a heartbeat now.
    pub hurry: Notify,
}

impl Membership {
    pub fn map(&self) -> Arc<Map> {
        self.map.borrow().clone()
    }

    pub fn watch(&self) -> watch::Receiver<Arc<Map>> {
        self.map.subscribe()
    }

    /// The map, unless a caller has named a newer one.
    pub fn undisputed_map(&self) -> Option<Arc<Map>> {
        // In this order, since a rumour is forgotten only after the map that settles it is in place.
        let rumour = self.rumour();
        Some(self.map()).filter(|map| map.revision >= rumour)
    }

    /// Notes the revision of a caller's map.
    pub fn hear(&self, revision: u64) {
        if revision > self.map.borrow().revision {
            self.rumour.fetch_max(revision, SeqCst);
            self.hurry.notify_one();
        }
    }

    pub fn rumour(&self) -> u64 {
        self.rumour.load(SeqCst)
    }

    /// Forgets a rumour from before a heartbeat whose map is now in place, so that a false one does not last.
    pub fn settle(&self, rumour: u64) {
        // If a higher one has come since, it stays.
        let _ = self.rumour.compare_exchange(rumour, 0, SeqCst, SeqCst);
    }

    pub fn copied(&self) -> Vec<proto::Copied> {
        self.copied.lock().clone()
    }

    pub fn report(&self, copied: Vec<proto::Copied>) {
        let mut reported = self.copied.lock();
        if copied.iter().any(|report| !reported.contains(report)) {
            self.hurry.notify_one();
        }
        *reported = copied;
    }

    /// Waits briefly for a map of at least this revision.
    pub async fn reach(&self, revision: u64) -> Result<()> {
        let mut map = self.watch();
        if map.borrow().revision >= revision {
            return Ok(());
        }
        self.hear(revision);
        if matches!(tokio::time::timeout(MAP_WAIT, map.wait_for(|map| map.revision >= revision)).await, Ok(Ok(_))) {
            return Ok(());
        }
        let message = "the store waits for the cluster map: check that it can reach the version managers";
        Err(Error::new(ErrorKind::Unavailable, message))
    }

    /// Refuses a caller whose map is from before the last change to one of these groups.
    pub fn fence(&self, groups: &BTreeSet<GroupId>, revision: u64) -> Result<()> {
        let map = self.map();
        match groups.iter().filter_map(|group| map.groups.get(group)).find(|group| group.changed_at > revision) {
            None => Ok(()),
            Some(proto::Group { id, changed_at, .. }) => Err(Error::new(
                ErrorKind::Unavailable,
                format!("group {id} changed at revision {changed_at} of the cluster map: try again with that map"),
            )),
        }
    }
}

impl Store {
    /// Takes a map from the version managers, unless it is no newer than the last.
    pub(super) fn adopt(&self, map: proto::ClusterMap) {
        let up = map.stores.into_iter().filter(|store| store.up).filter_map(|store| store.profile);
        let map = Map {
            revision: map.revision,
            groups: map.groups.into_iter().map(|group| (GroupId(group.id), group)).collect(),
            up: up.map(|profile| (StoreId(profile.id), profile.address)).collect(),
        };
        // Whoever sees this map must also see all that was dropped by the one before.
        let _state = self.state.lock();
        if map.revision > self.membership.map().revision {
            self.membership.map.send_replace(Arc::new(map));
        }
    }

    /// Runs a put or a touch of these groups for a caller with this revision of the map.
    pub(super) async fn fenced<T>(
        &self,
        groups: BTreeSet<GroupId>,
        revision: u64,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let foreign = || {
            let map = self.membership.map();
            groups.iter().copied().find(|group| map.involves(*group, self.id) != Some(true))
        };
        self.membership.hear(revision);
        if foreign().is_some() {
            self.membership.reach(revision.max(1)).await?;
        }
        self.membership.fence(&groups, revision)?;
        if let Some(group) = foreign() {
            let message = format!("store {} is not in group {group}: try again with a newer cluster map", self.id);
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        let done = work.await?;
        self.membership.fence(&groups, revision).map(|()| done)
    }
}
