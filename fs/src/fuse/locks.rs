//! Requests about locks.

use blobweave_client::internal::LockMode;
use rustix::io::Errno;
use tokio_util::sync::CancellationToken;

use super::Adapter;
use super::abi::{self, op};
use super::reply::{EMPTY, Reply, reply};
use super::request::Request;
use crate::base::{HandleId, InodeNumber};
use crate::vfs::LockRequest;
use crate::writeback::journal::LockOwner;

/// The kernel names a range's last byte, and this one for "to the end".
const LAST_BYTE: u64 = i64::MAX as u64;

fn lock_request(abi::LkIn { fh, owner, lk, lk_flags, .. }: abi::LkIn) -> LockRequest {
    let mode = match lk.r#type as i32 {
        libc::F_RDLCK => LockMode::Shared,
        libc::F_WRLCK => LockMode::Exclusive,
        _ => LockMode::Unlocked,
    };
    let end = if lk.end >= LAST_BYTE { u64::MAX } else { lk.end + 1 };
    let lock_owner = LockOwner { id: owner, whole_file: lk_flags & abi::LK_FLOCK != 0 };
    LockRequest { handle: HandleId(fh), lock_owner, range: lk.start..end, mode, pid: lk.pid }
}

impl Adapter {
    pub(super) async fn getlk(&self, mut request: Request) -> Reply {
        let Some(held) = self.fs.test_lock(&lock_request(request.args())).await? else {
            return reply(abi::LkOut { lk: abi::FileLock { r#type: libc::F_UNLCK as u32, ..Default::default() } });
        };
        let kind = if held.mode == LockMode::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
        let end = held.range.end.saturating_sub(1).min(LAST_BYTE);
        reply(abi::LkOut { lk: abi::FileLock { start: held.range.start, end, r#type: kind as u32, pid: held.pid } })
    }

    pub(super) async fn setlk(&self, mut request: Request) -> Reply {
        let number = request.header.number;
        let interrupt = (request.header.opcode == op::SETLKW).then(CancellationToken::new);
        // This comes before the first wait, because the very next request may be the interrupt.
        if let Some(interrupt) = &interrupt {
            self.lock_waiters.lock().insert(request.call(), interrupt.clone());
        }
        self.wait_for_abandoned(Some(number)).await;
        let reply = self.lock(number, &lock_request(request.args()), interrupt).await;
        self.lock_waiters.lock().remove(&request.call());
        reply
    }

    /// With `interrupt` it waits for the lock, until that token is cancelled.
    async fn lock(&self, number: InodeNumber, wanted: &LockRequest, interrupt: Option<CancellationToken>) -> Reply {
        if self.fs.exposes_mapped_writes(wanted)? {
            self.device.invalidate_file(number).await;
        }
        while !self.fs.try_lock(wanted).await? {
            let interrupt = interrupt.as_ref().ok_or(Errno::AGAIN)?;
            interrupt.run_until_cancelled(self.fs.wait_until_lock_is_free(wanted)).await.ok_or(Errno::INTR)??;
        }
        if wanted.mode != LockMode::Unlocked {
            self.fs.invalidate_if_outdated(wanted.handle, self.device.invalidate_file(number)).await?;
        }
        EMPTY
    }
}
