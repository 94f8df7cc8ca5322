//! The `Repair` service, from which other stores pull.

use std::sync::Arc;

use blobweave_core::id::GroupId;
use blobweave_core::limits::STORE_MESSAGE_BYTES;
use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;
use tonic::{Request, Response};

use super::proto::repair_server::{Repair, RepairServer};
use super::proto::{
    BucketDigests, Cold, CompareReply, CompareRequest, FetchReply, FetchRequest, ListReply, ListRequest, Listed,
};
use crate::store::read::Part;
use crate::store::record::Key;
use crate::store::service::{Reply, is_miss, malformed};
use crate::store::{Store, index};

const VALUES_PER_LIST: usize = 4096;
/// Groups past this many wait until others have been repaired.
const GROUPS_PER_REPLY: usize = 4096;

pub struct Source(Arc<Store>);

pub fn source(store: Arc<Store>) -> RepairServer<Source> {
    RepairServer::new(Source(store)).max_encoding_message_size(STORE_MESSAGE_BYTES)
}

#[tonic::async_trait]
impl Repair for Source {
    async fn compare(&self, request: Request<CompareRequest>) -> Reply<CompareReply> {
        let request = request.into_inner();
        self.0.check_id(request.store)?;
        self.0.membership.hear(request.map_revision);
        Ok(Response::new(self.0.blocking(move |store| Ok(compare(store, &request))).await?))
    }

    async fn list(&self, request: Request<ListRequest>) -> Reply<ListReply> {
        let request = request.into_inner();
        self.0.check_id(request.store)?;
        self.0.membership.reach(request.map_revision).await?;
        // A move must leave out nothing that was acknowledged.
        if request.map_revision > 0 && request.after.is_empty() {
            self.0.flush_buffer().await;
        }
        Ok(Response::new(self.0.blocking(move |store| list(store, &request)).await?))
    }

    async fn fetch(&self, request: Request<FetchRequest>) -> Reply<FetchReply> {
        let request = request.into_inner();
        self.0.check_id(request.store)?;
        let wanted = request.keys.iter().map(|key| Ok((Key::decode(key).map_err(malformed)?, Part::Page)));
        let wanted: Vec<(Key, Part)> = wanted.collect::<Result<_>>()?;
        let mut pages = Vec::with_capacity(wanted.len());
        for ((key, part), page) in wanted.clone().into_iter().zip(self.0.get(wanted).await?) {
            let is_cold = page.as_ref().is_err_and(|error| error.kind() == ErrorKind::Busy);
            let page = if is_cold { self.0.get_cold(key, part).await } else { page };
            pages.push(if is_miss(&page) { Bytes::new() } else { page? });
        }
        Ok(Response::new(FetchReply { pages }))
    }
}

fn compare(store: &Store, request: &CompareRequest) -> CompareReply {
    let state = store.state.lock();
    // A group without values is left out too: it has nothing to give.
    let differing = state
        .index
        .groups()
        .into_iter()
        .filter(|(group, ours)| request.digests.get(&group.0).is_some_and(|theirs| *theirs != ours.digest));
    let groups = differing.map(|(group, _)| (group.0, BucketDigests { digests: state.index.bucket_digests(group) }));
    CompareReply { groups: groups.take(GROUPS_PER_REPLY).collect() }
}

fn list(store: &Store, request: &ListRequest) -> Result<ListReply> {
    if !request.buckets.is_sorted_by(|a, b| a < b) {
        return Err(Error::new(ErrorKind::Invalid, "the buckets to list must be in ascending order"));
    }
    let after = (!request.after.is_empty()).then(|| Key::decode(&request.after)).transpose().map_err(malformed)?;
    let unknown =
        || Error::new(ErrorKind::Unavailable, "the store lost its stamps, and waits for the version managers");
    let floor = store.stamps.floor().ok_or_else(unknown)?;
    let group = GroupId(request.group);
    let swept = store.sweeps.finished(group);
    let mut values = Vec::new();
    store.view(|rows| {
        for run in request.buckets.chunk_by(|a, b| a + 1 == *b) {
            let found = index::list(rows, group, run[0]..=run[run.len() - 1], after, VALUES_PER_LIST - values.len())?;
            values.extend(found.into_iter().map(|(key, entry)| Listed {
                key: key.encode().into(),
                stored_bytes: entry.stored_bytes,
                stamp: entry.stamp.max(floor),
                reserved: entry.reserved,
                cold: (entry.packed.filter(|_| entry.is_cold())).map(|packed| Cold {
                    pack: packed.pack,
                    offset: packed.offset,
                    raw_bytes: entry.raw_bytes,
                }),
            }));
        }
        Ok(())
    })?;
    Ok(ListReply { more: values.len() == VALUES_PER_LIST, values, swept })
}
