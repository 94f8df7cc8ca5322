//! The store's gRPC services: `ValueStore` for clients and version managers, and [`repair`] for other stores.
//!
//! They check the caller, turn messages into the engine's types, and turn outcomes back into messages and errors.

pub mod get;
mod put;
mod repair;
mod touch;
mod turns;

use std::sync::Arc;

use blobweave_core::format::DecodeError;
use blobweave_core::id::{GroupId, StoreId, TenantId, ValueRef};
use blobweave_core::limits::STORE_MESSAGE_BYTES;
use blobweave_proto::v1::small_call::Request as SmallRequest;
use blobweave_proto::v1::small_reply::Outcome;
use blobweave_proto::v1::value_store_server::{ValueStore, ValueStoreServer};
use blobweave_proto::{Error, ErrorKind, Result, convert, v1 as proto};
use blobweave_rpc::memory;
use futures::TryStreamExt;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

pub use self::turns::Turns;
use self::turns::{Job, check_value_count};
use super::engine::{Key, PackId};
use super::membership::FIRST_REVISION;
use super::tasks::compact::{self, Effort};
use super::tasks::{scrub, sweep};
use super::{Store, cold, measure_load, refusals};
use crate::serving::Caller;
use crate::serving::multiplexer::{self, Origin, SmallCalls, not_served};

type Reply<T> = Result<Response<T>, Status>;

pub struct Service {
    pub store: Arc<Store>,
    pub stop: CancellationToken,
}

pub fn routes(store: Arc<Store>, stop: CancellationToken) -> Routes {
    let service = Arc::new(Service { store: store.clone(), stop: stop.clone() });
    let values = ValueStoreServer::from_arc(service.clone())
        .max_decoding_message_size(STORE_MESSAGE_BYTES)
        .max_encoding_message_size(STORE_MESSAGE_BYTES);
    Routes::new(values).add_service(multiplexer::server(service, stop)).add_service(repair::server(store))
}

impl SmallCalls for Service {
    async fn serve(&self, origin: &Origin, request: SmallRequest) -> Result<Outcome, Status> {
        Ok(match request {
            SmallRequest::Put(put) => Outcome::Put(self.put(origin.request(put)).await?.into_inner()),
            SmallRequest::Touch(touch) => Outcome::Touch(self.touch(origin.request(touch)).await?.into_inner()),
            SmallRequest::Get(get) => Outcome::Get(self.get(origin.request(get)).await?.into_inner()),
            SmallRequest::Stat(_) | SmallRequest::Submit(_) | SmallRequest::Carry(_) => return Err(not_served()),
        })
    }
}

impl Service {
    /// Waits briefly for the first map, which says whether the store was rolled back and so cannot trust its stamps.
    async fn await_admission(&self) -> Result<()> {
        self.store.membership.require_revision(FIRST_REVISION).await
    }

    /// Cancels `work` when the store stops. It is for calls that take too long to be waited for.
    async fn unless_stopped<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let stopped = || Err(Error::new(ErrorKind::Unavailable, "the store is stopping"));
        self.stop.run_until_cancelled(work).await.unwrap_or_else(stopped)
    }
}

fn malformed(cause: DecodeError) -> Error {
    Error::new(ErrorKind::Invalid, "a request names a value wrongly").caused_by(cause)
}

fn parse_key(tenant: &[u8], value: Option<&proto::ValueRef>) -> Result<Key> {
    let ValueRef { group, name } = convert::required(value, "value")?.try_into().map_err(malformed)?;
    Ok(Key { group, name, tenant: TenantId::try_from(tenant).map_err(malformed)? })
}

/// Parses the key after which a paged call goes on. It is empty, and so `None`, for the first page.
fn parse_cursor(after: &[u8]) -> Result<Option<Key>> {
    if after.is_empty() {
        return Ok(None);
    }
    Key::decode(after).map(Some).map_err(malformed)
}

#[tonic::async_trait]
impl ValueStore for Service {
    async fn put(&self, request: Request<proto::PutRequest>) -> Reply<proto::PutReply> {
        let caller = Caller::of(&request);
        let request = request.into_inner();
        check_value_count(request.values.len())?;
        let job = Job::Put { bytes: request.values.iter().map(|value| value.data.len()).sum() };
        let store = self.store.clone();
        self.in_turn(caller.clone().grant(), job, async move { put::put(&store, caller, request).await }).await?;
        Ok(Response::new(proto::PutReply {}))
    }

    async fn touch(&self, request: Request<proto::TouchRequest>) -> Reply<proto::TouchReply> {
        let caller = Caller::of(&request);
        let request = request.into_inner();
        check_value_count(request.values.len())?;
        let grant = caller.clone().grant();
        let store = self.store.clone();
        let sizes = self.in_turn(grant, Job::Touch, async move { touch::touch(&store, caller, request).await }).await?;
        Ok(Response::new(proto::TouchReply { sizes }))
    }

