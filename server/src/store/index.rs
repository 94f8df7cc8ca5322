//! Where each value is, and running totals of them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use blobweave_core::format::{DecodeError, INDEX_ROW, Reader};
use blobweave_core::id::{Epoch, GroupId};
use blobweave_proto::Result;
use bytes::Bytes;

use super::backlog::Backlog;
use super::record::{KEY_BYTES, Key, Position, SegmentId, record_bytes};
use crate::disk::Database;
use crate::rows::{Changes, Rows};

const BUCKET: u8 = b'b';
const PACK: u8 = b'p';
const SEGMENT: u8 = b's';
const VALUE: u8 = b'v';

pub const BUCKETS: usize = 256;

/// A value that is durable.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    pub position: Position,
    pub packed: Option<Packed>,
    /// It may be lower than it counts as: see [`Stamps`](super::stamps::Stamps).
    pub stamp: Epoch,
    pub stored_bytes: u32,
    pub raw_bytes: u32,
    pub reserved: bool,
}

/// Where the archive has a value. Another store may have encoded it, to another length.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Packed {
    pub pack: u64,
    pub offset: u64,
    pub stored_bytes: u32,
}

impl Entry {
    pub fn is_cold(&self) -> bool {
        self.position == Position::COLD
    }

    /// What is left of it without its record.
    pub fn cooled(self) -> Option<Self> {
        self.packed.map(|packed| Self { position: Position::COLD, stored_bytes: packed.stored_bytes, ..self })
    }

