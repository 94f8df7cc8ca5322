//! The gRPC service of the version manager. Each call is authorized here, and passed on to the cluster or the catalog.

use std::sync::Arc;

use blobweave_core::id::{ClusterId, InodeId, StoreId, VolumeId};
use blobweave_proto::convert::required;
use blobweave_proto::v1::get_volume_request::By;
use blobweave_proto::v1::manager_server::Manager as Service;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::{self as rpc, LONG_POLL, runtime};
use tonic::metadata::MetadataMap;
use tonic::{Request, Response, Status};

use super::access::{Grant, Mode, Scoped};
use super::leader::Leader;
use super::{Manager, collector, request_limits, sessions, submit};
use crate::catalog::collect::{fsck, measure};
use crate::catalog::leader::{Job, Requester};
use crate::catalog::query;
use crate::cluster::{admission, grants, heartbeat, history, mover, packs, slow_disks, sweep};
use crate::replicated::record::Volume;
use crate::rows::Rows;
use crate::serving::Caller;

/// A request's message, and the grant of its caller. An admin has no grant.
struct Call<T> {
    request: T,
    grant: Option<Grant>,
}

type Answer<T> = Result<Response<T>, Status>;

fn answer<T>(result: Result<T, impl Into<Error>>) -> Answer<T> {
    result.map(Response::new).map_err(|error| error.into().into())
}

fn requester_of<T>(request: &Request<T>) -> Requester {
    let caller = Caller::of(request);
    Requester { host: caller.address.map(|address| address.ip()), grant: caller.grant() }
}

impl Manager {
    /// Refuses a request that is meant for another cluster.
    pub(super) fn check_cluster(&self, headers: &MetadataMap) -> Result<()> {
        self.dir.cluster().get().map_or(Ok(()), |cluster| rpc::check_cluster(headers, *cluster))
    }

    /// Checks the request's cluster, and looks up its caller's grant.
    async fn identify<T>(&self, request: Request<T>) -> Result<Call<T>> {
        self.check_cluster(request.metadata())?;
        let mut grant = None;
        if let Some(name) = Caller::of(&request).grant() {
            // Only the leader is sure to have applied every change to the grant.
            self.leader().await?;
            grant = Some(Grant::load(&*self.consensus.local_rows(), &name)?);
        }
        Ok(Call { request: request.into_inner(), grant })
    }

    /// Like [`Self::identify`], for a request that must not see a catalog that may be an old copy, or that is still
    /// being restored.
    async fn identify_once_serving<T>(&self, request: Request<T>) -> Result<Call<T>> {
        let call = self.identify(request).await?;
        let leader = self.leader().await?;
        history::check_confirmed(&leader.cluster).await?;
        leader.cluster.archiver.check_restored()?;
        Ok(call)
    }

    /// Checks a request about particular volumes against its caller's grant. A read also waits until their heads are
    /// whole, and until no other mount has acknowledged changes that it has not committed.
    async fn authorize<T: Scoped>(&self, request: Request<T>) -> Result<T> {
        let Call { request, grant } = self.identify_once_serving(request).await?;
        if let Some(grant) = grant {
            grant.check(&*self.consensus.local_rows(), &request)?;
        }
        if T::MODE == Mode::Read {
            let leader = self.leader().await?;
            let accesses = request.accesses();
            for access in &accesses {
                leader.catalog.durability.wait_until_whole(access.volume).await?;
            }
            for access in &accesses {
                if let Some(own) = access.reads_head_as {
                    leader.catalog.leases.recall_delegation(access.volume, own).await?;
                }
            }
        }
        Ok(request)
    }

    /// This member's state as the leader. Only a read or a proposal shows whether it still leads.
    async fn leader(&self) -> Result<Arc<Leader>> {
        let mut leader = self.leader.subscribe();
        if leader.borrow().is_none() {
            self.consensus.read().await?;
            let _ = tokio::time::timeout(LONG_POLL / 4, leader.wait_for(Option::is_some)).await;
        }
        let leader = leader.borrow().clone();
        leader.ok_or_else(|| Error::new(ErrorKind::Unavailable, "the leader is still taking over"))
    }

