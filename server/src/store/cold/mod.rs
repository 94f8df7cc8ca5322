//! A store's part in the archive.
//!
//! The version managers keep a table of each group's packs. A store reads the contents of every pack in the tables of
//! its groups into its index, so each entry says where the archive has the value, if it does. An entry that has no
//! record on the disk is *cold*. Stamps, sweeps and repair treat it like any other.
//!
//! A pack is removed only after it was condemned, and every store of the group has since said what it relies on. A
//! store never begins to rely on a condemned pack.

mod contents;
mod evict;
mod packing;
mod tables;
mod thaw;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use blobweave_core::id::GroupId;
use blobweave_proto::v1::Pack;
use blobweave_rpc::Managers;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::index::Entry;
use crate::Role;
use crate::archive::Archives;

/// Each is whole in memory.
const PACKS_AT_ONCE: usize = 2;

/// What a store is told about the archive when it starts.
pub struct Setting {
    pub archives: Archives,
    pub role: Role,
    pub managers: Arc<Managers>,
}

pub struct Cold {
    pub setting: OnceLock<Setting>,
    /// Taken after the store's `state`.
    tables: Mutex<Tables>,
    /// The tables may have changed.
    pub news: Notify,
    packs_in_memory: Semaphore,
    thawed: thaw::Thawed,
    recent: evict::Recent,
}

#[derive(Default)]
struct Tables {
    /// Of all tables together: the newest that the store has heard of, and the one that it has.
    heard: u64,
    revision: u64,
    may_evict: bool,
    groups: BTreeMap<GroupId, Table>,
}

#[derive(Default)]
struct Table {
    revision: u64,
    packs: BTreeMap<u64, Pack>,
    /// The revision whose packs are all in the index.
    indexed: u64,
    /// Held while the index is brought level with the table.
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl Cold {
    pub fn new() -> Self {
        Self {
            setting: OnceLock::new(),
            tables: Mutex::default(),
            news: Notify::new(),
            packs_in_memory: Semaphore::new(PACKS_AT_ONCE),
            thawed: thaw::Thawed::new(),
            recent: evict::Recent::new(),
        }
    }

    pub fn hear(&self, revision: u64, may_evict: bool) {
        let mut tables = self.tables.lock();
        tables.may_evict = may_evict;
        if revision > tables.heard {
            tables.heard = revision;
            self.news.notify_one();
        }
    }

    /// Whether a value that the index lacks is not in the archive either.
    pub fn is_level(&self, group: GroupId) -> bool {
        let tables = self.tables.lock();
        let is_indexed = tables.groups.get(&group).is_some_and(|table| table.indexed == table.revision);
        tables.heard == 0 || (tables.revision >= tables.heard && is_indexed)
    }

    fn pack(&self, group: GroupId, id: u64) -> Option<Pack> {
        self.tables.lock().groups.get(&group)?.packs.get(&id).copied()
    }

    /// Whether the store may begin to rely on a pack. The answer holds for as long as the store's `state` is locked.
    pub fn is_sound(&self, group: GroupId, id: u64) -> bool {
        self.pack(group, id).is_some_and(|pack| !pack.condemned && !pack.missing)
    }

    pub fn is_missing(&self, group: GroupId, entry: &Entry) -> bool {
        entry.packed.and_then(|packed| self.pack(group, packed.pack)).is_some_and(|pack| pack.missing)
    }

    /// Whether the archive has what an entry says it has.
    pub fn is_archived(&self, group: GroupId, entry: &Entry) -> bool {
        entry.packed.and_then(|packed| self.pack(group, packed.pack)).is_some_and(|pack| !pack.missing)
    }

    /// Whether it makes room by leaving values to the archive. Nodes are small and often read, so they all stay.
    pub fn evicts(&self) -> bool {
        self.setting.get().is_some_and(|setting| setting.role == Role::Provider && setting.archives.own.is_some())
    }

    pub fn is_shard(&self) -> bool {
        self.setting.get().is_some_and(|setting| setting.role == Role::MetadataShard)
    }
}
