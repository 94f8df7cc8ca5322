//! The leader's work on leases: renewing and revoking them, asking their holders to flush, recalling write
//! delegations, and waiting for locks.
//!
//! A lease that has lapsed stands until it is in somebody's way, so an outage alone costs nobody a lock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{InodeId, LeaseId, VolumeId};
use blobweave_proto::convert::required;
use blobweave_proto::{Result, v1 as proto};
use blobweave_rpc::LONG_POLL;
use tokio::time::timeout;

use super::lease_timers::LeaseTimers;
use crate::catalog::state::delegation;
use crate::catalog::state::leases::conflicting_lock;
use crate::catalog::tables::Table;
use crate::catalog::unless_deleted;
use crate::replicated::record::command::Action;
use crate::replicated::record::{Revoke, Volume};
use crate::replicated::{RaftGroup, keys};

/// A lease that is silent for this long is revoked even if it is in nobody's way.
const ABANDONED_AFTER: Duration = Duration::from_hours(24);
const RECALL_POLL: Duration = Duration::from_millis(100);

pub struct Leases {
    raft: Arc<RaftGroup>,
    timers: LeaseTimers,
    /// A lease that is silent for this long has lapsed.
    lapse_after: Duration,
}

impl Leases {
    pub(super) fn new(raft: Arc<RaftGroup>, lapse_after: Duration) -> Self {
        Self { raft, timers: LeaseTimers::new(), lapse_after }
    }

    /// Counts time in which a quorum has confirmed this leader. No other time counts against a lease.
    pub fn advance_clock(&self, elapsed: Duration) {
        self.timers.advance(elapsed);
    }

    /// Records that the holder has just been heard from.
    pub fn renew(&self, lease: LeaseId) {
        self.timers.renew(lease, 0);
    }

    /// Returns whether the lease was silent for that long, and so was revoked.
    async fn revoke_if_silent(&self, silence: Duration, volume: VolumeId, lease: LeaseId) -> Result<bool> {
        if self.timers.silence(lease) < silence {
            return Ok(false);
        }
        tracing::info!("lease {lease} on volume {volume} has lapsed, and is revoked");
        self.raft.propose(Action::Revoke(Revoke { volume: volume.0, lease: lease.0 })).await?;
        Ok(true)
    }

    pub async fn revoke_abandoned(&self) -> Result<()> {
        let mut standing = BTreeMap::new();
        for row in Table::Lease.key().scan(&*self.raft.local_rows()) {
            let (key, _) = row?;
            standing.insert(LeaseId(keys::number_in(&key, 1)?), VolumeId(keys::number_in(&key, 0)?));
        }
        self.timers.prune(|lease| standing.contains_key(&lease), self.lapse_after, ABANDONED_AFTER);
        for (lease, volume) in standing {
            unless_deleted(self.revoke_if_silent(ABANDONED_AFTER, volume, lease).await)?;
        }
        Ok(())
    }

    pub(super) fn may_delegate(&self, volume: VolumeId) -> Result<bool> {
        let is_delegated = delegation::holder(&*self.raft.local_rows(), volume)?.is_some();
        Ok(self.timers.may_delegate(volume, is_delegated))
    }

    /// Returns once no lease but `own` has the write delegation of the volume.
    pub async fn recall_delegation(&self, volume: VolumeId, own: LeaseId) -> Result<()> {
        let mut applied = self.raft.applied();
        loop {
            let holder = delegation::holder(&*self.raft.local_rows(), volume)?;
            let Some(lease) = holder.filter(|holder| *holder != own) else { return Ok(()) };
            // Without this check, a deposed leader would wait for ever.
            self.raft.read().await?;
            if self.timers.recall(volume, lease) {
                tracing::info!(
                    "lease {lease} on volume {volume} does not answer a recall, and loses its write delegation"
                );
                self.raft.propose(Action::Share(Revoke { volume: volume.0, lease: lease.0 })).await?;
                self.timers.record_revoked_delegation(volume);
            } else {
                let _ = timeout(RECALL_POLL, applied.changed()).await;
            }
        }
    }

    /// Revokes the lease under which the volume is attached, if that is not `own` and has lapsed.
    pub(super) async fn revoke_lapsed_attachment(&self, id: VolumeId, own: LeaseId) -> Result<()> {
        let volume = Volume::load(&*self.raft.read().await?, id)?;
        if volume.is_attached() && volume.attachment() != own {
            self.revoke_if_silent(self.lapse_after, id, volume.attachment()).await?;
        }
        Ok(())
    }

    /// The holder's long poll. It renews the lease, and returns early when the holder is asked to flush.
    pub async fn keep_lease(&self, request: proto::KeepLeaseRequest) -> Result<proto::KeepLeaseReply> {
        let lease = LeaseId(request.lease);
        let rows = self.raft.read().await?;
        Volume::load_live(&*rows, VolumeId(request.volume))?.check_lease(&*rows, lease)?;
        drop(rows);
        self.timers.renew(lease, request.flushed);
        let _ = timeout(LONG_POLL, self.timers.wait_for_flush_request(lease, request.told)).await;
        Ok(proto::KeepLeaseReply { flush: self.timers.requested_flush(lease) })
    }

    /// Has every mount of the volume commit what it has acknowledged. A reply with `pending` must be polled again.
    pub async fn flush(&self, request: proto::FlushRequest) -> Result<proto::FlushReply> {
        let rows = self.raft.read().await?;
        let volume = Volume::load(&*rows, VolumeId(request.volume))?;
        let leases = if volume.retired { Vec::new() } else { volume.leases(&*rows)? };
        drop(rows);

        let number = self.timers.request_flush(&leases, request.pending);
        let drop_ended = |leases: &mut Vec<LeaseId>| {
            let rows = self.raft.local_rows();
            leases.retain(|lease| volume.check_lease(&*rows, *lease).is_ok());
        };
        let is_done =
            timeout(LONG_POLL, self.timers.wait_for_flush(number, leases, self.lapse_after, drop_ended)).await.is_ok();
        Ok(proto::FlushReply { pending: if is_done { 0 } else { number } })
    }

    /// Finds a lock that conflicts with the wanted one, after revoking lapsed holders. It waits at most one long poll.
    pub async fn test_lock(&self, request: proto::TestLockRequest) -> Result<proto::TestLockReply> {
        let volume = VolumeId(request.volume);
        let set = required(request.wanted, "lock")?;
        let inode = InodeId(set.inode);
        let wanted = required(set.lock, "lock")?;
        let mut may_wait = request.wait;
        loop {
            let conflict = conflicting_lock(&*self.raft.read().await?, volume, inode, &wanted)?;
            let Some(held) = conflict else { return Ok(proto::TestLockReply::default()) };
            if self.revoke_if_silent(self.lapse_after, volume, LeaseId(held.lease)).await? {
                continue;
            }
            if !may_wait {
                return Ok(proto::TestLockReply { obstacle: conflict });
            }
            may_wait = false;
            let is_free = |_: &u64| {
                !conflicting_lock(&*self.raft.local_rows(), volume, inode, &wanted).is_ok_and(|held| held.is_some())
            };
            let _ = timeout(LONG_POLL, self.raft.applied().wait_for(is_free)).await;
        }
    }
}
