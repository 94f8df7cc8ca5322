//! Following the tables of packs, and bringing the index level with them.

use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::GroupId;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::CallTimeouts;
use futures::{StreamExt, stream};

use crate::store::Store;
use crate::store::index::{self, Entry};
use crate::store::record::Key;

/// Values that are entered before others may have the lock.
const STEP: usize = 1024;
const CONTENTS_AT_ONCE: usize = 8;
const GROUPS_AT_ONCE: usize = 4;
const RETRY: Duration = Duration::from_secs(1);
const COMPLAINT: Duration = Duration::from_secs(60);

impl Store {
    pub(in crate::store) async fn follow_archive(self: Arc<Self>) -> Result<()> {
        let (mut maps, mut complained) = (self.membership.watch(), None::<tokio::time::Instant>);
        loop {
            tokio::select! {
                biased;
                () = self.cold.news.notified() => {}
                _ = maps.changed() => {}
            }
            while self.cold.tables.lock().heard > 0
                && let Err(error) = self.follow_once().await
            {
                self.check_sound()?;
                if complained.is_none_or(|last| last.elapsed() > COMPLAINT) {
                    tracing::warn!("store {} cannot follow the archive now: {error:#}", self.id);
                    complained = Some(tokio::time::Instant::now());
                }
                tokio::time::sleep(RETRY).await;
            }
        }
    }

    async fn follow_once(self: &Arc<Self>) -> Result<()> {
        self.fetch_tables().await?;
        let groups = Vec::from_iter(self.cold.tables.lock().groups.keys().copied());
        // One pack that cannot be read must not hold up the other groups.
        let levelled: Vec<_> = groups.iter().map(|group| self.level(*group)).collect();
        let levelled: Vec<_> = stream::iter(levelled).buffer_unordered(GROUPS_AT_ONCE).collect().await;
        self.blocking(Self::forget_groups_left).await?;
        for group in groups {
            self.warm(group).await?;
        }
        levelled.into_iter().collect()
    }

    /// Makes the index know all that the managers list for a group now.
    pub(super) async fn catch_up(self: &Arc<Self>, group: GroupId) -> Result<()> {
        self.fetch_table(group).await?;
        self.level(group).await
    }

    /// The caller may know of the group before this store does.
    pub(super) async fn fetch_table(&self, group: GroupId) -> Result<()> {
        let map = self.membership.map();
        if map.involves(group, self.id) != Some(true) {
            self.membership.reach(map.revision + 1).await?;
        }
        self.fetch_tables().await
    }

    async fn fetch_tables(&self) -> Result<()> {
        let map = self.membership.map();
        let groups = {
            let mut tables = self.cold.tables.lock();
            tables.groups.retain(|group, _| map.involves(*group, self.id) == Some(true));
            let own = map.groups.keys().filter(|group| map.involves(**group, self.id) == Some(true));
            own.map(|group| (group.0, tables.groups.get(group).map_or(0, |table| table.revision))).collect()
        };
        let request = proto::GetPacksRequest { groups };
        let call = self.setting()?.managers.call(CallTimeouts::retry_for(RETRY), |mut manager| {
            let request = request.clone();
            async move { manager.get_packs(request).await }
        });
        let mut reply = call.await?;
        let mut tables = self.cold.tables.lock();
        for (group, known) in request.groups {
            let new = reply.tables.remove(&group).unwrap_or_default();
            // Another call may have dropped the table that the reply builds on.
            if new.revision == 0 && known > 0 && !tables.groups.contains_key(&GroupId(group)) {
                continue;
            }
            let table = tables.groups.entry(GroupId(group)).or_default();
            if new.revision > table.revision {
                (table.revision, table.packs) = (new.revision, new.packs.into_iter().map(|it| (it.id, it)).collect());
            }
        }
        (tables.heard, tables.revision) = (tables.heard.max(reply.revision), tables.revision.max(reply.revision));
        Ok(())
    }

    pub(super) fn turn(&self, group: GroupId) -> Result<Arc<tokio::sync::Mutex<()>>> {
        let foreign = || Error::new(ErrorKind::Unavailable, format!("store {} is not in group {group}", self.id));
        Ok(self.cold.tables.lock().groups.get(&group).ok_or_else(foreign)?.turn.clone())
    }

