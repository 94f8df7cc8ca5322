//! What the leader asks of a store for the archive: new packs, and what it knows of old ones.

use std::collections::HashSet;
use std::sync::Arc;

use blobweave_core::id::GroupId;
use blobweave_proto::v1::{PackUse, SweepPart, VouchPart};
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use bytes::Bytes;
use futures::{Stream, TryStreamExt};

use crate::archive::pack;
use crate::store::record::Key;
use crate::store::service::malformed;
use crate::store::write::{Checked, Value};
use crate::store::{Store, index};

const STEP: usize = 4096;
/// A provider asks for smaller packs when more than one part in this many of it is not in the archive.
const UNPACKED_SHARE: u64 = 8;
const MISSING_NAMED: usize = 1 << 20;

impl Store {
    /// The groups that should get a pack now, and not only at the next recovery point.
    pub(in crate::store) fn groups_to_pack(&self, capacity_bytes: u64) -> Vec<u32> {
        if self.setting().is_ok_and(|setting| setting.archives.own.is_none()) {
            return Vec::new();
        }
        let mut groups = Vec::from_iter(self.state.lock().index.groups());
        groups.sort_by_key(|(_, tally)| std::cmp::Reverse(tally.unpacked_bytes));
        let mut left: u64 = groups.iter().map(|(_, tally)| tally.unpacked_bytes).sum();
        let allowed = if left > capacity_bytes / UNPACKED_SHARE { capacity_bytes / UNPACKED_SHARE / 4 } else { left };
        groups.retain(|(_, tally)| {
            let is_due = tally.unpacked_bytes >= pack::BYTES || left > allowed;
            left -= tally.unpacked_bytes;
            is_due
        });
        groups.into_iter().map(|(group, _)| group.0).collect()
    }

    pub(in crate::store) async fn write_pack(
        self: &Arc<Self>,
        request: proto::WritePackRequest,
    ) -> Result<proto::WritePackReply> {
        let group = GroupId(request.group);
        let after = (!request.after.is_empty()).then(|| Key::decode(&request.after)).transpose().map_err(malformed)?;
        if after.is_none() {
            self.flush_buffer().await;
        }
        self.catch_up(group).await?;
        let _memory = self.cold.packs_in_memory.acquire().await;
        let (values, next) = self.blocking(move |store| store.gather(group, after)).await?;
        let pack = self.upload(group, request.pack, values).await?;
        Ok(proto::WritePackReply { pack, next: next.map(|key| key.encode().into()).unwrap_or_default() })
    }

    /// The next values that are in no pack, and where to go on if there may be more.
    fn gather(&self, group: GroupId, mut after: Option<Key>) -> Result<(Vec<Checked>, Option<Key>)> {
        let (mut values, mut bytes) = (Vec::new(), 0);
        let buckets = self.state.lock().index.unpacked_buckets(group);
        for bucket in buckets {
            loop {
                let listed = self.view(|rows| index::list(rows, group, bucket..=bucket, after, STEP))?;
                for (key, entry) in &listed {
                    after = Some(*key);
                    if entry.packed.is_none() {
                        values.extend(self.read_sound(key, entry)?);
                        bytes += u64::from(entry.stored_bytes);
                    }
                    if bytes >= pack::BYTES || values.len() == pack::VALUES {
                        return Ok((values, after));
                    }
                }
                if listed.len() < STEP {
                    break;
                }
            }
        }
        Ok((values, None))
    }

