//! The past versions that are in use below `.versions`, and the inode numbers of their files.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use blobweave_client::{InodeId, Revision, Version};
use parking_lot::Mutex;

use crate::backend::{View, Volume};
use crate::base::{Error, InodeNumber, Result, stable_hash};
use crate::writeback::journal::{Key, PastVersionRecord, Records};

pub(super) const VERSIONS_NAME: &[u8] = b".versions";
pub(super) const VERSIONS_DIR: InodeNumber = InodeNumber(PAST);

/// A past file's number is this bit, its version's slot, and its inode's id. Any other file's number is just the id.
const PAST: u64 = 1 << 62;
const ID_BITS: u32 = 40;
const SLOTS: u64 = PAST >> ID_BITS;
/// The kernel may remember an inode for ever, so a version is kept from garbage collection only this long after a use.
const HOLD_FOR: Duration = Duration::from_secs(10);

/// One `.versions/REV`.
pub(super) struct PastVersion {
    version: Version,
    slot: u64,
    held: Mutex<Option<HeldView>>,
}

struct HeldView {
    view: View,
    last_used: Instant,
}

impl PastVersion {
    pub(super) fn number(&self, id: InodeId) -> Result<InodeNumber> {
        if id.0 >> ID_BITS == 0 {
            Ok(InodeNumber(PAST | self.slot << ID_BITS | id.0))
        } else {
            Err(Error::OutOfNumbers)
        }
    }

    pub(super) async fn view(&self, volume: &Volume) -> Result<View> {
        let held = self.held.lock().as_ref().map(|held| held.view.clone());
        let view = match held {
            Some(view) => view,
            None => volume.at(Revision::Number(self.version)).await.map_err(Error::or_stale)?,
        };
        self.hold(view.clone());
        Ok(view)
    }

    fn hold(&self, view: View) {
        *self.held.lock() = Some(HeldView { view, last_used: Instant::now() });
    }
}

/// What an inode number stands for.
pub(super) struct Location {
    /// `None` for the mounted version.
    pub(super) past: Option<Arc<PastVersion>>,
    pub(super) id: InodeId,
}

/// Two names of one version stay apart, because the kernel allows a directory only one name.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct NamedVersion {
    name_hash: u64,
    version: Version,
}

struct Slot {
    index: u64,
    /// Dead once no inode of the version is left.
    past: Weak<PastVersion>,
}

#[derive(Default)]
pub(super) struct PastVersions {
    slots: HashMap<NamedVersion, Slot>,
    /// The versions of earlier workers. They are kept for good: there is no telling when the kernel is done with them.
    resumed: Vec<Arc<PastVersion>>,
    last_slot: u64,
}

impl PastVersions {
    /// The version that `name` has been resolved to, in the slot that it had or else in a free one.
    pub(super) fn open(
        &mut self,
        name: &[u8],
        version: Version,
        view: View,
        records: &Records,
    ) -> Result<Arc<PastVersion>> {
        let named = NamedVersion { name_hash: stable_hash(name), version };
        let past = match self.slots.get(&named).map(|slot| (slot.index, slot.past.upgrade())) {
            Some((_, Some(past))) => past,
            Some((slot, None)) => self.insert(slot, named),
            None => {
                let slot = self.free_slot()?;
                let record = PastVersionRecord { name_hash: named.name_hash.into(), version: version.into() };
                records.set_past_version(slot, record);
                self.insert(slot, named)
            }
        };
        past.hold(view);
        Ok(past)
    }

    fn insert(&mut self, slot: u64, named: NamedVersion) -> Arc<PastVersion> {
        let past = Arc::new(PastVersion { version: named.version, slot, held: Mutex::default() });
        self.slots.insert(named, Slot { index: slot, past: Arc::downgrade(&past) });
        past
    }

    pub(super) fn resume(&mut self, slot: u64, record: &PastVersionRecord) {
        let past = self.insert(slot, NamedVersion { name_hash: record.name_hash.get(), version: record.version.get() });
        self.resumed.push(past);
    }

    pub(super) fn locate(&self, number: InodeNumber) -> Result<Location> {
        if number.0 & PAST == 0 {
            return Ok(Location { past: None, id: InodeId(number.0) });
        }
        let index = (number.0 ^ PAST) >> ID_BITS;
        let past = self.slots.values().find(|slot| slot.index == index).and_then(|slot| slot.past.upgrade());
        Ok(Location { past: Some(past.ok_or(Error::Stale)?), id: InodeId(number.0 % (1 << ID_BITS)) })
    }

    /// The id by which all mounts lock a file. Its number will not do, because each mount assigns its own slots.
    pub(super) fn lock_id(&self, number: InodeNumber) -> InodeId {
        match self.locate(number) {
            Ok(Location { past: Some(past), id }) => InodeId(PAST | (past.version % SLOTS) << ID_BITS | id.0),
            _ => InodeId(number.0),
        }
    }

    fn free_slot(&mut self) -> Result<u64> {
        let is_used = |index: &u64| self.slots.values().any(|slot| slot.index == *index);
        let mut candidates = (self.last_slot + 1..SLOTS).chain(1..=self.last_slot);
        self.last_slot = candidates.find(|index| !is_used(index)).ok_or(Error::OutOfNumbers)?;
        Ok(self.last_slot)
    }

    /// Frees the slots that no inode uses, and releases idle versions to garbage collection.
    pub(super) fn release_idle(&mut self, records: &Records) {
        self.slots.retain(|_, slot| {
            let Some(past) = slot.past.upgrade() else {
                records.remove(Key::PastVersion(slot.index));
                return false;
            };
            past.held.lock().take_if(|held| held.last_used.elapsed() > HOLD_FOR);
            true
        });
    }
}
