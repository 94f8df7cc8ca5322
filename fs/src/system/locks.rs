//! `flock` and `fcntl` locks, across the cluster. Taking one shows the newest version, and letting go commits.

use std::ops::Range;
use std::time::Instant;

use blobweave_client::ErrorKind;
use blobweave_client::internal::{HeldLock, Lock, LockMode};

use super::{FileSystem, HandleId};
use crate::error::{Error, Result, if_there};
use crate::file::Locked;
use crate::holder::{Holder, Locker};
use crate::inode::{Inode, Number};

pub(crate) struct Wanted {
    pub(crate) handle: HandleId,
    pub(crate) locker: Locker,
    pub(crate) range: Range<u64>,
    pub(crate) mode: LockMode,
    pub(crate) pid: u32,
}

fn holder(inode: &Inode, locker: Locker) -> Option<Holder> {
    inode.known.lock().holders.iter().find(|holder| holder.locker == locker).cloned()
}

fn refusal(error: blobweave_client::Error) -> Error {
    if matches!(error.kind(), ErrorKind::Fenced | ErrorKind::TooLarge | ErrorKind::Denied) {
        Error::NoLock(error)
    } else {
        error.into()
    }
}

impl FileSystem {
    pub(super) fn unlocking(&self, number: Number, locker: Locker, range: Range<u64>) -> Lock {
        locker.lock(self.history.lock().lock_id(number), range, LockMode::Unlocked)
    }

    fn locking(&self, number: Number, wanted: &Wanted) -> Lock {
        wanted.locker.lock(self.history.lock().lock_id(number), wanted.range.clone(), wanted.mode).pid(wanted.pid)
    }

    /// Whether this lets others at bytes that may have been changed through a mapping.
    pub(crate) fn gives_up_mapped(&self, wanted: &Wanted) -> Result<bool> {
        let inode = &self.files.get(wanted.handle)?.inode;
        let wrote = holder(inode, wanted.locker).is_some_and(|holder| holder.exclusive);
        Ok(wanted.mode != LockMode::Exclusive && wrote && inode.known.lock().mappers > 0)
    }

    /// Sets or clears a lock without waiting. It returns false if another's is in the way.
    pub(crate) async fn try_lock(&self, wanted: &Wanted) -> Result<bool> {
        let open = self.files.get(wanted.handle)?;
        let (inode, mut file) = (&*open.inode, self.lock(&open.inode).await);
        let held = holder(inode, wanted.locker);
        if wanted.mode == LockMode::Unlocked {
            self.unlock(&mut file, wanted.locker, wanted.range.clone()).await?;
            return if held.is_some() && open.access.write { file.check(open.losses).map(|()| true) } else { Ok(true) };
        } else if wanted.mode == LockMode::Shared && held.as_ref().is_some_and(|held| held.exclusive) {
            file.commit().await?;
        }
        if !self.set_lock(inode, held, wanted).await.map_err(refusal)? {
            // As on Linux, a `flock` that cannot be converted is lost, or two converters would wait for each other.
            if wanted.locker.whole_file {
                self.unlock(&mut file, wanted.locker, 0..u64::MAX).await?;
            }
            return Ok(false);
        }
        let asked = Instant::now();
        if self.is_live(inode)
            && !file.is_orphan()
            && let Some(newest) = if_there(self.mounted().await.stat(inode.id).await)?
        {
            file.adopt(newest, asked);
        }
        Ok(true)
    }

