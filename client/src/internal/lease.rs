//! Leases: what a mount holds its locks and its attachment under, and is asked to flush through.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{InodeId, LeaseId};
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::lock::Mode;
use blobweave_proto::v1::submit_request::Action;
use blobweave_rpc::LONG_POLL;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::client::ask;
use crate::{ErrorKind, Result, Volume};

const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// It is kept in the background for as long as it, or a clone, exists.
///
/// If its holder is silent for 20 seconds and another wants one of its locks or its attachment, it is revoked. A commit
/// with [`Commit::require_lease`](super::CommitExt::require_lease) is then refused, however late it comes.
///
/// Its holder must answer [`Lease::flush_wanted`], since tags and clones of the newest version wait for that.
#[derive(Debug, Clone)]
pub struct Lease {
    volume: Volume,
    number: u64,
    state: watch::Sender<State>,
    _keeper: Arc<AbortOnDropHandle<()>>,
}

#[derive(Debug, Default, Clone, Copy)]
struct State {
    /// The last flush that the leader wants, the last that was handed out, and the last that is done.
    told: u64,
    taken: u64,
    flushed: u64,
    ended: bool,
}

/// A request to commit all that has been written so far. Dropping it says that this is done.
#[derive(Debug)]
#[must_use]
pub struct Flush {
    number: u64,
    state: watch::Sender<State>,
}

impl Drop for Flush {
    fn drop(&mut self) {
        self.state.send_modify(|state| state.flushed = self.number);
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LockMode {
    Unlocked,
    Shared,
    Exclusive,
}

/// An advisory lock. It replaces whatever its owner held of the same bytes.
#[derive(Debug, Clone, Copy)]
pub struct Lock {
    inode: InodeId,
    wire: proto::Lock,
}

impl Lock {
    /// As with `fcntl`. `owner` tells apart the holders under one lease.
    pub fn range(inode: InodeId, owner: u64, range: Range<u64>, mode: LockMode) -> Self {
        let mode = match mode {
            LockMode::Unlocked => Mode::Unlocked,
            LockMode::Shared => Mode::Shared,
            LockMode::Exclusive => Mode::Exclusive,
        };
        Self {
            inode,
            wire: proto::Lock { owner, start: range.start, end: range.end, mode: mode.into(), ..Default::default() },
        }
    }

    /// As with `flock`. Such locks and those on ranges never meet.
    pub fn whole_file(inode: InodeId, owner: u64, mode: LockMode) -> Self {
        let Self { wire, .. } = Self::range(inode, owner, 0..u64::MAX, mode);
        Self { inode, wire: proto::Lock { whole_file: true, ..wire } }
    }

    /// For those who find it in their way.
    #[must_use]
    pub fn pid(self, pid: u32) -> Self {
        Self { wire: proto::Lock { pid, ..self.wire }, ..self }
    }
}

/// A lock that is in the way.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeldLock {
    pub lease: LeaseId,
    pub owner: u64,
    pub range: Range<u64>,
    pub mode: LockMode,
    pub pid: u32,
}

pub trait VolumeExt {
    async fn lease(&self) -> Result<Lease>;

    /// Goes on keeping a lease that a process which has died took.
    fn resume_lease(&self, id: LeaseId) -> Lease;
}

impl VolumeExt for Volume {
    async fn lease(&self) -> Result<Lease> {
        Ok(self.resume_lease(LeaseId(self.submit(Action::TakeLease(proto::TakeLease {})).await?.lease)))
    }

    fn resume_lease(&self, LeaseId(number): LeaseId) -> Lease {
        let state = watch::Sender::default();
        let keeper = AbortOnDropHandle::new(tokio::spawn(keep(self.clone(), number, state.clone())));
        Lease { volume: self.clone(), number, state, _keeper: Arc::new(keeper) }
    }
}

async fn keep(volume: Volume, lease: u64, state: watch::Sender<State>) {
    let mut changes = state.subscribe();
    loop {
        let State { told, flushed, .. } = *state.borrow();
        let request = proto::KeepLeaseRequest { volume: volume.id().0, lease, told, flushed };
        let reply = tokio::select! {
            reply = ask!(volume.client(), keep_lease, request, LONG_POLL) => reply,
            () = async { drop(changes.wait_for(|state| state.flushed != flushed).await) } => continue,
        };
        match reply {
            Ok(reply) if reply.flush != 0 => state.send_modify(|state| state.told = reply.flush),
            Ok(_) => {}
            Err(error) if matches!(error.kind(), ErrorKind::Fenced | ErrorKind::VolumeNotFound) => {
                return state.send_modify(|state| state.ended = true);
            }
            Err(_) => tokio::time::sleep(RETRY_PAUSE).await,
        }
    }
}

impl Lease {
    /// No two leases of a cluster have the same.
    pub fn id(&self) -> LeaseId {
        LeaseId(self.number)
    }