    async fn level(self: &Arc<Self>, group: GroupId) -> Result<()> {
        let _turn = self.turn(group)?.lock_owned().await;
        let (revision, packs) = match self.cold.tables.lock().groups.get(&group) {
            Some(table) if table.indexed != table.revision => (table.revision, table.packs.clone()),
            _ => return Ok(()),
        };
        let known = self.blocking(move |store| Ok(store.state.lock().index.packs(group))).await?;
        let unread = packs.values().filter(|pack| !pack.missing && known.get(&pack.id).is_none_or(|usage| !usage.read));
        let (condemned, unread): (Vec<proto::Pack>, Vec<_>) = unread.copied().partition(|pack| pack.condemned);
        let read =
            |pack: proto::Pack| async move { Ok::<_, Error>((pack.id, self.read_contents(group, &pack).await?)) };
        let mut contents = stream::iter(unread.into_iter().map(read).collect::<Vec<_>>()).buffered(CONTENTS_AT_ONCE);
        // One that cannot be read must not keep the others out.
        let mut failure = None;
        while let Some(read) = contents.next().await {
            match read {
                Ok((pack, values)) => self.blocking(move |store| store.enter_pack(group, pack, &values)).await?,
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                Err(error) => failure = Some(error),
            }
            self.compactions.wake();
        }
        failure.map_or(Ok(()), Err)?;
        if !condemned.is_empty() {
            return Err(Error::new(ErrorKind::Unavailable, format!("packs of group {group} are being rewritten")));
        }
        // Only now, when all that was kept of them has been pointed at their successors.
        let gone: Vec<u64> = known.into_keys().filter(|pack| !packs.contains_key(pack)).collect();
        let missing: Vec<u64> = packs.values().filter(|pack| pack.missing).map(|pack| pack.id).collect();
        self.blocking(move |store| store.forget_packs(group, &gone, &missing)).await?;
        self.cold.tables.lock().groups.entry(group).and_modify(|table| table.indexed = revision);
        Ok(())
    }

    fn enter_pack(&self, group: GroupId, pack: u64, values: &[(Key, Entry)]) -> Result<()> {
        for step in values.chunks(STEP) {
            self.database.admit()?;
            self.edit(&mut self.state.lock().index, |edit| {
                for (key, cold) in step {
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
        self.edit(&mut self.state.lock().index, |edit| {
            edit.pack_usage(group, pack).read = true;
            Ok(())
        })
    }

    /// Leaves no entry that points at a pack that is `gone`, and only cold ones at those that are `missing`.
    fn forget_packs(&self, group: GroupId, gone: &[u64], missing: &[u64]) -> Result<()> {
        let points_there = |entry: &Entry| {
            entry.packed.is_some_and(|it| gone.contains(&it.pack) || (missing.contains(&it.pack) && !entry.is_cold()))
        };
        let usage = self.state.lock().index.packs(group);
        let is_used = |(pack, usage): (&u64, &index::PackUsage)| {
            (gone.contains(pack) && usage.live_bytes > 0)
                || (missing.contains(pack) && usage.live_bytes > usage.cold_bytes)
        };
        let (mut more, mut after) = (usage.iter().any(is_used), None);
        while more {
            let values = self.view(|rows| index::list(rows, group, 0..=u8::MAX, after, STEP))?;
            (more, after) = (values.len() == STEP, values.last().map(|(key, _)| *key));
            self.edit(&mut self.state.lock().index, |edit| {
                for (key, _) in values.iter().filter(|(_, entry)| points_there(entry)) {
                    if let Some(old) = edit.get(key)?.filter(points_there) {
                        edit.replace(*key, Some(old), Some(Entry { packed: None, ..old }).filter(|it| !it.is_cold()));
                    }
                }
                Ok(())
            })?;
        }
        self.edit(&mut self.state.lock().index, |edit| {
            gone.iter().for_each(|pack| edit.forget_pack(group, *pack));
            Ok(())
        })
    }

    /// Their values are dropped, so if the store joins one again, it must read its packs again.
    fn forget_groups_left(&self) -> Result<()> {
        let (map, index) = (self.membership.map(), &mut self.state.lock().index);
        let left: Vec<_> =
            index.all_packs().filter(|((group, _), _)| map.involves(*group, self.id) == Some(false)).collect();
        self.edit(index, |edit| {
            left.into_iter().for_each(|((group, pack), _)| edit.forget_pack(group, pack));
            Ok(())
        })
    }
}