    /// What it adds to the sums that it is part of: on the disk, of that not in the archive, and in the archive.
    fn bytes(&self) -> (u64, u64, u64) {
        let local = if self.is_cold() { 0 } else { record_bytes(self.stored_bytes) };
        self.packed.map_or((local, local, 0), |packed| (local, 0, packed.stored_bytes.into()))
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PackUsage {
    /// The pages that the index points at, and those of them that are cold.
    pub live_bytes: u64,
    pub cold_bytes: u64,
    /// All of its contents have been entered.
    pub read: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    /// How far into the segment the index has read.
    pub bytes: u64,
    /// How much of that is records that the index points at.
    pub live_bytes: u64,
}

impl Usage {
    pub fn dead_bytes(&self) -> u64 {
        self.bytes.saturating_sub(self.live_bytes)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally {
    pub values: u64,
    /// The wrapping sum of their [`Key::print`]s.
    pub digest: u64,
    /// Of their records.
    pub stored_bytes: u64,
    /// Of the records whose values the archive lacks.
    pub unpacked_bytes: u64,
}

/// The database `index`. Numbers in keys are big-endian, and those in rows little-endian.
///
/// ```text
/// 'v' key                  format:u8  segment:u64  offset:u64  stamp:u64  stored:u32  raw:u32  reserved:u8
///                          and if the archive has it:  pack:u64  offset:u64  stored:u32
/// 'p' group:u32 pack:u64   format:u8  live_bytes:u64  cold_bytes:u64  read:u64
/// 's' segment:u64          format:u8  bytes:u64  live_bytes:u64
/// 'b' group:u32 bucket:u8  format:u8  values:u64  digest:u64  stored_bytes:u64  packed_bytes:u64
/// ```
///
/// Totals change in the same write as the values that they count, so whatever a power loss leaves is consistent.
/// Only the totals are kept in memory.
pub struct Index {
    database: Arc<Backlog>,
    segments: BTreeMap<SegmentId, Usage>,
    buckets: BTreeMap<(GroupId, u8), Tally>,
    packs: BTreeMap<(GroupId, u64), PackUsage>,
}

impl Index {
    pub fn load(database: Arc<Backlog>) -> Result<Self> {
        let rows = database.snapshot();
        let mut index = Self { database, segments: BTreeMap::new(), buckets: BTreeMap::new(), packs: BTreeMap::new() };
        for row in rows.scan(&[BUCKET], &[SEGMENT + 1]) {
            let (key, row) = row?;
            let (mut key, mut row) = (Reader(&key), Reader(&row));
            row.format(INDEX_ROW)?;
            let (first, second) = (row.u64()?, row.u64()?);
            match key.u8()? {
                SEGMENT => {
                    index.segments.insert(u64::from_be_bytes(key.array()?), Usage { bytes: first, live_bytes: second });
                }
                PACK => {
                    let pack = (GroupId(u32::from_be_bytes(key.array()?)), u64::from_be_bytes(key.array()?));
                    index
                        .packs
                        .insert(pack, PackUsage { live_bytes: first, cold_bytes: second, read: row.u64()? != 0 });
                }
                _ => {
                    let (bucket, stored_bytes) = ((GroupId(u32::from_be_bytes(key.array()?)), key.u8()?), row.u64()?);
                    let unpacked_bytes = stored_bytes.saturating_sub(row.u64()?);
                    index.buckets.insert(bucket, Tally { values: first, digest: second, stored_bytes, unpacked_bytes });
                }
            }
        }
        Ok(index)
    }

    pub fn database(&self) -> &Arc<Backlog> {
        &self.database
    }

    pub fn segments(&self) -> &BTreeMap<SegmentId, Usage> {
        &self.segments
    }

    /// The groups that have values.
    pub fn groups(&self) -> BTreeMap<GroupId, Tally> {
        let mut groups = BTreeMap::<_, Tally>::new();
        for ((group, _), bucket) in &self.buckets {
            let total = groups.entry(*group).or_default();
            total.values = total.values.saturating_add(bucket.values);
            total.digest = total.digest.wrapping_add(bucket.digest);
            total.stored_bytes = total.stored_bytes.saturating_add(bucket.stored_bytes);
            total.unpacked_bytes = total.unpacked_bytes.saturating_add(bucket.unpacked_bytes);
        }
        groups
    }

    pub fn packs(&self, group: GroupId) -> BTreeMap<u64, PackUsage> {
        self.packs.range((group, 0)..=(group, u64::MAX)).map(|((_, pack), usage)| (*pack, *usage)).collect()
    }

    pub fn all_packs(&self) -> impl Iterator<Item = ((GroupId, u64), PackUsage)> {
        self.packs.iter().map(|(pack, usage)| (*pack, *usage))
    }

    /// Those that have values which the archive lacks.
    pub fn unpacked_buckets(&self, group: GroupId) -> Vec<u8> {
        let buckets = self.buckets.range((group, 0)..=(group, u8::MAX));
        buckets.filter(|(_, tally)| tally.unpacked_bytes > 0).map(|((_, bucket), _)| *bucket).collect()
    }

    pub fn bucket_digests(&self, group: GroupId) -> Vec<u64> {
        let mut digests = vec![0; BUCKETS];
        for ((_, bucket), tally) in self.buckets.range((group, 0)..=(group, u8::MAX)) {
            digests[usize::from(*bucket)] = tally.digest;
        }
        digests
    }

    /// Makes changes in one write, which is not synced. After an error the totals are wrong: load the index anew.
    pub fn edit<T>(&mut self, change: impl FnOnce(&mut Edit<'_>) -> Result<T>) -> Result<T> {
        let rows = self.database.snapshot();
        let mut edit = Edit {
            index: self,
            rows,
            entries: BTreeMap::new(),
            segments: BTreeSet::new(),
            buckets: BTreeSet::new(),
            packs: BTreeSet::new(),
        };
        let outcome = change(&mut edit)?;
        let changes = edit.into_changes();
        if !changes.is_empty() {
            self.database.write(changes)?;
        }
        Ok(outcome)
    }
}

pub struct Edit<'a> {
    index: &'a mut Index,
    rows: Arc<dyn Rows>,
    entries: BTreeMap<Key, Option<Entry>>,
    segments: BTreeSet<SegmentId>,
    buckets: BTreeSet<(GroupId, u8)>,
    packs: BTreeSet<(GroupId, u64)>,
}

impl Edit<'_> {
    pub fn get(&self, key: &Key) -> Result<Option<Entry>> {
        self.entries.get(key).map_or_else(|| get(&*self.rows, key), |changed| Ok(*changed))
    }

    /// Raises the stamp of a value, if it is present.
    pub fn stamp(&mut self, key: &Key, epoch: Epoch) -> Result<Option<Entry>> {
        let entry = self.get(key)?;
        if let Some(entry) = entry.filter(|entry| entry.stamp < epoch) {
            self.entries.insert(*key, Some(Entry { stamp: epoch, ..entry }));
        }
        Ok(entry)
    }

    /// `old` is what [`Edit::get`] gave.
    pub fn replace(&mut self, key: Key, old: Option<Entry>, new: Option<Entry>) {
        let (bucket, changes_tally) = ((key.group, key.bucket()), old.map(|it| it.bytes()) != new.map(|it| it.bytes()));
        let mut tally = self.index.buckets.get(&bucket).copied().unwrap_or_default();
        for (entry, adds) in [(old, false), (new, true)] {
            let Some(entry) = entry else { continue };
            let count =
                |sum: &mut u64, bytes| *sum = if adds { sum.saturating_add(bytes) } else { sum.saturating_sub(bytes) };
            let (local_bytes, unpacked_bytes, packed_bytes) = entry.bytes();
            if !entry.is_cold() {
                count(&mut self.usage(entry.position.segment).live_bytes, local_bytes);
            }
            if let Some(packed) = entry.packed.filter(|it| adds || self.index.packs.contains_key(&(key.group, it.pack)))
            {
                let usage = self.pack_usage(key.group, packed.pack);
                count(&mut usage.live_bytes, packed_bytes);
                count(&mut usage.cold_bytes, if entry.is_cold() { packed_bytes } else { 0 });
            }
            count(&mut tally.values, 1);
            count(&mut tally.stored_bytes, local_bytes);
            count(&mut tally.unpacked_bytes, unpacked_bytes);
            if old.is_some() != new.is_some() {
                let print = key.print();
                tally.digest = if adds { tally.digest.wrapping_add(print) } else { tally.digest.wrapping_sub(print) };
            }
        }
        if changes_tally {
            self.index.buckets.remove(&bucket);
            self.index.buckets.extend((tally.values > 0).then_some((bucket, tally)));
            self.buckets.insert(bucket);
        }
        self.entries.insert(key, new);
    }

    /// Records that the segment is durable and indexed up to here.
    pub fn advance(&mut self, segment: SegmentId, bytes: u64) {
        self.usage(segment).bytes = bytes;
    }

    pub fn forget_segment(&mut self, segment: SegmentId) -> Option<Usage> {
        self.segments.insert(segment);
        self.index.segments.remove(&segment)
    }

    pub fn pack_usage(&mut self, group: GroupId, pack: u64) -> &mut PackUsage {
        self.packs.insert((group, pack));
        self.index.packs.entry((group, pack)).or_default()
    }

    pub fn forget_pack(&mut self, group: GroupId, pack: u64) {
        self.packs.insert((group, pack));
        self.index.packs.remove(&(group, pack));
    }

    fn usage(&mut self, segment: SegmentId) -> &mut Usage {
        self.segments.insert(segment);
        self.index.segments.entry(segment).or_default()
    }

    fn into_changes(self) -> Changes {
        let row_of = |numbers: &[u64]| {
            join(INDEX_ROW.version, &[&numbers.iter().flat_map(|n| n.to_le_bytes()).collect::<Vec<_>>()])
        };
        let entries = self.entries.iter().map(|(key, entry)| (value_key(key), entry.as_ref().map(encode_entry)));
        let segments = self.segments.iter().map(|segment| {
            let row = self.index.segments.get(segment).map(|usage| row_of(&[usage.bytes, usage.live_bytes]));
            (join(SEGMENT, &[&segment.to_be_bytes()]), row)
        });
        let buckets = self.buckets.iter().map(|bucket| {
            let row = self.index.buckets.get(bucket).map(|tally| {
                let packed_bytes = tally.stored_bytes.saturating_sub(tally.unpacked_bytes);
                row_of(&[tally.values, tally.digest, tally.stored_bytes, packed_bytes])
            });
            (join(BUCKET, &[&bucket.0.0.to_be_bytes(), &[bucket.1]]), row)
        });
        let packs = self.packs.iter().map(|pack| {
            let row = self.index.packs.get(pack).map(|it| row_of(&[it.live_bytes, it.cold_bytes, it.read.into()]));
            (join(PACK, &[&pack.0.0.to_be_bytes(), &pack.1.to_be_bytes()]), row)
        });
        entries.chain(segments).chain(buckets).chain(packs).collect()
    }
}

pub fn get(rows: &dyn Rows, key: &Key) -> Result<Option<Entry>> {
    Ok(rows.get(&value_key(key))?.map(|row| decode_entry(&row)).transpose()?)
}

/// Up to `limit` values of a group's buckets, in order, that come after `after`.
pub fn list(
    rows: &dyn Rows,
    group: GroupId,
    buckets: RangeInclusive<u8>,
    after: Option<Key>,
    limit: usize,
) -> Result<Vec<(Key, Entry)>> {
    let first = join(VALUE, &[&group.0.to_be_bytes(), &[*buckets.start()]]);
    let to = join(VALUE, &[&group.0.to_be_bytes(), &[*buckets.end()], &[u8::MAX; KEY_BYTES]]);
    list_between(rows, first, &to, after, limit)
}

/// Up to `limit` values of any group, in order, that come after `after`.
pub fn list_all(rows: &dyn Rows, after: Option<Key>, limit: usize) -> Result<Vec<(Key, Entry)>> {
    list_between(rows, join(VALUE, &[]), &[VALUE + 1], after, limit)
}

fn list_between(
    rows: &dyn Rows,
    first: Bytes,
    to: &[u8],
    after: Option<Key>,
    limit: usize,
) -> Result<Vec<(Key, Entry)>> {
    let from = first.max(after.map(|key| join(VALUE, &[&key.encode(), &[0]])).unwrap_or_default());
    let decode = |(key, row): (Bytes, Bytes)| Ok((Key::decode(&key[1..])?, decode_entry(&row)?));
    rows.scan(&from, to).take(limit).map(|row| row.and_then(decode)).collect()
}

fn join(first: u8, parts: &[&[u8]]) -> Bytes {
    let mut bytes = Vec::with_capacity(1 + parts.iter().map(|part| part.len()).sum::<usize>());
    bytes.push(first);
    parts.iter().for_each(|part| bytes.extend_from_slice(part));
    bytes.into()
}

fn value_key(key: &Key) -> Bytes {
    join(VALUE, &[&key.encode()])
}

fn encode_entry(entry: &Entry) -> Bytes {
    let wide = [entry.position.segment, entry.position.offset, entry.stamp].map(u64::to_le_bytes);
    let narrow = [entry.stored_bytes, entry.raw_bytes].map(u32::to_le_bytes);
    let packed = entry.packed.map(|Packed { pack, offset, stored_bytes }| {
        [&pack.to_le_bytes()[..], &offset.to_le_bytes(), &stored_bytes.to_le_bytes()].concat()
    });
    join(
        INDEX_ROW.version,
        &[wide.as_flattened(), narrow.as_flattened(), &[entry.reserved.into()], &packed.unwrap_or_default()],
    )
}

fn decode_entry(row: &[u8]) -> Result<Entry, DecodeError> {
    let mut reader = Reader(row);
    reader.format(INDEX_ROW)?;
    Ok(Entry {
        position: Position { segment: reader.u64()?, offset: reader.u64()? },
        stamp: reader.u64()?,
        stored_bytes: reader.u32()?,
        raw_bytes: reader.u32()?,
        reserved: reader.u8()? != 0,
        packed: match reader.0 {
            [] => None,
            _ => Some(Packed { pack: reader.u64()?, offset: reader.u64()?, stored_bytes: reader.u32()? }),
        },
    })
}
