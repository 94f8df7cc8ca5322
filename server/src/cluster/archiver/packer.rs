//! The task that has stores write their new values into packs, and adds those packs to the tables.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use blobweave_core::id::{GroupId, StoreId};
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::retry::Backoff;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::STORE_TIMEOUT;
use crate::archive::pack;
use crate::cluster::ClusterLeader;
use crate::replicated::record::ChangePacks;
use crate::replicated::record::command::Action;

const CONCURRENT_GROUPS: usize = 64;

/// The groups that wait to be packed.
#[derive(Default)]
pub(super) struct PackQueue {
    /// For each group, the store that last asked.
    requests: Mutex<BTreeMap<GroupId, StoreId>>,
    wake: Notify,
    /// A group's lock is held from asking for a pack until that pack is in the table, so no value is packed twice.
    group_locks: Mutex<BTreeMap<GroupId, Arc<tokio::sync::Mutex<()>>>>,
    last_failure: Mutex<Option<Error>>,
    /// For the groups whose requests have failed since any last succeeded.
    backoffs: Mutex<BTreeMap<GroupId, Backoff>>,
}

impl PackQueue {
    pub(super) fn add(&self, store: StoreId, groups: impl Iterator<Item = GroupId>) {
        self.requests.lock().extend(groups.map(|group| (group, store)));
        self.wake();
    }

    pub(super) fn wake(&self) {
        self.wake.notify_one();
    }

    pub(super) fn last_failure(&self) -> Option<Error> {
        self.last_failure.lock().clone()
    }

    pub(super) fn set_last_failure(&self, failure: Option<Error>) {
        *self.last_failure.lock() = failure;
    }

    /// Takes as many requests as may run beside those of the `busy` groups.
    fn take_requests(&self, busy: &BTreeSet<GroupId>) -> BTreeMap<GroupId, StoreId> {
        let mut requests = self.requests.lock();
        requests.extract_if(.., |group, _| !busy.contains(group)).take(CONCURRENT_GROUPS - busy.len()).collect()
    }
}

/// Has a store go through a group once, so that all it had at the start is in the archive.
pub(super) async fn pack_group(leader: &ClusterLeader, group: GroupId, store: StoreId) -> Result<()> {
    let group_lock = leader.archiver.pack_queue.group_locks.lock().entry(group).or_default().clone();
    let mut after = Bytes::new();
    loop {
        let _packing = group_lock.lock().await;
        let pack = leader.archiver.allocate_pack_id()?;
        let request = proto::WritePackRequest { store: store.0, group: group.0, pack, after };
        let peer = leader.stores.peer(store)?;
        let reply = peer.call(STORE_TIMEOUT, |mut client| async move { client.write_pack(request).await }).await?;
        if reply.pack.is_some() {
            let change =
                ChangePacks { round: pack::round(pack), group: group.0, add: reply.pack, ..Default::default() };
            leader.raft.propose(Action::ChangePacks(change)).await?;
        }
        if reply.next.is_empty() {
            return Ok(());
        }
        after = reply.next;
    }
}

/// Returns the group, so that the caller knows which of its requests has ended.
async fn serve_request(leader: &ClusterLeader, group: GroupId, store: StoreId) -> GroupId {
    let queue = &leader.archiver.pack_queue;
    match pack_group(leader, group, store).await {
        Ok(()) => {
            queue.set_last_failure(None);
            queue.backoffs.lock().clear();
        }
        // A new round has begun meanwhile. The store will ask again.
        Err(error) if error.kind() == ErrorKind::Conflict => {}
        Err(error) => {
            queue.set_last_failure(Some(error));
            let pause =
                queue.backoffs.lock().entry(group).or_insert_with(Backoff::start_for_outside_service).next_pause();
            tokio::time::sleep(pause).await;
        }
    }
    group
}

pub async fn run(leader: &ClusterLeader) {
    let queue = &leader.archiver.pack_queue;
    let mut busy = BTreeSet::new();
    let mut running = FuturesUnordered::new();
    loop {
        tokio::select! {
            biased;
            Some(group) = running.next() => {
                busy.remove(&group);
                // A request that came in meanwhile has most likely been served too.
                queue.requests.lock().remove(&group);
            }
            () = queue.wake.notified() => {}
        }
        if leader.archiver.current_round().is_err() {
            continue;
        }
        for (group, store) in queue.take_requests(&busy) {
            busy.insert(group);
            running.push(serve_request(leader, group, store));
        }
    }
}