    /// Runs a query that may read many rows away from the async threads.
    async fn query<Q: Send + 'static, A: Send + 'static>(
        &self,
        request: Q,
        query: fn(&dyn Rows, Q) -> Result<A>,
    ) -> Answer<A> {
        let rows = self.consensus.read().await?;
        answer(runtime::blocking(move || query(&*rows, request)).await)
    }

    /// Like [`Self::query`], for an authorized query about a volume. It waits for a turn of that volume's tenant.
    async fn query_in_turn<Q: Scoped + Send + 'static, A: Send + 'static>(
        &self,
        requester: Requester,
        job: Job,
        request: Q,
        query: fn(&dyn Rows, Q) -> Result<A>,
    ) -> Answer<A> {
        let volume = required(request.accesses().first(), "volume")?.volume;
        let turn = self.leader().await?.catalog.turns.take(&requester, volume, job).await?;
        let rows = self.consensus.read().await?;
        let work = move || {
            let _turn = turn;
            query(&*rows, request)
        };
        answer(runtime::blocking(work).await)
    }
}

#[tonic::async_trait]
impl Service for Manager {
    async fn renew(&self, request: Request<proto::RenewRequest>) -> Answer<proto::RenewReply> {
        let address = Caller::of(&request).address;
        let Call { request, grant } = self.identify(request).await?;
        answer(sessions::renew(&*self.leader().await?, request, address, grant).await)
    }

    async fn submit(&self, request: Request<proto::SubmitRequest>) -> Answer<proto::SubmitReply> {
        let requester = requester_of(&request);
        let Call { mut request, grant } = self.identify_once_serving(request).await?;
        let leader = self.leader().await?;
        request_limits::check(&request)?;
        if let Some(grant) = &grant {
            grant.check_action(&request)?;
            grant.check(&*self.consensus.local_rows(), &request)?;
            if let Err(error) = grant.check_lists(&leader, &requester, &request).await {
                if error.kind() == ErrorKind::StaleEpoch {
                    super::list_check::make_stale(&mut request);
                    let outcome = submit::submit(&leader, request, None, &requester).await;
                    return answer(
                        outcome.map_err(|refusal| if refusal.kind() == error.kind() { error } else { refusal }),
                    );
                }
                // The retry of a commit that took effect must get the stored reply.
                if super::replies::is_new(&*leader.raft.read().await?, &request)? {
                    return Err(error.into());
                }
            }
        }
        answer(submit::submit(&leader, request, None, &requester).await)
    }

    async fn carry(&self, request: Request<proto::CarryRequest>) -> Answer<proto::SubmitReply> {
        let requester = requester_of(&request);
        let proto::CarryRequest { request, page } = self.identify_once_serving(request).await?.request;
        let mut request = required(request, "request")?;
        request_limits::check(&request)?;
        let leader = self.leader().await?;
        let page = leader.catalog.carried.admit(&request, required(page, "page")?)?;
        if page.is_none() {
            super::list_check::make_stale(&mut request);
        }
        let reply = submit::submit(&leader, request, page, &requester).await;
        leader.catalog.carried.note_commit();
        answer(reply)
    }

    async fn issue_ticket(&self, request: Request<proto::IssueTicketRequest>) -> Answer<proto::IssueTicketReply> {
        let proto::IssueTicketRequest { volume, inode } = self.identify_once_serving(request).await?.request;
        let ticket = self.leader().await?.catalog.weaver.ticket_for_rewrite(VolumeId(volume), InodeId(inode))?;
        Ok(Response::new(proto::IssueTicketReply { ticket }))
    }

    async fn get_volume(&self, request: Request<proto::GetVolumeRequest>) -> Answer<proto::Volume> {
        let Call { request, grant } = self.identify_once_serving(request).await?;
        let rows = self.consensus.read().await?;
        let volume = match required(request.by, "volume")? {
            By::Name(name) => {
                if let Some(grant) = &grant {
                    grant.check_name(&name)?;
                }
                Volume::load_by_name(&*rows, &name)
            }
            By::Id(id) => Volume::load(&*rows, VolumeId(id)),
        };
        let volume = volume.map_err(Error::from)?;
        if let Some(grant) = &grant {
            grant.check_volume(&volume)?;
        }
        Ok(Response::new(proto::Volume {
            releasing: volume.has_trash(&*rows)?,
            feature_level: self.leader().await?.raft.feature_level().to_wire(),
            granted: grant.is_some(),
            ..volume.into()
        }))
    }