    /// It follows a value that compaction moves. One that is damaged is dropped, and left to another member.
    fn read_sound(&self, key: &Key, entry: &index::Entry) -> Result<Option<Checked>> {
        let page = match self.read(key, Some(*entry), crate::store::read::Part::Page) {
            Err(error) if matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::Busy) => return Ok(None),
            other => other?,
        };
        let value = Value { key: *key, page, stamp: 0, reserved: entry.reserved };
        Ok(Some(Checked { value, raw_bytes: entry.raw_bytes, moved_from: None, is_hot: false }))
    }

    pub(in crate::store) async fn vouch(
        self: &Arc<Self>,
        parts: impl Stream<Item = Result<VouchPart>>,
    ) -> Result<proto::VouchReply> {
        let as_sweep = |VouchPart { store, group, marks, salt, last }: VouchPart| SweepPart {
            store,
            group,
            horizon: 0,
            marks,
            salt,
            last,
        };
        let (sweep, _memory) = self.receive_marks(parts.map_ok(as_sweep)).await?;
        self.catch_up(sweep.group).await?;
        self.blocking(move |store| {
            let (mut missing, mut after) = (HashSet::<u64>::from_iter(sweep.marks), None);
            loop {
                let listed = store.view(|rows| index::list(rows, sweep.group, 0..=u8::MAX, after, STEP))?;
                for (key, _) in listed.iter().filter(|(_, entry)| store.cold.is_archived(sweep.group, entry)) {
                    missing.remove(&key.name.fingerprint(key.tenant, sweep.salt));
                }
                match listed.last() {
                    Some((last, _)) => after = Some(*last),
                    None => break,
                }
            }
            Ok(proto::VouchReply {
                count: missing.len() as u64,
                missing: missing.into_iter().take(MISSING_NAMED).collect(),
            })
        })
        .await
    }

    pub(in crate::store) async fn survey_packs(self: &Arc<Self>, group: GroupId) -> Result<proto::SurveyPacksReply> {
        self.fetch_table(group).await?;
        // Whatever began to read a pack before it was condemned has ended by now.
        let _turn = self.turn(group)?.lock_owned().await;
        let usage = self.blocking(move |store| Ok(store.state.lock().index.packs(group))).await?;
        let packs = self.cold.tables.lock().groups.get(&group).map(|table| table.packs.clone()).unwrap_or_default();
        let mut reply = proto::SurveyPacksReply::default();
        for (id, pack) in packs {
            let all = PackUse { live_bytes: pack.value_bytes, cold_bytes: pack.value_bytes, live: Bytes::new() };
            let usage = usage.get(&id).copied().unwrap_or_default();
            if !usage.read && !pack.missing {
                reply.packs.insert(id, all);
                continue;
            }
            let mut live = Vec::new();
            if pack.condemned && usage.live_bytes > 0 {
                let values = self.read_contents(group, &pack).await?;
                let relies = move |rows: &dyn crate::rows::Rows, key: &Key| {
                    Ok(u8::from(index::get(rows, key)?.and_then(|it| it.packed).is_some_and(|it| it.pack == id)))
                };
                let look =
                    move |store: &Self| store.view(|rows| values.iter().map(|(key, _)| relies(rows, key)).collect());
                live = self.blocking(look).await?;
            }
            reply
                .packs
                .insert(id, PackUse { live_bytes: usage.live_bytes, cold_bytes: usage.cold_bytes, live: live.into() });
        }
        // After a power loss, the index must not rely on more than it has said.
        self.blocking(Self::sync_index).await.map(|()| reply)
    }

    pub(in crate::store) async fn repack(
        self: &Arc<Self>,
        request: proto::RepackRequest,
    ) -> Result<proto::WritePackReply> {
        let (group, mut kept) = (GroupId(request.group), Vec::new());
        let _memory = self.cold.packs_in_memory.acquire().await;
        for (id, live) in request.sources {
            let unknown = || Error::new(ErrorKind::Unavailable, format!("{} is not listed", pack::name(group, id)));
            let values = self.read_pack(group, &self.cold.pack(group, id).ok_or_else(unknown)?).await?;
            for (index, (key, entry, page)) in values.into_iter().enumerate() {
                if live.get(index) != Some(&0) {
                    // A copy, so that the rest of the old pack can be let go of.
                    let value = Value { key, page: Bytes::copy_from_slice(&page), stamp: 0, reserved: entry.reserved };
                    kept.push(Checked { value, raw_bytes: entry.raw_bytes, moved_from: None, is_hot: false });
                }
            }
        }
        Ok(proto::WritePackReply { pack: self.upload(group, request.pack, kept).await?, next: Bytes::new() })
    }
}
