//! Fuzz tests of what the engine reads from its disk: segments, index rows and the epoch file.

use std::fs;
use std::sync::Arc;

use blobweave_core::format::{EPOCH_FILE, checksum};
use blobweave_core::id::{GroupId, StoreId, TenantId, ValueName};
use blobweave_core::page::{self, Compression};
use blobweave_proto::{ErrorKind, Result};

use super::index::{Edit, Entry, Index, IndexDatabase, rows};
use super::record::{HEADER_BYTES, Header, Position, SegmentId, record_bytes};
use super::stamps::{self, Stamps};
use super::{Engine, Key, Lookup, Options, Part, ReadRequest, segments};
use crate::data_dir::{DataDir, Role};
use crate::disk::{Database, LocalDisk};
use crate::fuzz::{Mutator, cases, scratch};

const OPTIONS: Options = Options { capacity_bytes: None, buffer_bytes: 1 << 20, evicts: false };

/// A record that was put in a segment, and may have been damaged on the way.
struct Written {
    key: Key,
    raw_bytes: usize,
    /// The record's bytes, if the engine must find them.
    intact: Option<Vec<u8>>,
    /// Where the record ends by its header, or 0 if the header is not valid.
    claimed_end: u64,
}

fn key(mutator: &mut Mutator) -> Key {
    Key { group: GroupId(7), name: ValueName::of_content(&mutator.noise(8)), tenant: TenantId([3; 16]) }
}

/// Changes a record's header and makes its checksum right again.
fn forge(mutator: &mut Mutator, header: &mut [u8], store: StoreId, position: Position) {
    let (fields, sum) = header.split_at_mut(HEADER_BYTES - 4);
    let forged = mutator.bytes(fields);
    for (byte, forged) in fields.iter_mut().zip(forged) {
        *byte = forged;
    }
    let context = [store.0, position.segment.0, position.offset].map(u64::to_le_bytes);
    sum.copy_from_slice(&checksum(&[context.as_flattened(), fields]).to_le_bytes());
}

#[tokio::test]
async fn a_store_on_a_damaged_segment_serves_every_whole_record_and_no_other_bytes() {
    for mut mutator in cases(150) {
        let path = scratch();
        let dir = DataDir::open(path.path(), Role::Provider).unwrap();
        let id = StoreId(dir.id);
        let mut segment = Vec::new();
        let mut records = Vec::<Written>::new();
        for _ in 0..12 {
            let key = key(&mut mutator);
            let raw_bytes = mutator.pick(&[1, 100, 20_000]);
            let page = page::encode(&key.name, &mutator.noise(raw_bytes), Compression::None);
            let position = Position { segment: SegmentId::FIRST, offset: segment.len() as u64 };
            let header = Header { key, stored_bytes: page.len() as u32, reserved: false };
            let mut record = [&header.encode(id, position)[..], &page].concat();
            let valid = record.clone();
            match mutator.below(8) {
                0 => record = mutator.bytes(&record),
                1 => drop(record.splice(HEADER_BYTES.., mutator.bytes(&valid[HEADER_BYTES..]))),
                2 => forge(&mut mutator, &mut record[..HEADER_BYTES], id, position),
                _ => {}
            }
            // A header that passes its checksum is believed, and so it hides whatever it claims to cover.
            let claims = Header::decode(&record, id, position).ok().flatten();
            let claimed_end = claims.map_or(0, |header| position.offset + record_bytes(header.stored_bytes));
            let hidden = records.iter().any(|earlier| earlier.claimed_end > position.offset);
            records.push(Written {
                key,
                raw_bytes,
                intact: (record == valid && !hidden).then_some(valid),
                claimed_end,
            });
            segment.extend(record);
        }
        fs::write(path.path().join(segments::file_name(SegmentId::FIRST)), segment).unwrap();
        let engine = match Engine::open(dir, OPTIONS) {
            Ok(engine) => Arc::new(engine),
            Err(error) => {
                assert!(error.to_string().contains("format"), "{error:#}");
                continue;
            }
        };
        for Written { key, raw_bytes, intact, .. } in records {
            let read = match engine.get(vec![ReadRequest { key, part: Part::Page }]).await.unwrap().remove(0) {
                Lookup::Found(page) => Some(page),
                _ => None,
            };
            assert!(read.iter().all(|page| page::verify(&key.name, page).unwrap().raw_length as usize == raw_bytes));
            assert!(intact.is_none_or(|record| read.as_deref() == Some(&record[HEADER_BYTES..])));
        }
    }
}

