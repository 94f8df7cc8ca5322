//! Anti-entropy: finding missed copies. A writer needs only a quorum, so each store pulls what the other members have.
//!
//! Every second a store sends each peer its digests of the groups that they share. For a group that differs, the peer
//! answers with a digest of each bucket. Only buckets whose difference lasts are listed, so puts that are still in
//! flight to one of the two stores cost nothing more.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{GroupId, StoreId};
use blobweave_core::limits::STORE_MESSAGE_BYTES;
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::{self as rpc, Channel, Transport};
use tokio::time::Instant;
use tonic::{Response, Status};

use super::differences::Differences;
use super::proto::CompareRequest;
use super::proto::repair_client::RepairClient;
use crate::store::engine::{Engine, Map};

const COMPARE_TIMEOUT: Duration = Duration::from_secs(2);

/// Another store that is up, and is a member of a group that this store is in or is joining.
pub struct Peer {
    pub id: StoreId,
    pub address: String,
    pub client: RepairClient<Channel>,
    /// The groups of which both stores are members.
    pub shared_groups: BTreeMap<GroupId, Differences>,
    /// Nothing is pulled from the peer before this time.
    pub ready_at: Instant,
}

impl Peer {
    pub fn new(engine: &Engine, id: StoreId, address: &str, transport: &Transport) -> Result<Self> {
        let channel = rpc::channel(address, transport, engine.dir().cluster().clone())?;
        let client = RepairClient::new(channel).max_decoding_message_size(STORE_MESSAGE_BYTES);
        Ok(Self { id, address: address.to_owned(), client, shared_groups: BTreeMap::new(), ready_at: Instant::now() })
    }

    pub fn update_shared_groups(&mut self, map: &Map, own_id: StoreId) {
        let mut old = std::mem::take(&mut self.shared_groups);
        for (id, group) in &map.groups {
            if group.members.contains(&own_id.0) && group.members.contains(&self.id.0) {
                self.shared_groups.insert(*id, old.remove(id).unwrap_or_default());
            }
        }
    }

    /// Compares the groups in `digests`, and returns the buckets of each that are due to be listed.
    ///
    /// A peer that does not answer has none.
    pub async fn compare(
        &mut self,
        engine: &Arc<Engine>,
        digests: BTreeMap<GroupId, u64>,
    ) -> Result<BTreeMap<GroupId, Vec<u8>>> {
        let mut due = BTreeMap::new();
        if digests.is_empty() {
            return Ok(due);
        }
        let request = CompareRequest {
            store: self.id.0,
            digests: digests.iter().map(|(group, digest)| (group.0, *digest)).collect(),
            map_revision: engine.known_map().revision(),
        };
        let mut differing = match call_with_timeout(COMPARE_TIMEOUT, self.client.compare(request)).await {
            Ok(reply) => reply.groups,
            Err(error) => {
                tracing::debug!("cannot compare with store {}: {error:#}", self.id);
                return Ok(due);
            }
        };

        for (&group, differences) in &mut self.shared_groups {
            if !digests.contains_key(&group) {
                continue;
            }
            let Some(theirs) = differing.remove(&group.0) else {
                *differences = Differences::default();
                continue;
            };
            let ours = engine.blocking(move |engine| Ok(engine.bucket_digests(group))).await?;
            let buckets = differences.observe(&ours, &theirs.digests);
            if !buckets.is_empty() {
                due.insert(group, buckets);
            }
        }
        Ok(due)
    }
}

pub async fn call_with_timeout<T>(
    timeout: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T> {
    match tokio::time::timeout(timeout, call).await {
        Ok(response) => Ok(response?.into_inner()),
        Err(_) => Err(Error::new(ErrorKind::Unavailable, "it does not answer")),
    }
}
