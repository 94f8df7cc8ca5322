//! Which leases are being kept, and asking their holders to flush, or to give up a sole use.
//!
//! A lease that has lapsed stands until it is in somebody's way, so an outage alone costs nobody a lock.

use std::collections::BTreeMap;
use std::time::Duration;

use blobweave_proto::convert::required;
use blobweave_proto::{Result, v1 as proto};
use blobweave_rpc::{LONG_POLL, runtime};
use tokio::sync::watch;

use super::Leader;
use crate::manager::state::keys::{self, Table};
use crate::manager::state::leases::obstacle;
use crate::manager::state::record::command::Action;
use crate::manager::state::record::{Revoke, Volume};
use crate::manager::state::sole;

/// A lease that nobody keeps for this long is revoked even if it is in nobody's way.
const FORGOTTEN: Duration = Duration::from_secs(24 * 3600);
/// A sole use is taken from a holder that has been silent for the first, or has not given it up within the second.
const RECALL_SILENCE: Duration = Duration::from_secs(5);
const RECALL_PATIENCE: Duration = Duration::from_secs(10);
const RECALL_LOOK: Duration = Duration::from_millis(100);

pub struct Leases(watch::Sender<Book>);

struct Book {
    /// How long this leader has been awake. A stall of its own is not counted against anyone.
    awake: Duration,
    /// Begins at random, so that a holder does not take one leader's number for another's.
    first_flush: u64,
    last_flush: u64,
    kept: BTreeMap<u64, Kept>,
    /// By volume: when its sole use was first recalled, or was taken away.
    recalled: BTreeMap<u64, Duration>,
}

/// A lease that this leader has not heard of counts as kept when it took over.
#[derive(Debug, Default, Clone, Copy)]
struct Kept {
    at: Duration,
    wanted: u64,
    flushed: u64,
}

impl Book {
    fn of(&self, lease: u64) -> Kept {
        self.kept.get(&lease).copied().unwrap_or_default()
    }

    fn silence(&self, lease: u64) -> Duration {
        self.awake - self.of(lease).at
    }
}

impl Leases {
    pub fn new() -> Self {
        let last_flush = runtime::random::<u64>() / 2;
        Self(watch::Sender::new(Book {
            awake: Duration::ZERO,
            first_flush: last_flush + 1,
            last_flush,
            kept: BTreeMap::new(),
            recalled: BTreeMap::new(),
        }))
    }

    pub fn pass(&self, time: Duration) {
        self.0.send_modify(|book| book.awake += time);
    }

    /// Not while it is being recalled, nor for a while after, so that a holder cannot keep others out for good.
    pub fn allows_sole_use(&self, volume: u64, is_held: bool) -> bool {
        let mut allows = true;
        self.0.send_if_modified(|book| {
            allows = book.recalled.get(&volume).is_none_or(|since| !is_held && book.awake - *since >= RECALL_PATIENCE);
            if allows {
                book.recalled.remove(&volume);
            }
            false
        });
        allows
    }

    /// Asks the holder to flush, unless it is at that. Returns whether it has had its time.
    fn recall(&self, volume: u64, lease: u64) -> bool {
        let mut is_overdue = false;
        self.0.send_if_modified(|book| {
            let (silence, kept) = (book.silence(lease), book.kept.entry(lease).or_default());
            let since = *book.recalled.entry(volume).or_insert(book.awake);
            is_overdue = silence >= RECALL_SILENCE || book.awake - since >= RECALL_PATIENCE;
            let is_idle = kept.flushed == kept.wanted;
            if is_idle {
                book.last_flush += 1;
                kept.wanted = book.last_flush;
            }
            is_idle
        });
        is_overdue
    }

    pub fn keep(&self, lease: u64, flushed: u64) {
        self.0.send_if_modified(|book| {
            let kept = book.kept.entry(lease).or_default();
            kept.at = book.awake;
            let is_news = (kept.flushed + 1..=kept.wanted).contains(&flushed);
            kept.flushed = if is_news { flushed } else { kept.flushed };
            is_news
        });
    }
}

impl Leader {
    /// Returns whether it did.
    async fn revoke_after(&self, silence: Duration, volume: u64, lease: u64) -> Result<bool> {
        if self.leases.0.borrow().silence(lease) < silence {
            return Ok(false);
        }
        tracing::info!("lease {lease} on volume {volume} has lapsed, and is revoked");
        self.propose(Action::Revoke(Revoke { volume, lease })).await.map(|_| true)
    }

