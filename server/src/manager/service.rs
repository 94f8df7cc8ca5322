//! The gRPC face of the version manager.

use std::sync::Arc;

use blobweave_core::id::ClusterId;
use blobweave_proto::convert::required;
use blobweave_proto::v1::get_volume_request::By;
use blobweave_proto::v1::manager_server::Manager as Service;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::{self as rpc, LONG_POLL, runtime};
use tonic::{Request, Response, Status};

use super::access::{Grant, Mode, Scoped};
use super::leader::Leader;
use super::state::packs;
use super::state::record::{Archive, Volume};
use super::{Manager, collect, query};
use crate::rows::Rows;
use crate::serving::Caller;

type Answer<T> = Result<Response<T>, Status>;

fn answer<T>(result: Result<T, impl Into<Error>>) -> Answer<T> {
    result.map(Response::new).map_err(|error| error.into().into())
}

impl Manager {
    /// A request's message and its caller's grant, unless it is meant for another cluster.
    async fn admit<T>(&self, request: Request<T>) -> Result<(T, Option<Grant>)> {
        if let Some(cluster) = self.dir.cluster().get() {
            rpc::check_cluster(request.metadata(), *cluster)?;
        }
        let Some(grant) = Caller::of(&request).grant() else { return Ok((request.into_inner(), None)) };
        // Only the leader is sure to have heard of every change to it.
        self.leader().await?;
        Ok((request.into_inner(), Some(Grant::load(&*self.consensus.local(), &grant)?)))
    }

    /// The same for a request that needs the catalogue.
    async fn open<T>(&self, request: Request<T>) -> Result<(T, Option<Grant>)> {
        let admitted = self.admit(request).await?;
        self.leader().await?.archiver.check_restored().map(|()| admitted)
    }

    /// The message of a request that is about volumes, unless its caller's grant forbids it.
    async fn accept<T: Scoped>(&self, request: Request<T>) -> Result<T> {
        let (request, grant) = self.open(request).await?;
        grant.map_or(Ok(()), |grant| grant.check(&*self.consensus.local(), &request))?;
        if T::MODE == Mode::Read {
            let leader = self.leader().await?;
            for volume in request.volumes() {
                leader.flushing.vouch(volume).await?;
            }
            for (volume, own) in request.heads() {
                leader.recall(volume, own).await?;
            }
        }
        Ok(request)
    }

    /// The leader's side of this member. Whether it still leads, only a read or a proposal shows.
    async fn leader(&self) -> Result<Arc<Leader>> {
        let mut leader = self.leader.subscribe();
        if leader.borrow().is_none() {
            self.consensus.read().await?;
            let _ = tokio::time::timeout(LONG_POLL / 4, leader.wait_for(Option::is_some)).await;
        }
        let leader = leader.borrow().clone();
        leader.ok_or_else(|| Error::new(ErrorKind::Unavailable, "the leader is still taking over"))
    }

    /// A query that may read many rows.
    async fn query<Q: Send + 'static, A: Send + 'static>(
        &self,
        request: Q,
        query: fn(&dyn Rows, Q) -> Result<A>,
    ) -> Answer<A> {
        let rows = self.consensus.read().await?;
        answer(runtime::blocking(move || query(&*rows, request)).await)
    }
}

#[tonic::async_trait]
impl Service for Manager {
    async fn renew(&self, request: Request<proto::RenewRequest>) -> Answer<proto::RenewReply> {
        let (mut request, grant) = self.admit(request).await?;
        grant.inspect(|grant| grant.limit_holds(&*self.consensus.local(), &mut request));
        answer(self.leader().await?.renew(request).await)
    }

    async fn submit(&self, request: Request<proto::SubmitRequest>) -> Answer<proto::SubmitReply> {
        let ((request, grant), leader) = (self.open(request).await?, self.leader().await?);
        if let Some(grant) = &grant {
            grant.check_action(&request)?;
            grant.check(&*self.consensus.local(), &request)?;
            grant.check_lists(&leader, &request).await?;
        }
        answer(leader.submit(request, grant.is_some()).await)
    }

    async fn get_volume(&self, request: Request<proto::GetVolumeRequest>) -> Answer<proto::Volume> {
        let (request, grant) = self.open(request).await?;
        let rows = self.consensus.read().await?;
        let volume = match required(request.by, "volume")? {
            By::Name(name) => {
                grant.iter().try_for_each(|grant| grant.check_name(&name))?;
                Volume::named(&*rows, &name)
            }
            By::Id(id) => Volume::load(&*rows, id),
        };
        let volume = volume.map_err(Error::from)?;
        grant.iter().try_for_each(|grant| grant.check_volume(&volume))?;
        Ok(Response::new(proto::Volume { releasing: volume.has_trash(&*rows)?, ..volume.into() }))
    }

    async fn list_volumes(&self, request: Request<proto::ListVolumesRequest>) -> Answer<proto::ListVolumesReply> {
        let (request, grant) = self.open(request).await?;
        let Some(grant) = grant else { return self.query(request, query::volumes).await };
        let volumes = grant.volumes(&*self.consensus.read().await?, &request.after)?;
        Ok(Response::new(proto::ListVolumesReply { volumes }))
    }

