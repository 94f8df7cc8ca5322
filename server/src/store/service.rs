//! The `ValueStore` service: it only translates.

use std::collections::BTreeSet;
use std::sync::Arc;

use blobweave_client::proto::get_result::Outcome;
use blobweave_client::proto::value_store_server::ValueStore;
use blobweave_client::{Error, ErrorKind, Result, proto, wire};
use blobweave_core::id::{TenantId, ValueRef};
use futures::TryStreamExt;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use super::compact::Effort;
use super::read::Part;
use super::record::Key;
use super::write::Value;
use super::{Store, metrics};
use crate::serving::Caller;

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
}

pub fn malformed(cause: blobweave_core::format::DecodeError) -> Error {
    Error::new(ErrorKind::Invalid, "a request names a value wrongly").caused_by(cause)
}

/// Whether the store lacks the value, or did once it had found it damaged.
pub fn is_miss<T>(result: &Result<T>) -> bool {
    result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Corrupt)
}

fn key(tenant: &[u8], value: Option<&proto::ValueRef>) -> Result<Key> {
    let ValueRef { group, name } = wire::required(value, "value")?.try_into().map_err(malformed)?;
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
        let values = request.values.into_iter().map(|put| {
            let key = key(&request.tenant, put.value.as_ref())?;
            Ok(Value { key, page: put.data, stamp: put.epoch, reserved: put.reserved })
        });
        let values = values.collect::<Result<Vec<_>>>()?;
        let groups = values.iter().map(|value| value.key.group).collect();
        self.store.fenced(groups, request.map_revision, self.store.put(values)).await?;
        Ok(Response::new(proto::PutReply {}))
    }

    async fn touch(&self, request: Request<proto::TouchRequest>) -> Reply<proto::TouchReply> {
        let (caller, request) = (Caller::of(&request), request.into_inner());
        self.store.check_id(request.store)?;
        self.store.admit(caller, &request.tenant, Some(request.epoch).filter(|epoch| *epoch > 0)).await?;
        let keys = request.values.iter().map(|value| key(&request.tenant, Some(value))).collect::<Result<Vec<_>>>()?;
        let groups = keys.iter().map(|key| key.group).collect();
        let touch = self.store.blocking(move |store| store.touch(&keys, request.epoch));
        let entries = self.store.fenced(groups, request.map_revision, touch).await?;
        let sizes = entries.into_iter().map(|entry| {
            let size =
                entry.map(|entry| proto::ValueSize { stored_bytes: entry.stored_bytes, raw_bytes: entry.raw_bytes });
            size.unwrap_or_default()
        });
        Ok(Response::new(proto::TouchReply { sizes: sizes.collect() }))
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
        let results = self.store.get(wanted).await?;
        metrics::count_bytes("get", results.iter().flatten().map(|frames| frames.len()).sum());
        let missed: BTreeSet<_> =
            groups.into_iter().zip(&results).filter(|(_, result)| is_miss(result)).map(|(group, _)| group).collect();
        if !missed.is_empty() {
            // Without a map, a value that has moved away cannot be told from one that is lost.
            self.store.membership.reach(1).await?;
            self.store.membership.fence(&missed, request.map_revision)?;
        }
        let results = results.into_iter().map(|result| proto::GetResult {
            outcome: Some(result.map_or_else(|error| Outcome::Failure(format!("{error:#}")), Outcome::Frames)),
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

    async fn survey(&self, request: Request<proto::SurveyRequest>) -> Reply<proto::SurveyReply> {
        self.store.check_id(request.get_ref().store)?;
        let (room, groups) =
            self.store.blocking(|store| Ok((store.space.room()?, store.state.lock().index.groups()))).await?;
        let groups = groups.into_iter().map(|(group, tally)| proto::GroupCount {
            group: group.0,
            stored_bytes: tally.stored_bytes,
            values: tally.values,
            digest: tally.digest,
        });
        Ok(Response::new(proto::SurveyReply { load: Some(room.load()), groups: groups.collect() }))
    }
}