    pub async fn revoke_forgotten_leases(&self) -> Result<()> {
        let rows = self.consensus.local();
        let lease = |key: &[u8]| Ok((keys::number_in(key, 1)?, keys::number_in(key, 0)?));
        let standing =
            Table::Lease.key().scan(&*rows).map(|row| lease(&row?.0)).collect::<Result<BTreeMap<u64, u64>>>()?;
        self.leases.0.send_if_modified(|book| {
            book.kept
                .retain(|lease, kept| standing.contains_key(lease) || book.awake - kept.at < self.config.lock_lease);
            book.recalled.retain(|_, since| book.awake - *since < FORGOTTEN);
            false
        });
        for (lease, volume) in standing {
            crate::manager::collect::unless_deleted(self.revoke_after(FORGOTTEN, volume, lease).await)?;
        }
        Ok(())
    }

    /// Returns once no lease but `own` has the sole use of the volume.
    pub async fn recall(&self, volume: u64, own: u64) -> Result<()> {
        let mut applied = self.consensus.applied();
        loop {
            let holder = sole::holder(&*self.consensus.local(), volume)?;
            let Some(lease) = holder.filter(|holder| *holder != own) else { return Ok(()) };
            // A deposed leader would wait for ever.
            self.consensus.read().await?;
            if self.leases.recall(volume, lease) {
                tracing::info!("lease {lease} on volume {volume} does not answer a recall, and loses its sole use");
                self.propose(Action::Share(Revoke { volume, lease })).await?;
                self.leases.0.send_modify(|book| _ = book.recalled.insert(volume, book.awake));
            } else {
                let _ = tokio::time::timeout(RECALL_LOOK, applied.changed()).await;
            }
        }
    }

    /// Clears the way for an attachment, if the one that stands has lapsed.
    pub async fn detach_lapsed(&self, volume: u64, wanted: u64) -> Result<()> {
        let attached = Volume::load(&*self.consensus.read().await?, volume)?.attachment;
        if ![0, wanted].contains(&attached) {
            self.revoke_after(self.config.lock_lease, volume, attached).await?;
        }
        Ok(())
    }

    pub async fn keep_lease(&self, request: proto::KeepLeaseRequest) -> Result<proto::KeepLeaseReply> {
        let proto::KeepLeaseRequest { volume, lease, told, flushed } = request;
        let rows = self.consensus.read().await?;
        Volume::load_live(&*rows, volume)?.check_lease(&*rows, lease)?;
        drop(rows);
        self.leases.keep(lease, flushed);
        let mut book = self.leases.0.subscribe();
        let _ =
            tokio::time::timeout(LONG_POLL, book.wait_for(|book| ![0, told].contains(&book.of(lease).wanted))).await;
        Ok(proto::KeepLeaseReply { flush: book.borrow().of(lease).wanted })
    }

    pub async fn flush(&self, request: proto::FlushRequest) -> Result<proto::FlushReply> {
        let rows = self.consensus.read().await?;
        let volume = Volume::load(&*rows, request.volume)?;
        let mut leases = volume.leases(&*rows).filter(|_| !volume.retired).collect::<Result<Vec<u64>>>()?;
        drop(rows);
        let (mut book, mut number) = (self.leases.0.subscribe(), request.pending);
        self.leases.0.send_if_modified(|book| {
            if (book.first_flush..=book.last_flush).contains(&number) {
                return false;
            }
            book.last_flush += 1;
            number = book.last_flush;
            leases.iter().for_each(|lease| book.kept.entry(*lease).or_default().wanted = number);
            !leases.is_empty()
        });
        let all_done = book.wait_for(|book| {
            let rows = self.consensus.local();
            leases.retain(|&lease| {
                let Kept { flushed, wanted, .. } = book.of(lease);
                (flushed + 1..=wanted).contains(&number)
                    && book.silence(lease) < self.config.lock_lease
                    && volume.check_lease(&*rows, lease).is_ok()
            });
            leases.is_empty()
        });
        let done = tokio::time::timeout(LONG_POLL, all_done).await.is_ok();
        Ok(proto::FlushReply { pending: if done { 0 } else { number } })
    }

    pub async fn test_lock(&self, request: proto::TestLockRequest) -> Result<proto::TestLockReply> {
        let (volume, set) = (request.volume, required(request.wanted, "lock")?);
        let (wanted, mut wait) = (required(set.lock, "lock")?, request.wait);
        loop {
            let found = obstacle(&*self.consensus.read().await?, volume, set.inode, &wanted)?;
            let Some(held) = found else { return Ok(proto::TestLockReply::default()) };
            if self.revoke_after(self.config.lock_lease, volume, held.lease).await? {
                continue;
            }
            if !std::mem::take(&mut wait) {
                return Ok(proto::TestLockReply { obstacle: found });
            }
            let is_free = |_: &u64| {
                !obstacle(&*self.consensus.local(), volume, set.inode, &wanted).is_ok_and(|held| held.is_some())
            };
            let _ = tokio::time::timeout(LONG_POLL, self.consensus.applied().wait_for(is_free)).await;
        }
    }
}
