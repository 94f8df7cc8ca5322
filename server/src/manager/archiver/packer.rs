//! Having new values packed.

use std::collections::BTreeSet;

use blobweave_core::id::StoreId;
use blobweave_proto::{ErrorKind, Result, v1 as proto};
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use super::{RETRY, STORE_WORK};
use crate::archive::pack;
use crate::manager::leader::Leader;
use crate::manager::state::record::ChangePacks;

const GROUPS_AT_ONCE: usize = 64;

/// Has a store go once through a group, so that all it had at the start is in the archive.
pub async fn pack_group(leader: &Leader, group: u32, store: u64) -> Result<()> {
    let turn = leader.archiver.turns.lock().entry(group).or_default().clone();
    let mut after = Bytes::new();
    loop {
        let (_turn, pack) = (turn.lock().await, leader.archiver.new_pack()?);
        let request = proto::WritePackRequest { store, group, pack, after };
        let peer = leader.stores.peer(StoreId(store))?;
        let reply = peer.call(STORE_WORK, |mut client| async move { client.write_pack(request).await }).await?;
        if reply.pack.is_some() {
            let change = ChangePacks { round: pack::round(pack), group, add: reply.pack, ..ChangePacks::default() };
            leader.change_packs(change).await?;
        }
        if reply.next.is_empty() {
            return Ok(());
        }
        after = reply.next;
    }
}

pub async fn run(leader: &Leader) {
    let (archiver, mut busy, mut working) = (&leader.archiver, BTreeSet::new(), FuturesUnordered::new());
    let work = |group: u32, store: u64| async move {
        match pack_group(leader, group, store).await {
            // A new round has begun meanwhile, and the store will ask again.
            Err(error) if error.kind() == ErrorKind::Conflict => {}
            Err(error) => {
                *archiver.packing_failure.lock() = Some(error);
                tokio::time::sleep(RETRY).await;
            }
            Ok(()) => *archiver.packing_failure.lock() = None,
        }
        group
    };
    loop {
        tokio::select! {
            biased;
            Some(group) = working.next() => {
                busy.remove(&group);
                // What was asked for meanwhile has most likely been done.
                archiver.wanted.lock().remove(&group);
            }
            () = archiver.wake_packer.notified() => {}
        }
        if archiver.round().is_err() {
            continue;
        }
        let mut wanted = archiver.wanted.lock();
        let idle = wanted.extract_if(.., |group, _| !busy.contains(group));
        for (group, store) in idle.take(GROUPS_AT_ONCE - working.len()).collect::<Vec<_>>() {
            busy.insert(group);
            working.push(work(group, store));
        }
    }
}
