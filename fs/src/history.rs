//! The past versions that are in use below `.versions`, and their inode numbers.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use blobweave_client::{InodeId, Version, View, Volume};
use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::inode::Number;
use crate::journal::{Key, Records, lasting_hash};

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
    /// The key has the hash of the name, and the value the slot.
    pasts: HashMap<(u64, Version), (u64, Weak<Past>)>,
    /// Those of earlier workers. There is no telling when the kernel has done with them.
    resumed: Vec<Arc<Past>>,
    last_slot: u64,
}

impl History {
    pub(crate) fn past(&mut self, name: &[u8], version: Version, view: View, records: &Records) -> Result<Arc<Past>> {
        let hash = lasting_hash(name);
        let past = match self.pasts.get(&(hash, version)).map(|(slot, past)| (*slot, past.upgrade())) {
            Some((_, Some(past))) => past,
            Some((slot, None)) => self.insert(slot, hash, version),
            None => {
                let slot = self.free_slot()?;
                records.put(Key::Past(slot), [hash, version]);
                self.insert(slot, hash, version)
            }
        };
        *past.view.lock() = Some((view, Instant::now()));
        Ok(past)
    }

    fn insert(&mut self, slot: u64, hash: u64, version: Version) -> Arc<Past> {
        let past = Arc::new(Past { version, slot, view: Mutex::default() });
        self.pasts.insert((hash, version), (slot, Arc::downgrade(&past)));
        past
    }

    pub(crate) fn resume(&mut self, slot: u64, hash: u64, version: Version) {
        let past = self.insert(slot, hash, version);
        self.resumed.push(past);
    }

    /// The version that a number belongs to, unless that is the mounted one, and the inode's id there.
    pub(crate) fn locate(&self, number: Number) -> Result<(Option<Arc<Past>>, InodeId)> {
        if number.0 & PAST == 0 {
            return Ok((None, InodeId(number.0)));
        }
        let (slot, id) = ((number.0 ^ PAST) >> ID_BITS, InodeId(number.0 % (1 << ID_BITS)));
        let past = self.pasts.values().find(|(taken, _)| *taken == slot).and_then(|(_, past)| past.upgrade());
        Ok((Some(past.ok_or(Error::Stale)?), id))
    }

    /// What every mount locks a file by. Slots are each mount's own.
    pub(crate) fn lock_id(&self, number: Number) -> InodeId {
        match self.locate(number) {
            Ok((Some(past), id)) => InodeId(PAST | (past.version % SLOTS) << ID_BITS | id.0),
            _ => InodeId(number.0),
        }
    }

    fn free_slot(&mut self) -> Result<u64> {
        let taken = |slot: &u64| self.pasts.values().any(|(taken, _)| taken == slot);
        let mut slots = (self.last_slot + 1..SLOTS).chain(1..=self.last_slot);
        self.last_slot = slots.find(|slot| !taken(slot)).ok_or(Error::OutOfNumbers)?;
        Ok(self.last_slot)
    }

    pub(crate) fn let_go_of_idle(&mut self, records: &Records) {
        self.pasts.retain(|_, (slot, past)| {
            let Some(past) = past.upgrade() else {
                records.remove(Key::Past(*slot));
                return false;
            };
            past.view.lock().take_if(|(_, used)| used.elapsed() > HOLD_FOR);
            true
        });
    }
}
