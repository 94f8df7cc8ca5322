//! Requests about locks.

use blobweave_client::internal::LockMode;
use rustix::io::Errno;
use tokio_util::sync::CancellationToken;

use super::wire::{Out, Request, op};
use super::{Adapter, Answer, DONE};
use crate::holder::Locker;
use crate::inode::Number;
use crate::system::Wanted;

const IS_FLOCK: u32 = 1;
/// The kernel names a range's last byte, and this one for "to the end".
const LAST_BYTE: u64 = i64::MAX as u64;

fn wanted(request: &mut Request) -> Wanted {
    let (handle, [owner, start, last], [kind, pid, flags]) = (request.handle(), request.u64s(), request.u32s());
    let mode = match kind as i32 {
        libc::F_RDLCK => LockMode::Shared,
        libc::F_WRLCK => LockMode::Exclusive,
        _ => LockMode::Unlocked,
    };
    let range = start..if last >= LAST_BYTE { u64::MAX } else { last + 1 };
    Wanted { handle, locker: Locker { owner, whole_file: flags & IS_FLOCK != 0 }, range, mode, pid }
}

impl Adapter {
    pub(super) async fn test_lock(&self, mut request: Request) -> Answer {
        let Some(held) = self.system.test_lock(&wanted(&mut request)).await? else {
            return Out::default().u64s([0, 0]).u32s([libc::F_UNLCK as u32, 0]).into();
        };
        let kind = if held.mode == LockMode::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
        let last = held.range.end.saturating_sub(1).min(LAST_BYTE);
        Out::default().u64s([held.range.start, last]).u32s([kind as u32, held.pid]).into()
    }

    pub(super) async fn set_lock(&self, mut request: Request) -> Answer {
        // Before the first wait, so that it is there when the next request is read, which may tell of a signal.
        let signal = (request.op == op::SETLKW).then(CancellationToken::new);
        self.waiters.lock().extend(signal.clone().map(|signal| (request.call(), signal)));
        self.await_abandoned(Some(request.number)).await;
        let answer = self.lock(request.number, &wanted(&mut request), signal).await;
        self.waiters.lock().remove(&request.call());
        answer
    }

    /// With `signal` it waits, until that is cancelled.
    async fn lock(&self, number: Number, wanted: &Wanted, signal: Option<CancellationToken>) -> Answer {
        if self.system.gives_up_mapped(wanted)? {
            self.device.purge_all(number).await;
        }
        while !self.system.try_lock(wanted).await? {
            let signal = signal.as_ref().ok_or(Errno::AGAIN)?;
            signal.run_until_cancelled(self.system.lock_is_free(wanted)).await.ok_or(Errno::INTR)??;
        }
        if wanted.mode != LockMode::Unlocked {
            self.system.purge_if_outdated(wanted.handle, self.device.purge_all(number)).await?;
        }
        DONE
    }
}
