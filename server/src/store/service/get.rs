//! The call `Get`, and the one place where the outcome of a read becomes an error for the wire.

use std::collections::BTreeSet;

use blobweave_core::id::{GroupId, StoreId};
use blobweave_proto::v1::get_result::Outcome;
use blobweave_proto::v1::{GetRequest, GetResult};
use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;

use super::parse_key;
use crate::serving::{Caller, ReplyValues, SMALLEST_WINDOW_BYTES};
use crate::store::engine::{Lookup, MapRevision, Part, ReadRequest};
use crate::store::grants::Access;
use crate::store::membership::FIRST_REVISION;
use crate::store::{Store, cold, metrics};

const MAX_COLD_READS_PER_GET: usize = 1024;

pub async fn get(store: &Store, caller: Caller, request: GetRequest) -> Result<Vec<GetResult>> {
    store.check_target(StoreId(request.store))?;
    store.grants.authorize(&store.membership, caller, &request.tenant, Access::Read).await?;
    let mut reads = Vec::with_capacity(request.ranges.len());
    for range in &request.ranges {
        let key = parse_key(&request.tenant, range.value.as_ref())?;
        reads.push(ReadRequest { key, part: Part::Frames { offset: range.offset, length: range.length } });
    }
    let groups: Vec<_> = reads.iter().map(|read| read.key.group).collect();
    store.membership.note_revision(request.map_revision);
    // This is asked before the reads, since a pack may be indexed between a miss and the reply.
    let fully_indexed = are_fully_indexed(store, &groups, request.map_revision);

    let lookups = if request.cold { get_through_archive(store, reads).await? } else { store.engine.get(reads).await? };
    metrics::count_bytes("get", lookups.iter().map(Lookup::found_bytes).sum());

    let missed: BTreeSet<_> =
        groups.into_iter().zip(&lookups).filter(|(_, lookup)| lookup.is_miss()).map(|(group, _)| group).collect();
    if !missed.is_empty() {
        // Without a map, a value that has moved away cannot be told from one that is lost.
        store.membership.require_revision(FIRST_REVISION).await?;
        store.membership.check_fence(&missed, request.map_revision)?;
    }

    let results = lookups.into_iter().zip(fully_indexed).map(|(lookup, is_fully_indexed)| {
        // `Cold` sends the client to the archive. After a get through the archive, it says that the archive failed.
        let is_cold = match lookup {
            Lookup::Found(_) => false,
            Lookup::Absent | Lookup::Damaged(_) => !request.cold && !is_fully_indexed,
            Lookup::Archived => true,
            Lookup::Unreadable(_) => request.cold,
        };
        let outcome = match into_result(lookup) {
            Ok(frames) => Outcome::Frames(frames),
            Err(error) if is_cold => Outcome::Cold(format!("{error:#}")),
            Err(error) => Outcome::Failure(format!("{error:#}")),
        };
        GetResult { outcome: Some(outcome) }
    });
    Ok(results.collect())
}

/// `None` if the reply is so small that it takes no more memory than a request may.
pub fn values_to_count(results: &[GetResult]) -> Option<ReplyValues> {
    let values = results.iter().filter_map(|result| match &result.outcome {
        Some(Outcome::Frames(frames)) => Some(frames),
        _ => None,
    });
    (values.clone().map(Bytes::len).sum::<usize>() > SMALLEST_WINDOW_BYTES)
        .then(|| ReplyValues(values.cloned().collect()))
}

/// For each group, whether a value that the index lacks is certainly not in the archive either.
fn are_fully_indexed(store: &Store, groups: &[GroupId], caller_revision: MapRevision) -> Vec<bool> {
    let map = store.membership.map();
    let is_map_current = map.revision >= caller_revision.max(FIRST_REVISION);
    let tables = store.engine.pack_tables();
    groups
        .iter()
        .map(|group| (is_map_current || map.groups.contains_key(group)) && tables.is_fully_indexed(*group))
        .collect()
}

async fn get_through_archive(store: &Store, reads: Vec<ReadRequest>) -> Result<Vec<Lookup>> {
    if reads.len() > MAX_COLD_READS_PER_GET {
        let message = format!("a get from the archive has at most {MAX_COLD_READS_PER_GET} ranges: split it");
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    cold::read_all(store, reads).await
}

/// The bytes of a read, or the error that callers get in their place.
pub fn into_result(lookup: Lookup) -> Result<Bytes> {
    match lookup {
        Lookup::Found(bytes) => Ok(bytes),
        Lookup::Absent => Err(Error::new(ErrorKind::Corrupt, "it lacks the value")),
        Lookup::Archived => Err(Error::new(ErrorKind::Busy, "it is in the archive")),
        Lookup::Damaged(error) | Lookup::Unreadable(error) => Err(error),
    }
}
