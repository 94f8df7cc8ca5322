//! The `ValueStore` service: it only translates.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use blobweave_proto::v1::Medium;
use blobweave_proto::v1::get_result::Outcome;
use blobweave_proto::v1::value_store_server::ValueStore;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};

use blobweave_core::id::{GroupId, TenantId, ValueRef};
use bytes::Bytes;
use futures::TryStreamExt;
use futures::future::join_all;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use super::compact::Effort;
use super::index::Entry;
use super::read::Part;
use super::record::Key;
use super::write::Value;
use super::{Store, metrics};
use crate::serving::Caller;

const COLD_RANGES_PER_CALL: usize = 1024;

pub type Reply<T> = Result<Response<T>, Status>;

pub struct Service {
    pub store: Arc<Store>,
    pub stop: CancellationToken,
}

impl Service {
    /// For calls that take too long to be waited for when the store stops.
    async fn unless_stopped<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let stopped = || Err(Error::new(ErrorKind::Unavailable, "the store is stopping"));
        self.stop.run_until_cancelled(work).await.unwrap_or_else(stopped)
    }

    async fn get_values(&self, wanted: Vec<(Key, Part)>, cold: bool) -> Result<Vec<Result<Bytes>>> {
        if !cold {
            return self.store.get(wanted).await;
        }
        if wanted.len() > COLD_RANGES_PER_CALL {
            let message = format!("a get from the archive has at most {COLD_RANGES_PER_CALL} ranges: split it");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        Ok(join_all(wanted.into_iter().map(|(key, part)| self.store.get_cold(key, part)).collect::<Vec<_>>()).await)
    }
}

pub fn malformed(cause: blobweave_core::format::DecodeError) -> Error {
    Error::new(ErrorKind::Invalid, "a request names a value wrongly").caused_by(cause)
}

/// Whether the store lacks the value, or did once it had found it damaged.
pub fn is_miss<T>(result: &Result<T>) -> bool {
    result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Corrupt)
}

fn key(tenant: &[u8], value: Option<&proto::ValueRef>) -> Result<Key> {
    let ValueRef { group, name } = blobweave_proto::convert::required(value, "value")?.try_into().map_err(malformed)?;
    Ok(Key { group, name, tenant: TenantId::try_from(tenant).map_err(malformed)? })
}

#[tonic::async_trait]
impl ValueStore for Service {
    async fn put(&self, request: Request<proto::PutRequest>) -> Reply<proto::PutReply> {
        let (caller, request) = (Caller::of(&request), request.into_inner());
        self.store.check_id(request.store)?;
        let stamp = Some(request.values.iter().map(|value| value.epoch).max().unwrap_or_default());
        self.store.admit(caller, &request.tenant, stamp).await?;
        metrics::count_bytes("put", request.values.iter().map(|value| value.data.len()).sum());
        let within = request.values.iter().map(|value| Duration::from_millis(value.flush_within_ms)).min();
        let values = request.values.into_iter().map(|put| {
            let key = key(&request.tenant, put.value.as_ref())?;
            Ok(Value { key, page: put.data, stamp: put.epoch, reserved: put.reserved })
        });
        let values = values.collect::<Result<Vec<_>>>()?;
        let groups = values.iter().map(|value| value.key.group).collect();
        self.store
            .fenced(groups, request.map_revision, self.store.put_making_room(values, within.unwrap_or_default()))
            .await?;
        Ok(Response::new(proto::PutReply {}))
    }

    async fn touch(&self, request: Request<proto::TouchRequest>) -> Reply<proto::TouchReply> {
        let (caller, request) = (Caller::of(&request), request.into_inner());
        self.store.check_id(request.store)?;
        self.store.admit(caller, &request.tenant, Some(request.epoch).filter(|epoch| *epoch > 0)).await?;
        let keys = request.values.iter().map(|value| key(&request.tenant, Some(value))).collect::<Result<Vec<_>>>()?;
        let groups = keys.iter().map(|key| key.group).collect();
        if request.hurry {
            self.store.buffer.hurry();
        }
        let touch = self.store.blocking(move |store| {
            let buffered = |key| store.buffer.touch(key, request.epoch).filter(|_| request.buffered);
            let before: Vec<_> = keys.iter().map(|key| (buffered(key), store.cold.is_level(key.group))).collect();
            // The first stamp of an epoch waits for the disk, which new pages for the buffer must not.
            let are_new = request.buffered && store.touch(&keys, 0)?.iter().all(Option::is_none);
            let entries = if are_new { vec![None; keys.len()] } else { store.touch(&keys, request.epoch)? };
            let is_copy = |key: &Key, entry: &Entry| !entry.is_cold() || !store.cold.is_missing(key.group, entry);
            let entries = keys.iter().zip(entries).map(|(key, entry)| entry.filter(|it| is_copy(key, it))).zip(before);
            Ok(Vec::from_iter(entries.map(|(entry, (buffered, is_level))| match entry {
                Some(entry @ Entry { stored_bytes, raw_bytes, .. }) => {
                    let medium = if entry.is_cold() { Medium::Archive } else { Medium::Disk };
                    proto::ValueSize { stored_bytes, raw_bytes, medium: medium.into() }
                }
                None if is_level => buffered.unwrap_or_default(),
                None => buffered.unwrap_or(proto::ValueSize { medium: Medium::Unknown.into(), ..Default::default() }),
            })))
        });
        let sizes = self.store.fenced(groups, request.map_revision, touch).await?;
        Ok(Response::new(proto::TouchReply { sizes }))
    }

