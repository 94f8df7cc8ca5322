//! Changes to the index that follow the archive: which pack has each value, and which packs are gone.

use blobweave_core::id::GroupId;
use blobweave_proto::Result;

use super::index::{Entry, GroupPack, IndexedValue, PackId};
use super::{Engine, VALUES_PER_EDIT};

/// What became of a cold entry that a peer listed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ColdInsert {
    /// The index has the value, by this entry or by one that it had already.
    Present,
    /// The pack is unknown, condemned or missing, so the store may not begin to rely on it.
    UnusablePack,
    /// The value [may be garbage](Engine::may_be_swept_garbage), and was left out.
    PossibleGarbage,
}

impl Engine {
    /// Enters a pack's table of contents, given as cold entries. A value that has a record keeps it.
    pub fn index_pack(&self, group: GroupId, pack: PackId, contents: &[IndexedValue]) -> Result<()> {
        for batch in contents.chunks(VALUES_PER_EDIT) {
            self.database.check_backpressure()?;
            self.edit_index(&mut self.state.lock().index, |edit| {
                for IndexedValue { key, entry: cold } in batch {
                    let old = edit.get(key)?;
                    let new = match old {
                        Some(old) if !old.is_cold() => Entry { packed: cold.packed, ..old },
                        _ => Entry { stamp: old.map_or(0, |old| old.stamp), ..*cold },
                    };
                    edit.replace(*key, old, Some(new));
                }
                Ok(())
            })?;
        }
        self.edit_index(&mut self.state.lock().index, |edit| {
            edit.set_pack_indexed(group, pack);
            Ok(())
        })
    }

    /// Enters cold entries that a peer listed, and returns an outcome for each. A move sets `keep_garbage`.
    ///
    /// The peer's stamps only serve to tell garbage. The caller applies them with [`Engine::touch`], which makes them
    /// safe.
    pub fn insert_cold(&self, values: &[IndexedValue], keep_garbage: bool) -> Result<Vec<ColdInsert>> {
        self.edit_index(&mut self.state.lock().index, |edit| {
            let mut outcomes = Vec::with_capacity(values.len());
            for IndexedValue { key, entry } in values {
                let outcome = if !self.pack_tables.may_rely_on(key.group, entry) {
                    ColdInsert::UnusablePack
                } else if !keep_garbage && self.may_be_swept_garbage(key.group, entry.stamp, None) {
                    ColdInsert::PossibleGarbage
                } else {
                    let old = edit.get(key)?;
                    edit.replace(*key, old, old.or(Some(Entry { stamp: 0, ..*entry })));
                    ColdInsert::Present
                };
                outcomes.push(outcome);
            }
            Ok(outcomes)
        })
    }

    /// Leaves no entry that points at a pack that is `gone`, and only cold entries that point at one that is `missing`.
    pub fn forget_packs(&self, group: GroupId, gone: &[PackId], missing: &[PackId]) -> Result<()> {
        let is_stale = |entry: &Entry| {
            entry.packed.is_some_and(|it| gone.contains(&it.pack) || (missing.contains(&it.pack) && !entry.is_cold()))
        };
        // The totals say whether there is any such entry, which usually spares the walk through the group.
        let mut has_more = self.pack_usage(group).iter().any(|(pack, usage)| {
            (gone.contains(pack) && usage.live_bytes > 0)
                || (missing.contains(pack) && usage.live_bytes > usage.cold_bytes)
        });
        let mut after = None;
        while has_more {
            let values = self.list_group(group, after, VALUES_PER_EDIT)?;
            has_more = values.len() == VALUES_PER_EDIT;
            after = values.last().map(|last| last.key);
            self.edit_index(&mut self.state.lock().index, |edit| {
                for IndexedValue { key, .. } in values.iter().filter(|value| is_stale(&value.entry)) {
                    if let Some(old) = edit.get(key)?.filter(is_stale) {
                        let new = if old.is_cold() { None } else { Some(Entry { packed: None, ..old }) };
                        edit.replace(*key, Some(old), new);
                    }
                }
                Ok(())
            })?;
        }

        self.edit_index(&mut self.state.lock().index, |edit| {
            for &pack in gone {
                edit.forget_pack(GroupPack { group, pack });
            }
            Ok(())
        })
    }

    /// Forgets the packs of groups that have moved away.
    ///
    /// The values of such a group are dropped, so if the store joins the group again, it must read the packs again.
    pub fn forget_packs_of_former_groups(&self) -> Result<()> {
        let map = self.known_map.current();
        let index = &mut self.state.lock().index;
        let former: Vec<_> = index.packs().keys().copied().filter(|pack| map.excludes(pack.group, self.id)).collect();
        self.edit_index(index, |edit| {
            for pack in former {
                edit.forget_pack(pack);
            }
            Ok(())
        })
    }
}