    async fn list_grants(&self, request: Request<proto::ListGrantsRequest>) -> Answer<proto::ListGrantsReply> {
        self.query(self.open(request).await?.0, query::grants).await
    }

    async fn list_tags(&self, request: Request<proto::ListTagsRequest>) -> Answer<proto::ListTagsReply> {
        self.query(self.accept(request).await?, query::tags).await
    }

    async fn find_tag(&self, request: Request<proto::FindTagRequest>) -> Answer<proto::FindTagReply> {
        self.query(self.open(request).await?.0, query::find_tag).await
    }

    /// A few rows, which are not worth the hop to another thread.
    async fn stat(&self, request: Request<proto::StatRequest>) -> Answer<proto::StatReply> {
        let request = self.accept(request).await?;
        answer(query::stat(&*self.consensus.read().await?, request))
    }

    async fn list(&self, request: Request<proto::ListRequest>) -> Answer<proto::ListReply> {
        self.query(self.accept(request).await?, query::list).await
    }

    async fn log(&self, request: Request<proto::LogRequest>) -> Answer<proto::LogReply> {
        let request = self.accept(request).await?;
        let proto::LogRequest { volume, first, wait, .. } = request;
        if wait {
            let has_news =
                |_: &u64| !Volume::load_live(&*self.consensus.local(), volume).is_ok_and(|volume| volume.head < first);
            self.leader().await?;
            let _ = tokio::time::timeout(LONG_POLL, self.consensus.applied().wait_for(has_news)).await;
        }
        self.query(request, query::log).await
    }

    async fn compare(&self, request: Request<proto::CompareRequest>) -> Answer<proto::CompareReply> {
        self.query(self.accept(request).await?, query::compare).await
    }

    async fn measure(&self, request: Request<proto::MeasureRequest>) -> Answer<proto::MeasureReply> {
        let request = self.accept(request).await?;
        answer(collect::measure(&*self.leader().await?, request.volume).await)
    }

    async fn status(&self, request: Request<proto::StatusRequest>) -> Answer<proto::StatusReply> {
        self.admit(request).await?;
        answer(self.leader().await?.status().await)
    }

    async fn collect(&self, request: Request<proto::CollectRequest>) -> Answer<proto::CollectReply> {
        self.open(request).await?;
        answer(self.leader().await?.collect().await)
    }

    async fn await_safe(&self, request: Request<proto::AwaitSafeRequest>) -> Answer<proto::AwaitSafeReply> {
        let proto::AwaitSafeRequest { volume, version } = self.accept(request).await?;
        Ok(Response::new(proto::AwaitSafeReply { safe: self.leader().await?.await_safe(volume, version).await? }))
    }

    async fn archive(&self, request: Request<proto::ArchiveRequest>) -> Answer<proto::ArchiveReply> {
        self.open(request).await?;
        self.leader().await?.archiver.round_now().await?;
        let newest = Archive::load(&*self.consensus.local())?.newest.unwrap_or_default();
        Ok(Response::new(proto::ArchiveReply { recovery_point: newest.time }))
    }

    async fn get_packs(&self, request: Request<proto::GetPacksRequest>) -> Answer<proto::GetPacksReply> {
        self.query(self.open(request).await?.0, packs::tables).await
    }

    async fn get_xattrs(&self, request: Request<proto::GetXattrsRequest>) -> Answer<proto::Xattrs> {
        self.query(self.accept(request).await?, query::xattrs).await
    }

    async fn keep_lease(&self, request: Request<proto::KeepLeaseRequest>) -> Answer<proto::KeepLeaseReply> {
        let request = self.accept(request).await?;
        answer(self.leader().await?.keep_lease(request).await)
    }

    async fn flush(&self, request: Request<proto::FlushRequest>) -> Answer<proto::FlushReply> {
        let request = self.accept(request).await?;
        answer(self.leader().await?.flush(request).await)
    }

    async fn test_lock(&self, request: Request<proto::TestLockRequest>) -> Answer<proto::TestLockReply> {
        let request = self.accept(request).await?;
        answer(self.leader().await?.test_lock(request).await)
    }

    async fn drain(&self, request: Request<proto::DrainRequest>) -> Answer<proto::DrainReply> {
        let (request, _) = self.open(request).await?;
        answer(self.leader().await?.drain(request).await)
    }

    async fn check(&self, request: Request<proto::CheckRequest>) -> Answer<proto::CheckReply> {
        let (request, _) = self.open(request).await?;
        answer(collect::check(&*self.leader().await?, request.quick).await)
    }

    async fn heartbeat(&self, request: Request<proto::HeartbeatRequest>) -> Answer<proto::HeartbeatReply> {
        let (caller, request) = (Caller::of(&request).address, request.into_inner());
        let leader = self.leader().await?;
        // A store takes part only once it has recorded that it belongs here.
        if ClusterId::try_from(&request.cluster[..]) != Ok(leader.cluster) {
            return Ok(Response::new(proto::HeartbeatReply { cluster: leader.cluster_bytes(), ..Default::default() }));
        }
        answer(leader.heartbeat(request, caller).await)
    }
}
