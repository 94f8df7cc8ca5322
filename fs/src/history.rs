//! The past versions that are in use below `.versions`, and their inode numbers.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use blobweave_client::{InodeId, Version, View, Volume};
use bytes::Bytes;
use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::inode::Number;

pub(crate) const VERSIONS_NAME: &[u8] = b".versions";
pub(crate) const VERSIONS: Number = Number(PAST);

/// A past file's number is this bit, its version's slot, and its inode's id. Any other file's is just the id.
const PAST: u64 = 1 << 62;
const ID_BITS: u32 = 40;
const SLOTS: u64 = PAST >> ID_BITS;
/// The kernel may remember an inode for ever, so only use keeps a version from garbage collection.
const HOLD_FOR: Duration = Duration::from_secs(10);

/// One `.versions/REV`.
pub(crate) struct Past {
    version: Version,
    slot: u64,
    view: Mutex<Option<(View, Instant)>>,
}

impl Past {
    pub(crate) fn number(&self, id: InodeId) -> Result<Number> {
        if id.0 >> ID_BITS == 0 { Ok(Number(PAST | self.slot << ID_BITS | id.0)) } else { Err(Error::OutOfNumbers) }
    }

    pub(crate) async fn view(&self, volume: &Volume) -> Result<View> {
        let held = self.view.lock().as_ref().map(|(view, _)| view.clone());
        let view = match held {
            Some(view) => view,
            None => volume.at(self.version).await.map_err(Error::or_stale)?,
        };
        *self.view.lock() = Some((view.clone(), Instant::now()));
        Ok(view)
    }
}

#[derive(Default)]
pub(crate) struct History {
    /// Two names of one version stay apart, because the kernel allows a directory only one.
    pasts: HashMap<(Bytes, Version), Weak<Past>>,
    last_slot: u64,
}

impl History {
    pub(crate) fn past(&mut self, name: Bytes, version: Version, view: View) -> Result<Arc<Past>> {
        let key = (name, version);
        let past = match self.pasts.get(&key).and_then(Weak::upgrade) {
            Some(past) => past,
            None => Arc::new(Past { version, slot: self.free_slot()?, view: Mutex::default() }),
        };
        *past.view.lock() = Some((view, Instant::now()));
        self.pasts.insert(key, Arc::downgrade(&past));
        Ok(past)
    }

    fn free_slot(&mut self) -> Result<u64> {
        let taken = |slot: &u64| self.pasts.values().filter_map(Weak::upgrade).any(|past| past.slot == *slot);
        let mut slots = (self.last_slot + 1..SLOTS).chain(1..=self.last_slot);
        self.last_slot = slots.find(|slot| !taken(slot)).ok_or(Error::OutOfNumbers)?;
        Ok(self.last_slot)
    }

    pub(crate) fn let_go_of_idle(&mut self) {
        self.pasts.retain(|_, past| {
            let Some(past) = past.upgrade() else { return false };
            past.view.lock().take_if(|(_, used)| used.elapsed() > HOLD_FOR);
            true
        });
    }
}