    async fn set_lock(&self, inode: &Inode, held: Option<Holder>, wanted: &Wanted) -> blobweave_client::Result<bool> {
        let Wanted { handle, locker, range, mode, .. } = wanted;
        loop {
            let mut holder = match held.clone() {
                Some(held) => held,
                None => {
                    let lease = self.committer.lease().await?;
                    Holder { locker: *locker, handle: *handle, lease, exclusive: false, ranges: Vec::new() }
                }
            };
            // The kernel reuses the name of an open file, whose release may be yet to come.
            holder.handle = *handle;
            holder.exclusive |= *mode == LockMode::Exclusive;
            holder.add(range.clone());
            // Noted first, so that the next worker knows of a lock that this one did not live to hear of.
            let lease = holder.lease.clone();
            self.note(inode, *locker, Some(holder));
            let outcome = lease.try_lock(self.locking(inode.number, wanted)).await;
            if !matches!(outcome, Ok(None)) {
                self.note(inode, *locker, held.clone());
            }
            match outcome {
                Err(error) if error.kind() == ErrorKind::Fenced && held.is_none() => {
                    self.committer.replace(&lease).await?
                }
                outcome => return outcome.map(|obstacle| obstacle.is_none()),
            }
        }
    }

    fn note(&self, inode: &Inode, locker: Locker, holder: Option<Holder>) {
        let records = &self.committer.journal.records;
        match &holder {
            Some(holder) => holder.save(inode.number, records),
            None => records.remove(locker.key(inode.number)),
        }
        let holders = &mut inode.known.lock().holders;
        holders.retain(|holder| holder.locker != locker);
        holders.extend(holder);
    }

    /// The lock goes also if the commit fails.
    pub(super) async fn unlock(&self, file: &mut Locked<'_>, locker: Locker, range: Range<u64>) -> Result<()> {
        let Some(held) = holder(file.inode, locker) else { return Ok(()) };
        let committed = file.commit().await;
        match held.lease.try_lock(self.unlocking(file.inode.number, locker, range.clone())).await {
            Err(error) if !matches!(error.kind(), ErrorKind::Fenced | ErrorKind::VolumeNotFound) => {
                return Err(refusal(error));
            }
            _ => self.note(file.inode, locker, held.without(&range)),
        }
        committed
    }

    /// Closing any descriptor of a file ends the `fcntl` locks that its process has on it.
    pub(super) async fn unlock_process(&self, inode: &Inode, owner: u64) -> Result<()> {
        let locker = Locker { owner, whole_file: false };
        if holder(inode, locker).is_none() {
            return Ok(());
        }
        self.unlock(&mut self.lock(inode).await, locker, 0..u64::MAX).await
    }

    /// Ends the locks that belong to an open file.
    pub(super) async fn unlock_handle(&self, file: &mut Locked<'_>, handle: HandleId) -> Result<()> {
        let (holders, mut outcome) = (file.inode.known.lock().holders.clone(), Ok(()));
        for holder in holders.iter().filter(|holder| holder.handle == handle) {
            outcome = outcome.and(self.unlock(file, holder.locker, 0..u64::MAX).await);
        }
        outcome
    }

    /// What is in the way. The process is named only if it uses this mount.
    pub(crate) async fn test_lock(&self, wanted: &Wanted) -> Result<Option<HeldLock>> {
        let (number, lease) =
            (self.files.get(wanted.handle)?.inode.number, self.committer.lease().await.map_err(refusal)?);
        let mut obstacle = lease.test_lock(self.locking(number, wanted)).await?;
        obstacle.iter_mut().filter(|held| held.lease != lease.id()).for_each(|held| held.pid = 0);
        Ok(obstacle)
    }

    /// Unlike all other futures of the file system, this one may be dropped.
    pub(crate) async fn lock_is_free(&self, wanted: &Wanted) -> Result<()> {
        let (number, lease) =
            (self.files.get(wanted.handle)?.inode.number, self.committer.lease().await.map_err(refusal)?);
        Ok(lease.lock_is_free(self.locking(number, wanted)).await?)
    }

    /// Runs `purge` if the kernel's cache of an open file may be wrong.
    pub(crate) async fn purge_if_outdated(&self, handle: HandleId, purge: impl Future<Output = ()>) -> Result<()> {
        let inode = self.files.get(handle)?.inode.clone();
        let outdated =
            Some(inode.known.lock()).filter(|known| known.changes != known.purged).map(|known| known.changes);
        if let Some(changes) = outdated {
            purge.await;
            let mut known = inode.known.lock();
            known.purged = known.purged.max(changes);
        }
        Ok(())
    }
}
