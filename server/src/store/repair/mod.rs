//! Repair of missed copies. A writer needs only a majority, so each store pulls what the rest of its groups have.
//!
//! Every second a store sends each peer its digests of the groups that they share. For a group that differs, the peer
//! answers with a digest of each bucket. Only buckets whose difference lasts are listed, so puts that are still on
//! their way to one of the two cost nothing more.

mod gaps;
mod pull;
mod source;

mod proto {
    tonic::include_proto!("blobweave.repair.v1");
}

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::proto::ClusterMap;
use blobweave_client::wire::{self, Link};
use blobweave_client::{Error, ErrorKind, Result};
use blobweave_core::id::{GroupId, StoreId};
use blobweave_core::limits::STORE_MESSAGE_BYTES;
use futures::future::join_all;
pub use source::source;
use tokio::sync::watch;
use tonic::{Response, Status};

use super::Store;
use gaps::Gaps;
use proto::repair_client::RepairClient;
use pull::Pull;

const ROUND: Duration = Duration::from_secs(1);
const COMPARE_TIMEOUT: Duration = Duration::from_secs(2);
/// Rounds until buckets are listed again although they differ as before: if the peer had nothing for us, and if not.
const REST: (u32, u32) = (60, 3);

/// Another store that is up, and in some of our groups.
struct Peer {
    id: StoreId,
    address: String,
    client: RepairClient<Link>,
    groups: BTreeMap<GroupId, Gaps>,
}

pub async fn run(store: Arc<Store>, mut map: watch::Receiver<ClusterMap>, insecure: bool) -> Result<()> {
    let mut peers = BTreeMap::new();
    map.mark_changed();
    loop {
        if map.has_changed().unwrap_or(false) {
            peers = find_peers(&store, &map.borrow_and_update(), peers, insecure);
        }
        if !peers.is_empty() {
            round(&store, &mut peers).await?;
        }
        tokio::time::sleep(ROUND).await;
    }
}

fn find_peers(
    store: &Store,
    map: &ClusterMap,
    mut old: BTreeMap<StoreId, Peer>,
    insecure: bool,
) -> BTreeMap<StoreId, Peer> {
    let ours: Vec<_> = map.groups.iter().filter(|group| group.members.contains(&store.id.0)).collect();
    let mut peers = BTreeMap::new();
    for profile in map.stores.iter().filter(|other| other.up).filter_map(|other| other.profile.as_ref()) {
        let id = StoreId(profile.id);
        let shared: Vec<_> =
            ours.iter().filter(|group| group.members.contains(&id.0)).map(|group| GroupId(group.id)).collect();
        if id == store.id || shared.is_empty() {
            continue;
        }
        let (client, mut groups) = match old.remove(&id).filter(|peer| peer.address == profile.address) {
            Some(peer) => (peer.client, peer.groups),
            None => match wire::link(&profile.address, insecure, store.dir.cluster().clone()) {
                Ok(link) => (RepairClient::new(link).max_decoding_message_size(STORE_MESSAGE_BYTES), BTreeMap::new()),
                Err(error) => {
                    tracing::warn!("cannot repair from store {id}: {error:#}");
                    continue;
                }
            },
        };
        let groups = shared.into_iter().map(|group| (group, groups.remove(&group).unwrap_or_default())).collect();
        peers.insert(id, Peer { id, address: profile.address.clone(), client, groups });
    }
    peers
}

async fn round(store: &Arc<Store>, peers: &mut BTreeMap<StoreId, Peer>) -> Result<()> {
    let tallies = store.blocking(|store| Ok(store.state.lock().index.groups())).await?;
    let digest = |group: &GroupId| (group.0, tallies.get(group).map_or(0, |tally| tally.digest));
    // All at once, so that a silent peer costs one timeout. Pulls go one by one, so that no value is fetched twice.
    let comparisons = peers.values_mut().map(|peer| {
        let digests = peer.groups.keys().map(digest).collect();
        compare(store, peer, digests)
    });
    let due = join_all(comparisons.collect::<Vec<_>>()).await;
    for (peer, due) in peers.values_mut().zip(due) {
        for (group, buckets) in due? {
            let pull = Pull { store, peer: peer.id, client: peer.client.clone(), group };
            let pulled = pull.buckets(&buckets).await;
            if let Some(gaps) = peer.groups.get_mut(&group) {
                gaps.rest(&buckets, if matches!(pulled, Ok(0)) { REST.0 } else { REST.1 });
            }
            if let Err(error) = pulled {
                store.check_sound()?;
                tracing::debug!("cannot repair group {group} from store {}: {error:#}", peer.id);
                if error.kind() == ErrorKind::Unavailable {
                    break;
                }
            }
        }
    }
    Ok(())
}

/// For each group, the buckets that are due to be listed.
async fn compare(store: &Arc<Store>, peer: &mut Peer, digests: BTreeMap<u32, u64>) -> Result<Vec<(GroupId, Vec<u8>)>> {
    let request = proto::CompareRequest { store: peer.id.0, digests };
    let mut theirs = match within(COMPARE_TIMEOUT, peer.client.compare(request)).await {
        Ok(reply) => reply.groups,
        Err(error) => {
            tracing::debug!("cannot compare with store {}: {error:#}", peer.id);
            return Ok(Vec::new());
        }
    };
    let mut due = Vec::new();
    for (&group, gaps) in &mut peer.groups {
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

async fn within<T>(timeout: Duration, call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T> {
    let answer = tokio::time::timeout(timeout, call).await;
    Ok(answer.map_err(|_| Error::new(ErrorKind::Unavailable, "it does not answer"))??.into_inner())
}