    async fn get(&self, request: Request<proto::GetRequest>) -> Reply<proto::GetReply> {
        let caller = Caller::of(&request);
        let request = request.into_inner();
        let job = if request.cold { Job::ColdGet } else { Job::Get };
        let grant = caller.clone().grant();
        // The unsent replies to a grant count against that grant instead.
        let counts_until_sent = grant.is_none() && memory::limit().is_some();
        let store = self.store.clone();
        let results = self.in_turn(grant, job, async move { get::get(&store, caller, request).await }).await?;
        let mut response = Response::new(proto::GetReply { results });
        if counts_until_sent && let Some(values) = get::values_to_count(&response.get_ref().results) {
            response.extensions_mut().insert(values);
        }
        Ok(response)
    }

    async fn sweep(&self, request: Request<Streaming<proto::SweepPart>>) -> Reply<proto::SweepReply> {
        self.await_admission().await?;
        let parts = request.into_inner().map_err(Error::from);
        Ok(Response::new(self.unless_stopped(sweep::sweep(&self.store, parts)).await?))
    }

    async fn sweep_tenant(&self, request: Request<proto::SweepTenantRequest>) -> Reply<proto::SweepTenantReply> {
        self.await_admission().await?;
        Ok(Response::new(self.unless_stopped(sweep::sweep_tenant(&self.store, request.into_inner())).await?))
    }

    async fn list_tenants(&self, request: Request<proto::ListTenantsRequest>) -> Reply<proto::ListTenantsReply> {
        self.store.check_target(StoreId(request.get_ref().store))?;
        Ok(Response::new(self.unless_stopped(sweep::list_tenants(&self.store)).await?))
    }

    async fn compact(&self, request: Request<proto::CompactRequest>) -> Reply<proto::CompactReply> {
        self.store.check_target(StoreId(request.get_ref().store))?;
        self.unless_stopped(compact::compact(&self.store, Effort::Thorough)).await?;
        Ok(Response::new(proto::CompactReply {}))
    }

    async fn scrub(&self, request: Request<proto::ScrubRequest>) -> Reply<proto::ScrubReply> {
        self.store.check_target(StoreId(request.get_ref().store))?;
        Ok(Response::new(self.unless_stopped(scrub::scrub(&self.store)).await?))
    }

    async fn write_pack(&self, request: Request<proto::WritePackRequest>) -> Reply<proto::WritePackReply> {
        let request = request.into_inner();
        self.store.check_target(StoreId(request.store))?;
        let after = parse_cursor(&request.after)?;
        Ok(Response::new(cold::write_pack(&self.store, GroupId(request.group), PackId(request.pack), after).await?))
    }

    async fn vouch(&self, request: Request<Streaming<proto::VouchPart>>) -> Reply<proto::VouchReply> {
        let parts = request.into_inner().map_err(Error::from);
        Ok(Response::new(cold::vouch(&self.store, parts).await?))
    }

    async fn survey_packs(&self, request: Request<proto::SurveyPacksRequest>) -> Reply<proto::SurveyPacksReply> {
        let request = request.into_inner();
        self.store.check_target(StoreId(request.store))?;
        Ok(Response::new(cold::survey_packs(&self.store, GroupId(request.group)).await?))
    }

    async fn repack(&self, request: Request<proto::RepackRequest>) -> Reply<proto::WritePackReply> {
        let request = request.into_inner();
        self.store.check_target(StoreId(request.store))?;
        let sources = request.sources.into_iter().map(|(id, live)| cold::RepackSource { id: PackId(id), live });
        let pack = cold::repack(&self.store, GroupId(request.group), PackId(request.pack), sources.collect()).await?;
        Ok(Response::new(proto::WritePackReply { pack, next: Default::default() }))
    }

    async fn survey(&self, request: Request<proto::SurveyRequest>) -> Reply<proto::SurveyReply> {
        self.store.check_target(StoreId(request.get_ref().store))?;
        let history = self.store.show_mark();
        let space = Some(refusals::report(&self.store).await?);
        let process = self.store.lineage.process;
        let survey = self.store.engine.blocking(move |engine| {
            let load = measure_load(engine)?;
            let groups = engine.group_totals_with_buffered()?.into_iter().map(|(group, totals)| proto::GroupCount {
                group: group.0,
                stored_bytes: totals.stored_bytes,
                values: totals.values,
                digest: totals.digest,
            });
            let set_aside = engine.damaged_by_group().into_iter().map(|(group, copies)| (group.0, copies)).collect();
            Ok(proto::SurveyReply { process, set_aside, load: Some(load), space, groups: groups.collect(), history })
        });
        Ok(Response::new(survey.await?))
    }
}