    async fn list_volumes(&self, request: Request<proto::ListVolumesRequest>) -> Answer<proto::ListVolumesReply> {
        let Call { request, grant } = self.identify_once_serving(request).await?;
        let Some(grant) = grant else { return self.query(request, query::volumes).await };
        let volumes = grant.volumes(&*self.consensus.read().await?, &request.after)?;
        Ok(Response::new(proto::ListVolumesReply { volumes }))
    }

    async fn list_grants(&self, request: Request<proto::ListGrantsRequest>) -> Answer<proto::ListGrantsReply> {
        self.query(self.identify_once_serving(request).await?.request, grants::list).await
    }

    async fn list_tags(&self, request: Request<proto::ListTagsRequest>) -> Answer<proto::ListTagsReply> {
        self.query_in_turn(requester_of(&request), Job::Listing, self.authorize(request).await?, query::tags).await
    }

    async fn find_tag(&self, request: Request<proto::FindTagRequest>) -> Answer<proto::FindTagReply> {
        self.query(self.identify_once_serving(request).await?.request, query::find_tag).await
    }

    /// This reads only a few rows, which is not worth the hop to another thread.
    async fn stat(&self, request: Request<proto::StatRequest>) -> Answer<proto::StatReply> {
        let request = self.authorize(request).await?;
        let volume = VolumeId(request.cut.as_ref().map_or(0, |cut| cut.volume));
        let takes_carried = request.takes_carried;
        let rows = self.consensus.read().await?;
        let mut reply = query::stat(&*rows, request)?;
        if let Some(file) = reply.attributes.as_ref().filter(|_| reply.layout.is_some()) {
            let carried = &self.leader().await?.catalog.carried;
            reply.carried = carried.land_file(rows, volume, reply.version, InodeId(file.inode), takes_carried).await?;
        }
        Ok(Response::new(reply))
    }

    async fn list(&self, request: Request<proto::ListRequest>) -> Answer<proto::ListReply> {
        self.query_in_turn(requester_of(&request), Job::Listing, self.authorize(request).await?, query::list).await
    }

    async fn log(&self, request: Request<proto::LogRequest>) -> Answer<proto::LogReply> {
        let requester = requester_of(&request);
        let request = self.authorize(request).await?;
        let proto::LogRequest { volume, first, wait, .. } = request;
        if wait {
            let is_ready = |_: &u64| {
                !Volume::load_live(&*self.consensus.local_rows(), VolumeId(volume))
                    .is_ok_and(|volume| volume.head < first)
            };
            self.leader().await?;
            let _ = tokio::time::timeout(LONG_POLL, self.consensus.applied().wait_for(is_ready)).await;
        }
        self.query_in_turn(requester, Job::Log, request, query::log).await
    }

    async fn compare(&self, request: Request<proto::CompareRequest>) -> Answer<proto::CompareReply> {
        self.query_in_turn(requester_of(&request), Job::Compare, self.authorize(request).await?, query::compare).await
    }

    async fn measure(&self, request: Request<proto::MeasureRequest>) -> Answer<proto::MeasureReply> {
        let requester = requester_of(&request);
        let volume = VolumeId(self.authorize(request).await?.volume);
        let leader = self.leader().await?;
        let _turn = leader.catalog.turns.take(&requester, volume, Job::Measure).await?;
        answer(measure::measure(&leader.catalog, volume).await)
    }

    async fn status(&self, request: Request<proto::StatusRequest>) -> Answer<proto::StatusReply> {
        self.identify(request).await?;
        answer(self.leader().await?.status().await)
    }

    async fn collect(&self, request: Request<proto::CollectRequest>) -> Answer<proto::CollectReply> {
        self.identify_once_serving(request).await?;
        answer(collector::collect_now(&*self.leader().await?).await)
    }

