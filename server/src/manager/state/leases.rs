//! Leases, and the locks and attachments that are held under them.
//!
//! A lease's number is its epoch: none is used twice, and a commit that names one which has ended is refused. The
//! leader's clock only decides when to revoke a lease that is in somebody's way, never whether a commit is safe.

use blobweave_core::limits;
use blobweave_proto::v1::Lock;
use blobweave_proto::v1::lock::Mode;
use blobweave_proto::{ErrorKind, Result, v1 as proto};

use super::Step;
use super::failure::{Outcome, given, refusal};
use super::keys::{self, EMPTY, Table};
use super::record::{Locks, Volume};
use crate::rows::Rows;

fn overlap(a: &Lock, b: &Lock) -> bool {
    a.whole_file == b.whole_file && a.start < b.end && b.start < a.end
}

fn same_holder(a: &Lock, b: &Lock) -> bool {
    (a.lease, a.owner, a.whole_file) == (b.lease, b.owner, b.whole_file)
}

fn locks(rows: &dyn Rows, volume: u64, inode: u64) -> Result<Vec<Lock>> {
    Ok(Table::Lock.of(volume).number(inode).get::<Locks>(rows)?.unwrap_or_default().locks)
}

/// The first lock of another holder that keeps `wanted` from being set.
pub fn obstacle(rows: &dyn Rows, volume: u64, inode: u64, wanted: &Lock) -> Result<Option<Lock>> {
    let excludes =
        |held: &Lock| wanted.mode() != Mode::Unlocked && [held.mode(), wanted.mode()].contains(&Mode::Exclusive);
    Ok(locks(rows, volume, inode)?
        .into_iter()
        .find(|held| overlap(held, wanted) && !same_holder(held, wanted) && excludes(held)))
}

/// Lays a lock over its holder's earlier ones, which are cut or merged as POSIX has it.
fn lay(locks: Vec<Lock>, mut new: Lock) -> Vec<Lock> {
    let mut laid = Vec::with_capacity(locks.len() + 2);
    let Lock { start, end, .. } = new;
    for held in locks {
        if !same_holder(&held, &new) || held.end < start || end < held.start {
            laid.push(held);
        } else if held.mode == new.mode {
            (new.start, new.end) = (new.start.min(held.start), new.end.max(held.end));
        } else {
            laid.extend(
                [Lock { end: start, ..held }, Lock { start: end, ..held }]
                    .into_iter()
                    .filter(|rest| rest.start < rest.end),
            );
        }
    }
    laid.extend((new.mode() != Mode::Unlocked).then_some(new));
    laid
}

impl Volume {
    pub fn leases<'a>(&self, rows: &'a dyn Rows) -> impl Iterator<Item = Result<u64>> + use<'a> {
        Table::Lease.of(self.id).scan(rows).map(|row| keys::number_in(&row?.0, 1))
    }

    pub fn check_lease(&self, rows: &dyn Rows, lease: u64) -> Outcome<()> {
        let message = || {
            format!(
                "lease {lease} on volume {} has ended, and its locks may be another's by now: open the file again",
                self.name
            )
        };
        rows.get(&Table::Lease.of(self.id).number(lease).0)?
            .map(drop)
            .ok_or_else(|| refusal(ErrorKind::Fenced, message()))
    }
}

impl Step<'_, '_> {
    pub fn take_lease(&mut self, volume: u64) -> Outcome<u64> {
        Volume::load_live(self.txn, volume)?;
        self.cluster.last_lease += 1;
        self.txn.put(Table::Lease.of(volume).number(self.cluster.last_lease), EMPTY);
        Ok(self.cluster.last_lease)
    }

    pub fn end_lease(&mut self, id: u64, lease: u64) -> Outcome<()> {
        let volume = Volume::load(self.txn, id)?;
        self.txn.delete(Table::Lease.of(id).number(lease));
        self.share(id, lease)?;
        if volume.attachment == lease {
            self.save(Volume { attachment: 0, ..volume });
        }
        for (key, value) in Table::Lock.of(id).scan(self.txn).collect::<Result<Vec<_>>>()? {
            let Locks { mut locks } = keys::decode(value)?;
            if locks.extract_if(.., |lock| lock.lease == lease).count() > 0 {
                self.put_locks(id, keys::number_in(&key, 1)?, locks);
            }
        }
        Ok(())
    }

    pub fn attach(&mut self, id: u64, lease: u64) -> Outcome<()> {
        let volume = Volume::load_live(self.txn, id)?;
        volume.check_lease(self.txn, lease)?;
        if ![0, lease].contains(&volume.attachment) {
            let message = format!(
                "volume {} is attached to another host: detach it there, or wait until that host's lease has lapsed",
                volume.name
            );
            return Err(refusal(ErrorKind::Conflict, message));
        }
        self.save(Volume { attachment: lease, ..volume });
        Ok(())
    }

    /// Returns what is in the way, if the lock was not set.
    pub fn set_lock(&mut self, id: u64, set: proto::SetLock) -> Outcome<Option<Lock>> {
        let lock = given(set.lock.filter(|lock| lock.start < lock.end), "locked range")?;
        Volume::load_live(self.txn, id)?.check_lease(self.txn, lock.lease)?;
        if let Some(obstacle) = obstacle(self.txn, id, set.inode, &lock)? {
            return Ok(Some(obstacle));
        }
        let locks = lay(locks(self.txn, id, set.inode)?, lock);
        if locks.len() > limits::LOCKS {
            return Err(refusal(
                ErrorKind::TooLarge,
                format!("a file has the limit of {} locked ranges", limits::LOCKS),
            ));
        }
        self.put_locks(id, set.inode, locks);
        Ok(None)
    }

    fn put_locks(&mut self, volume: u64, inode: u64, locks: Vec<Lock>) {
        let key = Table::Lock.of(volume).number(inode);
        if locks.is_empty() { self.txn.delete(key) } else { self.txn.put(key, keys::encode(&Locks { locks })) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_holders_ranges_are_cut_and_merged() {
        let steps = [
            (0, 10, Mode::Shared),
            (20, 30, Mode::Shared),
            (10, 20, Mode::Shared),
            (5, 8, Mode::Exclusive),
            (7, 25, Mode::Unlocked),
        ];
        let lock = |(start, end, mode): (u64, u64, Mode)| Lock { start, end, mode: mode.into(), ..Lock::default() };
        let mut locks = steps.into_iter().map(lock).fold(Vec::new(), lay);
        locks.sort_by_key(|lock| lock.start);
        assert_eq!(locks, [(0, 5, Mode::Shared), (5, 7, Mode::Exclusive), (25, 30, Mode::Shared)].map(lock));
    }
}