    /// Waits until a flush is wanted. It gives `None` once the lease is known to have ended.
    pub async fn flush_wanted(&self) -> Option<Flush> {
        let state = *self.state.subscribe().wait_for(|state| state.ended || state.told != state.taken).await.ok()?;
        self.state.send_modify(|now| now.taken = state.told);
        (!state.ended).then(|| Flush { number: state.told, state: self.state.clone() })
    }

    /// Ends it, with its locks and its attachment.
    pub async fn release(&self) -> Result<()> {
        self.volume.submit(Action::ReleaseLease(self.number)).await?;
        self.state.send_modify(|state| state.ended = true);
        Ok(())
    }

    /// From now on the volume takes only commits under this lease. It fails with `Conflict` while another is attached
    /// and has not lapsed.
    pub async fn attach(&self) -> Result<()> {
        self.volume.submit(Action::Attach(self.number)).await.map(drop)
    }

    /// Takes the sole use of the volume, and returns numbers for new inodes. With `again` it only takes more numbers, if
    /// the sole use has had no break. It gives `None` if the holder must commit each change before it answers for it.
    ///
    /// Whoever else reads or changes the newest version first has the holder asked to flush, and waits for
    /// [`Lease::return_delegation`]. After 5 seconds of silence, or 10 without that, they go ahead. The holder's own calls must
    /// name the lease, with `on_behalf_of` of a commit or a view.
    pub async fn acquire_delegation(&self, again: bool) -> Result<Option<Range<u64>>> {
        let reply = self.volume.submit(Action::UseAlone(proto::UseAlone { lease: self.number, again })).await?;
        Ok(reply.alone.then_some(reply.first_inode..reply.end_inode))
    }

    /// Ends its sole use, if it has that.
    pub async fn return_delegation(&self) -> Result<()> {
        self.volume.submit(Action::Share(self.number)).await.map(drop)
    }

    /// Sets or clears a lock without waiting, or says what is in the way. If the call is dropped, the lock may be set.
    pub async fn try_lock(&self, lock: Lock) -> Result<Option<HeldLock>> {
        while self.volume.submit(Action::SetLock(self.set(lock))).await?.obstacle.is_some() {
            // Asking revokes a holder that has lapsed.
            if let Some(held) = self.test_lock(lock).await? {
                return Ok(Some(held));
            }
        }
        Ok(None)
    }

    /// What is in the way of a lock, if anything is.
    pub async fn test_lock(&self, lock: Lock) -> Result<Option<HeldLock>> {
        self.ask_after(lock, false).await
    }

    /// Waits until nothing is in the way of a lock, without setting it. It may be dropped at any time.
    pub async fn lock_is_free(&self, lock: Lock) -> Result<()> {
        while self.ask_after(lock, true).await?.is_some() {}
        Ok(())
    }

    fn set(&self, lock: Lock) -> proto::SetLock {
        proto::SetLock { inode: lock.inode.0, lock: Some(proto::Lock { lease: self.number, ..lock.wire }) }
    }

    async fn ask_after(&self, lock: Lock, wait: bool) -> Result<Option<HeldLock>> {
        let request = proto::TestLockRequest { volume: self.volume.id().0, wanted: Some(self.set(lock)), wait };
        let obstacle = ask!(self.volume.client(), test_lock, request, if wait { LONG_POLL } else { Duration::ZERO })
            .await?
            .obstacle;
        Ok(obstacle.map(|held| {
            let mode = if held.mode() == Mode::Shared { LockMode::Shared } else { LockMode::Exclusive };
            HeldLock { lease: LeaseId(held.lease), owner: held.owner, range: held.start..held.end, mode, pid: held.pid }
        }))
    }
}
