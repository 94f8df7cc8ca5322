//! The store's copy of the tables in which the version managers list each group's packs.
//!
//! The engine holds it because changes to the index depend on the state of a pack, which they read under the `state`
//! lock. [`cold`](crate::store::cold) fetches the tables and reads the packs.

use std::collections::BTreeMap;

use blobweave_core::id::{GroupId, StoreId};
use blobweave_proto::v1::{GetPacksReply, Pack};
use parking_lot::Mutex;

use super::cluster_map::Map;
use super::index::{Entry, PackId};

/// Each change to any table gets the next number. It is 0 while nothing was ever archived.
pub type TableRevision = u64;

/// None of its methods waits for the disk.
#[derive(Default)]
pub struct PackTables(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    /// The newest revision that the version managers have named.
    announced_revision: TableRevision,
    /// The revision that `groups` was last fetched at.
    fetched_revision: TableRevision,
    may_evict: bool,
    groups: BTreeMap<GroupId, Table>,
}

#[derive(Clone, Default)]
pub struct Table {
    pub revision: TableRevision,
    pub packs: BTreeMap<PackId, Pack>,
    /// The revision whose packs are all in the index.
    indexed_revision: TableRevision,
}

impl Table {
    fn is_indexed(&self) -> bool {
        self.indexed_revision == self.revision
    }
}

impl PackTables {
    /// Takes what a heartbeat's reply says of the archive. Returns whether the revision is new.
    pub fn announce(&self, revision: TableRevision, may_evict: bool) -> bool {
        let mut tables = self.0.lock();
        tables.may_evict = may_evict;
        let is_new = revision > tables.announced_revision;
        if is_new {
            tables.announced_revision = revision;
        }
        is_new
    }

    /// Whether anything was ever archived.
    pub fn is_in_use(&self) -> bool {
        self.0.lock().announced_revision > 0
    }

    /// Whether the version managers allow the store to drop values that the tables say are in the archive.
    pub fn may_evict(&self) -> bool {
        self.0.lock().may_evict
    }

    /// Whether the index knows all of the group's packs, so that a value which it lacks is not in the archive either.
    pub fn is_fully_indexed(&self, group: GroupId) -> bool {
        let tables = self.0.lock();
        let is_fetched = tables.fetched_revision >= tables.announced_revision;
        tables.announced_revision == 0 || (is_fetched && tables.groups.get(&group).is_some_and(Table::is_indexed))
    }

    /// The groups that have a table.
    pub fn groups(&self) -> Vec<GroupId> {
        self.0.lock().groups.keys().copied().collect()
    }

    pub fn has_table(&self, group: GroupId) -> bool {
        self.0.lock().groups.contains_key(&group)
    }

    pub fn packs(&self, group: GroupId) -> BTreeMap<PackId, Pack> {
        self.0.lock().groups.get(&group).map(|table| table.packs.clone()).unwrap_or_default()
    }

    pub fn pack(&self, group: GroupId, id: PackId) -> Option<Pack> {
        self.0.lock().groups.get(&group)?.packs.get(&id).copied()
    }

    /// A copy of the group's table, or `None` if there is none or the index has read all of it.
    pub fn unindexed_table(&self, group: GroupId) -> Option<Table> {
        self.0.lock().groups.get(&group).filter(|table| !table.is_indexed()).cloned()
    }

    /// Records that the index has read all packs of this revision of the group's table.
    pub fn set_indexed(&self, group: GroupId, revision: TableRevision) {
        if let Some(table) = self.0.lock().groups.get_mut(&group) {
            table.indexed_revision = revision;
        }
    }

    /// Drops the tables of groups that the store is not in. Returns the revision that it has of each other, or 0.
    pub fn begin_fetch(&self, map: &Map, store: StoreId) -> BTreeMap<GroupId, TableRevision> {
        let mut tables = self.0.lock();
        tables.groups.retain(|group, _| map.includes(*group, store));
        let own_groups = map.groups.keys().filter(|group| map.includes(**group, store));
        own_groups.map(|group| (*group, tables.groups.get(group).map_or(0, |table| table.revision))).collect()
    }

    /// Takes the tables that have changed since the revisions that [`PackTables::begin_fetch`] returned.
    pub fn finish_fetch(&self, known: BTreeMap<GroupId, TableRevision>, mut reply: GetPacksReply) {
        let mut tables = self.0.lock();
        for (group, known_revision) in known {
            let fetched = reply.tables.remove(&group.0).unwrap_or_default();
            // The reply leaves out a table that has not changed, and another fetch may have dropped that table since.
            if fetched.revision == 0 && known_revision > 0 && !tables.groups.contains_key(&group) {
                continue;
            }
            let table = tables.groups.entry(group).or_default();
            if fetched.revision > table.revision {
                table.revision = fetched.revision;
                table.packs = fetched.packs.into_iter().map(|pack| (PackId(pack.id), pack)).collect();
            }
        }
        tables.announced_revision = tables.announced_revision.max(reply.revision);
        tables.fetched_revision = tables.fetched_revision.max(reply.revision);
    }

    /// Whether the entry points at a pack that the archive has lost.
    pub fn is_in_missing_pack(&self, group: GroupId, entry: &Entry) -> bool {
        self.pack_of(group, entry).is_some_and(|pack| pack.missing)
    }

    /// Whether the entry points at a pack that the archive has.
    pub fn is_archived(&self, group: GroupId, entry: &Entry) -> bool {
        self.pack_of(group, entry).is_some_and(|pack| !pack.missing)
    }

    /// Whether the store may begin to rely on the entry's pack. The answer holds for as long as `state` is locked.
    pub(super) fn may_rely_on(&self, group: GroupId, entry: &Entry) -> bool {
        self.pack_of(group, entry).is_some_and(|pack| !pack.condemned && !pack.missing)
    }

    fn pack_of(&self, group: GroupId, entry: &Entry) -> Option<Pack> {
        self.pack(group, entry.packed?.pack)
    }
}
