//! The gRPC face of the version manager.

use std::sync::Arc;

use blobweave_client::proto::manager_server::Manager as Service;
use blobweave_client::proto::{self, get_volume_request::By};
use blobweave_client::wire::{self, RENEW_WAIT, required, runtime};
use blobweave_client::{Error, ErrorKind, Result};
use blobweave_core::id::ClusterId;
use tonic::{Request, Response, Status};

use super::leader::Leader;
use super::state::record::Volume;
use super::{Manager, collect, query};
use crate::rows::Rows;

type Answer<T> = Result<Response<T>, Status>;

fn answer<T>(result: Result<T, impl Into<Error>>) -> Answer<T> {
    result.map(Response::new).map_err(|error| error.into().into())
}

impl Manager {
    /// A request's message, unless it is meant for another cluster.
    fn accept<T>(&self, request: Request<T>) -> Result<T> {
        if let Some(cluster) = self.dir.cluster().get() {
            wire::check_cluster(request.metadata(), *cluster)?;
        }
        Ok(request.into_inner())
    }

    /// The leader's side of this member. Whether it still leads, only a read or a proposal shows.
    async fn leader(&self) -> Result<Arc<Leader>> {
        let mut leader = self.leader.subscribe();
        if leader.borrow().is_none() {
            self.consensus.read().await?;
            let _ = tokio::time::timeout(RENEW_WAIT / 4, leader.wait_for(Option::is_some)).await;
        }
        let leader = leader.borrow().clone();
        leader.ok_or_else(|| Error::new(ErrorKind::Unavailable, "the leader is still taking over"))
    }

    /// A query that may read many rows.
    async fn query<Q: Send + 'static, A: Send + 'static>(
        &self,
        request: Request<Q>,
        query: fn(&dyn Rows, Q) -> Result<A>,
    ) -> Answer<A> {
        let request = self.accept(request)?;
        let rows = self.consensus.read().await?;
        answer(runtime::blocking(move || query(&*rows, request)).await)
    }
}

#[tonic::async_trait]
impl Service for Manager {
    async fn renew(&self, request: Request<proto::RenewRequest>) -> Answer<proto::RenewReply> {
        let request = self.accept(request)?;
        answer(self.leader().await?.renew(request).await)
    }

    async fn submit(&self, request: Request<proto::SubmitRequest>) -> Answer<proto::SubmitReply> {
        let request = self.accept(request)?;
        answer(self.leader().await?.submit(request).await)
    }

    async fn get_volume(&self, request: Request<proto::GetVolumeRequest>) -> Answer<proto::Volume> {
        let by = required(self.accept(request)?.by, "volume")?;
        let rows = self.consensus.read().await?;
        let volume = match by {
            By::Name(name) => Volume::named(&*rows, &name),
            By::Id(id) => Volume::load(&*rows, id),
        };
        let volume = volume.map_err(Error::from)?;
        Ok(Response::new(proto::Volume { releasing: volume.has_trash(&*rows)?, ..volume.into() }))
    }

    async fn list_volumes(&self, request: Request<proto::ListVolumesRequest>) -> Answer<proto::ListVolumesReply> {
        self.query(request, query::volumes).await
    }

    async fn list_tags(&self, request: Request<proto::ListTagsRequest>) -> Answer<proto::ListTagsReply> {
        self.query(request, query::tags).await
    }

    /// A few rows, which are not worth the hop to another thread.
    async fn stat(&self, request: Request<proto::StatRequest>) -> Answer<proto::StatReply> {
        let request = self.accept(request)?;
        answer(query::stat(&*self.consensus.read().await?, request))
    }

    async fn list(&self, request: Request<proto::ListRequest>) -> Answer<proto::ListReply> {
        self.query(request, query::list).await
    }

    async fn log(&self, request: Request<proto::LogRequest>) -> Answer<proto::LogReply> {
        let proto::LogRequest { volume, first, wait, .. } = *request.get_ref();
        if wait {
            let has_news =
                |_: &u64| !Volume::load_live(&*self.consensus.local(), volume).is_ok_and(|volume| volume.head < first);
            self.leader().await?;
            let _ = tokio::time::timeout(RENEW_WAIT, self.consensus.applied().wait_for(has_news)).await;
        }
        self.query(request, query::log).await
    }

    async fn compare(&self, request: Request<proto::CompareRequest>) -> Answer<proto::CompareReply> {
        self.query(request, query::compare).await
    }

    async fn measure(&self, request: Request<proto::MeasureRequest>) -> Answer<proto::MeasureReply> {
        let request = self.accept(request)?;
        answer(collect::measure(&*self.leader().await?, request.volume).await)
    }

    async fn status(&self, request: Request<proto::StatusRequest>) -> Answer<proto::StatusReply> {
        self.accept(request)?;
        answer(self.leader().await?.status().await)
    }

    async fn collect(&self, request: Request<proto::CollectRequest>) -> Answer<proto::CollectReply> {
        self.accept(request)?;
        answer(self.leader().await?.collect().await)
    }

    async fn get_xattrs(&self, request: Request<proto::StatRequest>) -> Answer<proto::Xattrs> {
        self.query(request, query::xattrs).await
    }

    async fn keep_lease(&self, request: Request<proto::KeepLeaseRequest>) -> Answer<proto::KeepLeaseReply> {
        let request = self.accept(request)?;
        answer(self.leader().await?.keep_lease(request).await)
    }

    async fn flush(&self, request: Request<proto::FlushRequest>) -> Answer<proto::FlushReply> {
        let request = self.accept(request)?;
        answer(self.leader().await?.flush(request).await)
    }

    async fn test_lock(&self, request: Request<proto::TestLockRequest>) -> Answer<proto::TestLockReply> {
        let request = self.accept(request)?;
        answer(self.leader().await?.test_lock(request).await)
    }

    async fn drain(&self, request: Request<proto::DrainRequest>) -> Answer<proto::DrainReply> {
        let request = self.accept(request)?;
        answer(self.leader().await?.drain(request).await)
    }

    async fn check(&self, request: Request<proto::CheckRequest>) -> Answer<proto::CheckReply> {
        let request = self.accept(request)?;
        answer(collect::check(&*self.leader().await?, request.quick).await)
    }

    async fn heartbeat(&self, request: Request<proto::HeartbeatRequest>) -> Answer<proto::HeartbeatReply> {
        let (caller, request) = (request.remote_addr(), request.into_inner());
        let leader = self.leader().await?;
        // A store takes part only once it has recorded that it belongs here.
        if ClusterId::try_from(&request.cluster[..]) != Ok(leader.cluster) {
            return Ok(Response::new(proto::HeartbeatReply { cluster: leader.cluster_bytes(), ..Default::default() }));
        }
        answer(leader.heartbeat(request, caller).await)
    }
}
