//! Keeping uncommitted values from garbage collection, without holding it up.
//!
//! A held epoch spares everything that was written in it and since, by anyone. So whatever waits for its commit across
//! the end of an epoch is stamped again, and lets the old epoch go.

use std::sync::Arc;

use blobweave_core::extent::Extent;
use blobweave_core::id::{Epoch, ValueRef};
use blobweave_core::tree::NodeSource;
use blobweave_data::TenantValues;
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::session::{Held, Hold, Session};
use crate::{ErrorKind, Result};

/// Values stamped in one go.
pub(crate) const TOUCH_BATCH: usize = 1024;
const PARTS_AT_ONCE: usize = 64;
/// Stamping again takes at most one part in this many of the time.
const DUTY: u32 = 10;

/// Extents that are stored and not yet committed.
pub(crate) struct Stamped {
    session: Arc<Session>,
    number: u64,
    values: TenantValues,
    pub(crate) extents: Arc<[Extent]>,
    /// The oldest epoch of their values, and the hold on it unless they are lost.
    stamp: Mutex<(Epoch, Option<Hold>)>,
}

impl Drop for Stamped {
    fn drop(&mut self) {
        self.session.uncommitted.lock().1.remove(&self.number);
    }
}

impl Stamped {
    pub(crate) fn new(values: &TenantValues, extents: Arc<[Extent]>, (epoch, hold): (Epoch, Hold)) -> Arc<Self> {
        let session = hold.session.clone();
        let (last, all) = &mut *session.uncommitted.lock();
        *last += 1;
        let stamp = Mutex::new((epoch, Some(hold)));
        let stamped =
            Arc::new(Self { session: session.clone(), number: *last, values: values.clone(), extents, stamp });
        all.insert(*last, Arc::downgrade(&stamped));
        stamped
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.stamp.lock().0
    }

    /// The oldest of an epoch that is held and the epochs of these parts, with a hold on it.
    pub(crate) fn oldest(parts: &[Arc<Self>], held: (Epoch, Hold)) -> (Epoch, Hold) {
        parts.iter().fold(held, |oldest, part| match &*part.stamp.lock() {
            (epoch, _) if *epoch < oldest.0 => (*epoch, part.session.hold(Held::Epoch(*epoch))),
            _ => oldest,
        })
    }

    /// Brings all its values into the current epoch. It fails with `StaleEpoch` if a sweep was faster.
    pub(crate) async fn renew(&self) -> Result<()> {
        let (epoch, hold) = self.session.hold_epoch();
        if self.epoch() >= epoch {
            return Ok(());
        }
        let touched = self.touch(epoch).await;
        let mut stamp = self.stamp.lock();
        match &touched {
            Ok(()) if stamp.0 < epoch => *stamp = (epoch, Some(hold)),
            Err(error) if error.kind() == ErrorKind::StaleEpoch => stamp.1 = None,
            _ => {}
        }
        touched
    }

    async fn touch(&self, epoch: Epoch) -> Result<()> {
        let mut pending = self.extents.to_vec();
        while !pending.is_empty() {
            let batch = pending.split_off(pending.len().saturating_sub(TOUCH_BATCH));
            touch_all(&self.values, &batch, epoch).await?;
            for extent in batch {
                if let Some(list) = extent.indirection() {
                    for node in self.values.fetch(&[list]).await? {
                        pending.extend(node.expand(&extent)?);
                    }
                }
            }
        }
        Ok(())
    }
}

pub(crate) async fn touch_all(values: &TenantValues, extents: &[Extent], epoch: Epoch) -> Result<()> {
    let named: Vec<ValueRef> = extents.iter().filter_map(Extent::value).collect();
    try_join_all(named.into_iter().map(|value| values.touch(value, epoch)).collect::<Vec<_>>()).await.map(drop)
}

/// Renews all that is uncommitted, once for each new epoch. What fails is tried again by its commit.
pub(crate) async fn follow_epochs(session: &Session) {
    let mut epochs = session.epochs.subscribe();
    loop {
        let Ok(epoch) = epochs.wait_for(|epochs| epochs.stamped < epochs.known).await.map(|epochs| epochs.known) else {
            return;
        };
        let (began, parts) = (Instant::now(), Vec::from_iter(session.uncommitted.lock().1.values().cloned()));
        for parts in parts.chunks(PARTS_AT_ONCE) {
            let parts: Vec<Arc<Stamped>> = parts.iter().filter_map(|part| part.upgrade()).collect();
            join_all(parts.iter().map(|part| part.renew()).collect::<Vec<_>>()).await;
        }
        session.epochs.send_modify(|epochs| epochs.stamped = epoch);
        if !parts.is_empty() {
            tokio::time::sleep(began.elapsed() * (DUTY - 1)).await;
        }
    }
}