    async fn await_safe(&self, request: Request<proto::AwaitSafeRequest>) -> Answer<proto::AwaitSafeReply> {
        let proto::AwaitSafeRequest { volume, version } = self.authorize(request).await?;
        let safe = self.leader().await?.catalog.durability.wait_until_flushed(VolumeId(volume), version).await?;
        Ok(Response::new(proto::AwaitSafeReply { safe }))
    }

    async fn archive(&self, request: Request<proto::ArchiveRequest>) -> Answer<proto::ArchiveReply> {
        self.identify_once_serving(request).await?;
        self.leader().await?.cluster.archiver.run_round_now().await?;
        let recovery_point = packs::recovery_point_time(&*self.consensus.local_rows())?;
        Ok(Response::new(proto::ArchiveReply { recovery_point }))
    }

    async fn get_packs(&self, request: Request<proto::GetPacksRequest>) -> Answer<proto::GetPacksReply> {
        self.query(self.identify_once_serving(request).await?.request, packs::changed_tables).await
    }

    async fn get_xattrs(&self, request: Request<proto::GetXattrsRequest>) -> Answer<proto::Xattrs> {
        self.query_in_turn(requester_of(&request), Job::Listing, self.authorize(request).await?, query::xattrs).await
    }

    async fn keep_lease(&self, request: Request<proto::KeepLeaseRequest>) -> Answer<proto::KeepLeaseReply> {
        let request = self.authorize(request).await?;
        answer(self.leader().await?.catalog.leases.keep_lease(request).await)
    }

    async fn flush(&self, request: Request<proto::FlushRequest>) -> Answer<proto::FlushReply> {
        let request = self.authorize(request).await?;
        answer(self.leader().await?.catalog.leases.flush(request).await)
    }

    async fn test_lock(&self, request: Request<proto::TestLockRequest>) -> Answer<proto::TestLockReply> {
        let request = self.authorize(request).await?;
        answer(self.leader().await?.catalog.leases.test_lock(request).await)
    }

    async fn drain(&self, request: Request<proto::DrainRequest>) -> Answer<proto::DrainReply> {
        let request = self.identify(request).await?.request;
        let leader = self.leader().await?;
        // Giving up lost stores is how a doubt ends that they would have settled.
        if !request.lost {
            history::check_confirmed(&leader.cluster).await?;
        }
        leader.cluster.archiver.check_restored()?;
        answer(mover::drain(&leader.cluster, request).await)
    }

    async fn accept_rollback(
        &self,
        request: Request<proto::AcceptRollbackRequest>,
    ) -> Answer<proto::AcceptRollbackReply> {
        let store = StoreId(self.identify_once_serving(request).await?.request.store);
        answer(admission::accept_rollback(&self.leader().await?.cluster, store).await)
    }

    async fn check(&self, request: Request<proto::CheckRequest>) -> Answer<proto::CheckReply> {
        let request = self.identify_once_serving(request).await?.request;
        let leader = self.leader().await?;
        let mut reply = sweep::scrub(&leader.cluster, request.quick).await?;
        fsck::check(&leader.catalog, &mut reply).await?;
        Ok(Response::new(reply))
    }

    async fn report_slow_disk(
        &self,
        request: Request<proto::ReportSlowDiskRequest>,
    ) -> Answer<proto::ReportSlowDiskReply> {
        let request = self.identify(request).await?.request;
        slow_disks::record(&self.leader().await?.cluster, request).await?;
        Ok(Response::new(proto::ReportSlowDiskReply {}))
    }

    async fn heartbeat(&self, request: Request<proto::HeartbeatRequest>) -> Answer<proto::HeartbeatReply> {
        let caller = Caller::of(&request).address;
        let request = request.into_inner();
        let leader = self.leader().await?;
        // A store takes part only once it has recorded that it belongs to this cluster.
        if ClusterId::try_from(&request.cluster[..]) != Ok(leader.cluster.id()) {
            return Ok(Response::new(proto::HeartbeatReply {
                cluster: leader.cluster.id_bytes(),
                ..Default::default()
            }));
        }
        answer(heartbeat::answer(&leader.cluster, request, caller).await)
    }
}
