//! Listing a peer's buckets, and fetching what this store lacks.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{Epoch, GroupId};
use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;
use tokio::time::Instant;

use super::peer::Peer;
use super::proto::{Cold, FetchRequest, ListRequest, Listed};
use super::within;
use crate::store::index::{Entry, Packed};
use crate::store::record::{Key, Position, record_bytes};
use crate::store::write::Value;
use crate::store::{Store, index};

/// What listing a value counts as against the rate.
const LISTED_BYTES: u64 = 2 << 10;
const BATCH_BYTES: u64 = 4 << 20;
const TIMEOUT: Duration = Duration::from_secs(20);

/// The copying of some buckets of one group from one peer. A step that fails or is dropped can be taken again.
pub struct Pull {
    group: GroupId,
    pub buckets: Vec<u8>,
    /// For a move, the group's `changed_at`.
    pub joining: Option<u64>,
    /// Whether the peer had anything that this store lacked.
    pub lacked: bool,
    pub ready_at: Instant,
    /// Where the listing goes on, unless it has ended.
    after: Option<Bytes>,
    /// What is still to be fetched of the last listing, and the peer's sweep that came before that.
    lacking: VecDeque<(Key, Listed)>,
    swept: Option<u64>,
}

impl Pull {
    pub fn of(group: GroupId, buckets: Vec<u8>) -> Self {
        let (after, lacking) = (Some(Bytes::new()), VecDeque::new());
        Self { group, buckets, joining: None, lacked: false, ready_at: Instant::now(), after, lacking, swept: None }
    }

    pub fn whole(group: GroupId, changed_at: u64) -> Self {
        Self { joining: Some(changed_at), ..Self::of(group, (0..=u8::MAX).collect()) }
    }

    pub fn is_done(&self) -> bool {
        self.after.is_none() && self.lacking.is_empty()
    }

    /// Makes one call, and gives the bytes that it counts as.
    pub async fn step(&mut self, store: &Arc<Store>, peer: &mut Peer, bytes_per_second: u64) -> Result<u64> {
        match self.after.clone().filter(|_| self.lacking.is_empty()) {
            Some(after) => self.list(store, peer, after).await,
            None => self.fetch(store, peer, BATCH_BYTES.min(bytes_per_second / 4)).await,
        }
    }

    async fn list(&mut self, store: &Arc<Store>, peer: &mut Peer, after: Bytes) -> Result<u64> {
        let request = ListRequest {
            store: peer.id.0,
            group: self.group.0,
            buckets: Bytes::copy_from_slice(&self.buckets),
            after: after.clone(),
            map_revision: self.joining.unwrap_or(0),
        };
        let reply = within(TIMEOUT, peer.client.list(request)).await?;
        let next = reply.values.last().map(|last| last.key.clone()).filter(|last| reply.more && *last > after);
        if reply.more && next.is_none() {
            return Err(Error::new(ErrorKind::Internal, "its listing does not advance"));
        }
        let (group, joining, cost_bytes) =
            (self.group, self.joining.is_some(), reply.values.len() as u64 * LISTED_BYTES);
        self.lacking = store.blocking(move |store| sift(store, group, reply.values, joining)).await?;
        (self.after, self.swept) = (next, reply.swept);
        self.lacked |= !self.lacking.is_empty();
        Ok(cost_bytes)
    }

    async fn fetch(&mut self, store: &Arc<Store>, peer: &mut Peer, batch_bytes: u64) -> Result<u64> {
        // A move must leave nothing out. Garbage that it brings keeps its stamp, so the next sweep takes it.
        let is_wanted = |stamp| self.joining.is_some() || !store.sweeps.doubts(self.group, stamp, self.swept);
        let (mut batch, mut bytes, mut taken) = (Vec::new(), 0, 0);
        for (key, listed) in &self.lacking {
            taken += 1;
            if is_wanted(listed.stamp) {
                batch.push((*key, listed.clone()));
                bytes += record_bytes(listed.stored_bytes);
            }
            if bytes >= batch_bytes {
                break;
            }
        }
        if !batch.is_empty() {
            // A full store would fetch the same batch over and over, only to refuse it.
            let room = store.blocking(|store| store.space.room()).await?;
            room.admit(batch.iter().map(|(_, listed)| (record_bytes(listed.stored_bytes), listed.reserved)))?;
            let keys = batch.iter().map(|(_, listed)| listed.key.clone()).collect();
            let pages = within(TIMEOUT, peer.client.fetch(FetchRequest { store: peer.id.0, keys })).await?.pages;
            if pages.len() != batch.len() {
                return Err(Error::new(ErrorKind::Internal, "its answer does not match the request"));
            }
            let mut values = Vec::with_capacity(batch.len());
            for ((key, Listed { stamp, reserved, .. }), page) in batch.into_iter().zip(pages) {
                // A sweep may have begun here in the meantime.
                if !page.is_empty() && is_wanted(stamp) {
                    values.push(Value { key, page, stamp, reserved });
                }
            }
            tracing::debug!("copying {} values of group {} from store {}", values.len(), self.group, peer.id);
            store.put(values).await?;
        }
        self.lacking.drain(..taken);
        Ok(bytes)
    }
}

/// Gives those of a peer's values that the store lacks. For a move, the others get the peer's stamps.
fn sift(store: &Store, group: GroupId, values: Vec<Listed>, joining: bool) -> Result<VecDeque<(Key, Listed)>> {
    let keyed = values.into_iter().map(|listed| Ok((Key::decode(&listed.key)?, listed))).collect::<Result<Vec<_>>>()?;
    let (mut lacking, mut behind) = (VecDeque::new(), BTreeMap::<Epoch, Vec<Key>>::new());
    let (mut cold, has_room) = (Vec::new(), !store.should_evict(&store.space.room()?));
    store.view(|rows| {
        for (key, listed) in keyed.into_iter().filter(|(key, _)| key.group == group) {
            match index::get(rows, &key)? {
                None if listed.cold.is_some() => cold.push((key, listed)),
                None if !joining && store.buffer.page(&key).is_some() => {}
                None => lacking.push_back((key, listed)),
                // What the members have at hand, their successor should have too.
                Some(entry) if joining && entry.is_cold() && listed.cold.is_none() && has_room => {
                    lacking.push_back((key, listed));
                }
                Some(entry) if joining && entry.stamp < listed.stamp => {
                    behind.entry(listed.stamp).or_default().push(key)
                }
                Some(_) => {}
            }
        }
        Ok(())
    })?;
    // A copy in the archive needs no fetching, only the peer's word for where it is.
    store.edit(&mut store.state.lock().index, |edit| {
        for (key, listed) in cold {
            let Listed { stored_bytes, stamp, reserved, .. } = listed;
            match listed.cold.filter(|cold| store.cold.is_sound(group, cold.pack)) {
                Some(Cold { pack, offset, raw_bytes }) if joining || !store.sweeps.doubts(group, stamp, None) => {
                    let packed = Some(Packed { pack, offset, stored_bytes });
                    let entry = Entry { position: Position::COLD, packed, stamp: 0, stored_bytes, raw_bytes, reserved };
                    let old = edit.get(&key)?;
                    edit.replace(key, old, old.or(Some(entry)));
                    behind.entry(stamp).or_default().push(key);
                }
                None if joining => lacking.push_back((key, listed)),
                _ => {}
            }
        }
        Ok(())
    })?;
    behind.into_iter().try_for_each(|(stamp, keys)| store.touch(&keys, stamp).map(drop))?;
    Ok(lacking)
}
