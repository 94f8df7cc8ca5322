//! Finding missed copies. A writer needs only a majority, so each store pulls what the rest of its groups have.
//!
//! Every second a store sends each peer its digests of the groups that they share. For a group that differs, the peer
//! answers with a digest of each bucket. Only buckets whose difference lasts are listed, so puts that are still on
//! their way to one of the two cost nothing more.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{GroupId, StoreId};
use blobweave_core::limits::STORE_MESSAGE_BYTES;
use blobweave_proto::Result;
use blobweave_rpc::{self as rpc, Channel, Transport};
use tokio::time::Instant;

use super::gaps::Gaps;
use super::proto::CompareRequest;
use super::proto::repair_client::RepairClient;
use super::within;
use crate::store::Store;
use crate::store::membership::Map;

const COMPARE_TIMEOUT: Duration = Duration::from_secs(2);

/// Another store that is up, and in a group that this one is in or joining.
pub struct Peer {
    pub id: StoreId,
    pub address: String,
    pub client: RepairClient<Channel>,
    /// Those that both are in.
    pub groups: BTreeMap<GroupId, Gaps>,
    /// Nothing is pulled from it until then.
    pub ready_at: Instant,
}

impl Peer {
    pub fn new(store: &Store, id: StoreId, address: &str, transport: &Transport) -> Result<Self> {
        let link = rpc::channel(address, transport, store.dir.cluster().clone())?;
        let client = RepairClient::new(link).max_decoding_message_size(STORE_MESSAGE_BYTES);
        Ok(Self { id, address: address.to_owned(), client, groups: BTreeMap::new(), ready_at: Instant::now() })
    }

    pub fn share(&mut self, map: &Map, own: StoreId) {
        let mut old = std::mem::take(&mut self.groups);
        let shared =
            map.groups.iter().filter(|(_, group)| [own, self.id].iter().all(|id| group.members.contains(&id.0)));
        self.groups = shared.map(|(group, _)| (*group, old.remove(group).unwrap_or_default())).collect();
    }

    /// For each of the groups in `digests`, the buckets that are due to be listed.
    pub async fn compare(
        &mut self,
        store: &Arc<Store>,
        digests: BTreeMap<u32, u64>,
    ) -> Result<Vec<(GroupId, Vec<u8>)>> {
        if digests.is_empty() {
            return Ok(Vec::new());
        }
        let map_revision = store.membership.map().revision;
        let request = CompareRequest { store: self.id.0, digests: digests.clone(), map_revision };
        let mut theirs = match within(COMPARE_TIMEOUT, self.client.compare(request)).await {
            Ok(reply) => reply.groups,
            Err(error) => {
                tracing::debug!("cannot compare with store {}: {error:#}", self.id);
                return Ok(Vec::new());
            }
        };
        let mut due = Vec::new();
        for (&group, gaps) in self.groups.iter_mut().filter(|(group, _)| digests.contains_key(&group.0)) {
            let Some(theirs) = theirs.remove(&group.0) else {
                *gaps = Gaps::default();
                continue;
            };
            let ours = store.blocking(move |store| Ok(store.state.lock().index.bucket_digests(group))).await?;
            let buckets = gaps.observe(&ours, &theirs.digests);
            if !buckets.is_empty() {
                due.push((group, buckets));
            }
        }
        Ok(due)
    }
}