fn damage_a_row(mutator: &mut Mutator, database: &Arc<IndexDatabase>) {
    let all = || database.snapshot().scan(&[0], &[0xff]).collect::<Result<Vec<_>>>().unwrap();
    database.write(all().into_iter().map(|(key, _)| (key, None)).collect()).unwrap();
    let position = Position { segment: SegmentId(mutator.number()), offset: mutator.number() };
    let entry =
        Entry { position, packed: None, stamp: mutator.number(), stored_bytes: 9, raw_bytes: 5, reserved: true };
    let keys = [(); 3].map(|()| key(mutator));
    let enter = |edit: &mut Edit<'_>| {
        for key in keys {
            edit.replace(key, None, Some(entry));
        }
        Ok(())
    };
    Index::load(database.clone()).unwrap().edit(enter).unwrap();
    let (key, row) = mutator.pick(&all());
    let key = if mutator.one_in(4) { [&key[..1], &mutator.bytes(&key[1..])].concat().into() } else { key };
    database.write([(key, Some(mutator.bytes(&row).into()))].into()).unwrap();

    let snapshot = database.snapshot();
    assert!(keys.iter().filter(|key| rows::get(&*snapshot, key).ok() == Some(Some(entry))).count() >= 2);
    let listed = rows::list(&*snapshot, GroupId(7), 0..=255, None, 10).map(|listed| assert!(listed.len() >= 3));
    let loaded = Index::load(database.clone()).map(|index| assert!(index.groups().contains_key(&GroupId(7))));
    for error in [listed, loaded].into_iter().filter_map(Result::err) {
        assert!(matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::NewerFormat), "{error:#}");
    }
}

#[test]
fn an_index_row_is_read_or_refused_and_spoils_no_other() {
    for mut mutator in cases(30) {
        let path = scratch();
        let database = IndexDatabase::open(&DataDir::open(path.path(), Role::Provider).unwrap().disk, "index").unwrap();
        for _ in 0..60 {
            damage_a_row(&mut mutator, &database);
        }
    }
}

#[test]
fn a_damaged_epoch_file_counts_as_lost_and_never_as_another_epoch() {
    let path = scratch();
    let disk = Arc::new(LocalDisk::open(path.path()).unwrap());
    let sealed = |fields: &[u8]| [fields, &checksum(&[fields]).to_le_bytes()].concat();
    let floor = |bytes: &[u8]| {
        fs::write(path.path().join(stamps::FILE), bytes).unwrap();
        Stamps::open(disk.clone(), false).map(|stamps| stamps.floor()).map_err(|error| error.kind())
    };
    assert_eq!(floor(&[0xff; 8]), Ok(None));
    for mut mutator in cases(3000) {
        let epoch = mutator.number();
        let fields = [&[EPOCH_FILE.version][..], &epoch.to_le_bytes()].concat();
        let damaged = mutator.bytes(&sealed(&fields));
        assert_eq!(floor(&damaged), Ok((damaged == sealed(&fields)).then_some(epoch)));
        let forged = mutator.bytes(&fields);
        let expected = match forged.split_first().filter(|_| forged.len() >= fields.len()) {
            Some((&version, rest)) if version == EPOCH_FILE.version => {
                Ok(rest.first_chunk().copied().map(u64::from_le_bytes))
            }
            Some((1.., _)) => Err(ErrorKind::NewerFormat),
            _ => Ok(None),
        };
        assert_eq!(floor(&sealed(&forged)), expected);
    }
}
