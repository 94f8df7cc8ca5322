//! The released bytes of the engine's records. A change that fails one of these tests needs a new format version.

use std::collections::BTreeMap;
use std::fs;

use blobweave_core::id::StoreId;
use bytes::Bytes;
use tempfile::tempdir;

use super::index::rows::{self, TotalRow};
use super::index::{Entry, GroupBucket, GroupPack, PackId, PackLocation, PackUsage, SegmentUsage, Totals};
use super::key::Key;
use super::record::{Header, Position, SegmentId};
use super::{recover, segments, stamps};
use crate::disk::LocalDisk;
use crate::store::tests::golden::{KEY, KEY_HEX, from_hex};

const POSITION: Position = Position { segment: SegmentId(5), offset: 0x600 };

/// A snapshot with just this row, after checking that it has the released bytes.
fn checked_row(key: Bytes, row: Bytes, released_key: &[&str], released_row: &[&str]) -> BTreeMap<Bytes, Bytes> {
    assert_eq!(key, from_hex(released_key));
    assert_eq!(row, from_hex(released_row));
    BTreeMap::from([(key, row)])
}

fn only_total(snapshot: &BTreeMap<Bytes, Bytes>) -> TotalRow {
    rows::scan_totals(snapshot).next().unwrap().unwrap()
}

#[test]
fn a_key_has_the_released_bytes() {
    let released = from_hex(&[KEY_HEX]);
    assert_eq!(KEY.encode(), released);
    assert_eq!(Key::decode(&released), Ok(KEY));
    assert!(Key::decode(&released[1..]).is_err());
    assert!(Key::decode(&from_hex(&[KEY_HEX, "00"])).is_err());
}

#[test]
fn a_record_header_has_the_released_bytes() {
    let store = StoreId(0x1122_3344_5566_7788);
    let header = Header { key: KEY, stored_bytes: 0x1234, reserved: true };
    let released = from_hex(&["42575652 01 01 34120000", KEY_HEX, "63b7b580"]);
    assert_eq!(header.encode(store, POSITION)[..], released);
    assert_eq!(Header::decode(&released, store, POSITION), Ok(Some(header)));
    assert_eq!(Header::decode(&released, store, Position { offset: 0, ..POSITION }), Ok(None));
    assert_eq!(segments::file_name(POSITION.segment), "segment-0000000000000005");
}

#[test]
fn the_row_of_a_value_has_the_released_bytes() {
    let released = "01 0500000000000000 0006000000000000 0907000000000000 34120000 78560000 01";
    let location = PackLocation { pack: PackId(0x0a_0000_000b), offset: 0x0c0d, stored_bytes: 0x0e0f };
    for (packed, released_location) in [(None, ""), (Some(location), "0b0000000a000000 0d0c000000000000 0f0e0000")] {
        let entry = Entry {
            position: POSITION,
            packed,
            stamp: 0x0709,
            stored_bytes: 0x1234,
            raw_bytes: 0x5678,
            reserved: true,
        };
        let snapshot = checked_row(
            rows::value_key(&KEY),
            rows::value_row(&entry),
            &["76", KEY_HEX],
            &[released, released_location],
        );
        assert_eq!(rows::get(&snapshot, &KEY).unwrap(), Some(entry));
    }
}

#[test]
fn the_row_of_a_segment_has_the_released_bytes() {
    let id = POSITION.segment;
    let usage = SegmentUsage { bytes: 0x0102, live_bytes: 0x03 };
    let released = "01 0201000000000000 0300000000000000";
    let snapshot = checked_row(rows::segment_key(id), rows::segment_row(&usage), &["73 0000000000000005"], &[released]);
    assert_eq!(only_total(&snapshot), TotalRow::Segment(id, usage));
}

#[test]
fn the_row_of_a_bucket_has_the_released_bytes() {
    let id = GroupBucket { group: KEY.group, bucket: 0xab };
    let totals = Totals { values: 2, digest: 0x0807_0605_0403_0201, stored_bytes: 0x0500, unpacked_bytes: 0x0100 };
    let released = "01 0200000000000000 0102030405060708 0005000000000000 0004000000000000";
    let snapshot = checked_row(rows::bucket_key(id), rows::bucket_row(&totals), &["62 01020304 ab"], &[released]);
    assert_eq!(only_total(&snapshot), TotalRow::Bucket(id, totals));
}

#[test]
fn the_row_of_a_pack_has_the_released_bytes() {
    let id = GroupPack { group: KEY.group, pack: PackId(0x0a_0000_000b) };
    let usage = PackUsage { live_bytes: 0x0102, cold_bytes: 0x03, is_indexed: true };
    let released = "01 0201000000000000 0300000000000000 0100000000000000";
    let snapshot =
        checked_row(rows::pack_key(id), rows::pack_row(&usage), &["70 01020304 0000000a0000000b"], &[released]);
    assert_eq!(only_total(&snapshot), TotalRow::Pack(id, usage));
}

#[test]
fn the_epoch_file_has_the_released_bytes() {
    let released = from_hex(&["01 0907000000000000 9f773959"]);
    assert_eq!(stamps::encode(0x0709), released);
    assert_eq!(stamps::decode(&released), Ok(0x0709));
}

#[test]
fn the_rebuild_marker_has_the_released_bytes() {
    let dir = tempdir().unwrap();
    recover::request_rebuild(&LocalDisk::open(dir.path()).unwrap()).unwrap();
    assert_eq!(fs::read(dir.path().join("index.condemned")).unwrap(), [1]);
}