    async fn get(&self, request: Request<proto::GetRequest>) -> Reply<proto::GetReply> {
        let (caller, request) = (Caller::of(&request), request.into_inner());
        self.store.check_id(request.store)?;
        self.store.admit(caller, &request.tenant, None).await?;
        let wanted = request.ranges.iter().map(|range| {
            Ok((
                key(&request.tenant, range.value.as_ref())?,
                Part::Frames { offset: range.offset, length: range.length },
            ))
        });
        let wanted = wanted.collect::<Result<Vec<_>>>()?;
        let groups: Vec<_> = wanted.iter().map(|(key, _)| key.group).collect();
        self.store.membership.hear(request.map_revision);
        // Without a map, a value that has moved away cannot be told from one that is lost.
        let map = self.store.membership.map();
        let is_known = |group: &GroupId| map.revision >= request.map_revision.max(1) || map.groups.contains_key(group);
        let level: Vec<_> = groups.iter().map(|group| is_known(group) && self.store.cold.is_level(*group)).collect();
        let results = self.get_values(wanted, request.cold).await?;
        metrics::count_bytes("get", results.iter().flatten().map(|frames| frames.len()).sum());
        let missed: BTreeSet<_> =
            groups.into_iter().zip(&results).filter(|(_, result)| is_miss(result)).map(|(group, _)| group).collect();
        if !missed.is_empty() {
            self.store.membership.reach(1).await?;
            self.store.membership.fence(&missed, request.map_revision)?;
        }
        let results = results.into_iter().zip(level).map(|(result, is_level)| {
            let is_cold = match result.as_ref().map_err(Error::kind) {
                Err(ErrorKind::Corrupt) => !request.cold && !is_level,
                Err(kind) => request.cold || kind == ErrorKind::Busy,
                Ok(_) => false,
            };
            let failure = if is_cold { Outcome::Cold } else { Outcome::Failure };
            proto::GetResult {
                outcome: Some(result.map_or_else(|error| failure(format!("{error:#}")), Outcome::Frames)),
            }
        });
        Ok(Response::new(proto::GetReply { results: results.collect() }))
    }

    async fn sweep(&self, request: Request<Streaming<proto::SweepPart>>) -> Reply<proto::SweepReply> {
        let parts = request.into_inner().map_err(Error::from);
        Ok(Response::new(self.unless_stopped(self.store.sweep(parts)).await?))
    }

    async fn compact(&self, request: Request<proto::CompactRequest>) -> Reply<proto::CompactReply> {
        self.store.check_id(request.get_ref().store)?;
        self.unless_stopped(self.store.compact(Effort::Thorough)).await?;
        Ok(Response::new(proto::CompactReply {}))
    }

    async fn scrub(&self, request: Request<proto::ScrubRequest>) -> Reply<proto::ScrubReply> {
        self.store.check_id(request.get_ref().store)?;
        Ok(Response::new(self.unless_stopped(self.store.scrub()).await?))
    }

    async fn write_pack(&self, request: Request<proto::WritePackRequest>) -> Reply<proto::WritePackReply> {
        self.store.check_id(request.get_ref().store)?;
        Ok(Response::new(self.store.write_pack(request.into_inner()).await?))
    }

    async fn vouch(&self, request: Request<Streaming<proto::VouchPart>>) -> Reply<proto::VouchReply> {
        Ok(Response::new(self.store.vouch(request.into_inner().map_err(Error::from)).await?))
    }

    async fn survey_packs(&self, request: Request<proto::SurveyPacksRequest>) -> Reply<proto::SurveyPacksReply> {
        self.store.check_id(request.get_ref().store)?;
        Ok(Response::new(self.store.survey_packs(GroupId(request.get_ref().group)).await?))
    }

    async fn repack(&self, request: Request<proto::RepackRequest>) -> Reply<proto::WritePackReply> {
        self.store.check_id(request.get_ref().store)?;
        Ok(Response::new(self.store.repack(request.into_inner()).await?))
    }

    async fn survey(&self, request: Request<proto::SurveyRequest>) -> Reply<proto::SurveyReply> {
        self.store.check_id(request.get_ref().store)?;
        let (load, groups) = self.store.blocking(|store| Ok((store.load()?, store.groups_with_buffered()?))).await?;
        let groups = groups.into_iter().map(|(group, tally)| proto::GroupCount {
            group: group.0,
            stored_bytes: tally.stored_bytes,
            values: tally.values,
            digest: tally.digest,
        });
        Ok(Response::new(proto::SurveyReply { load: Some(load), groups: groups.collect() }))
    }
}
