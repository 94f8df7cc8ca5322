//! Recovery at a start, and damage on the disk.

use std::fs;

use tempfile::tempdir;

use super::*;
use crate::rows::Changes;
use crate::store::engine::testing::{EPOCH_FILE, INDEX, segment_file_name};
use crate::store::engine::{Lookup, record_bytes};
use crate::store::tasks::compact::{Effort, compact};

const SMALL_STORE: Option<u64> = Some(4 << 20);

/// Puts `after` in a store that has `before`, and then takes the index back to before, as a power loss might.
async fn lose_index_writes(path: &Path, before: &[Value], after: &[Value]) {
    let store = open(path, None);
    store.engine.put(before.into()).await.unwrap();
    let rows =
        || store.engine.index_database().snapshot().scan(&[0], &[u8::MAX]).map(Result::unwrap).collect::<Vec<_>>();
    let old = rows();
    store.engine.put(after.into()).await.unwrap();
    let removals = rows().into_iter().map(|(key, _)| (key, None));
    let mut changes = Changes::from_iter(removals);
    changes.extend(old.into_iter().map(|(key, row)| (key, Some(row))));
    store.engine.index_database().write(changes).unwrap();
}

#[tokio::test]
async fn a_start_replays_unindexed_records_and_cuts_a_torn_tail() {
    let values = values(0..5, 3000);
    let record = record_bytes(values[0].page.len() as u32);
    // Torn within the last page, within its header, and with the file's length ahead of its contents.
    for (cut, length) in [(1, None), (record - 10, None), (100, Some(6 * record))] {
        let dir = tempdir().unwrap();
        lose_index_writes(dir.path(), &values[..2], &values[2..]).await;
        let file = fs::File::options().write(true).open(dir.path().join(segment_file_name(SegmentId(1)))).unwrap();
        file.set_len(5 * record - cut).unwrap();
        file.set_len(length.unwrap_or(5 * record - cut)).unwrap();
        let store = open(dir.path(), None);
        assert_eq!(present(&store, &values), [true, true, true, true, false]);
        // A record that is complete might have been acknowledged, so it stays. Neither kind counts as damage.
        assert_eq!(stored_bytes(&store), if length.is_some() { 5 * record } else { 4 * record });
        assert_eq!((store.engine.damaged_values(), store.engine.damaged_by_group().len()), (0, 0));
        store.engine.put(values.clone()).await.unwrap();
        assert_reads(&store, &values).await;
    }
}

#[tokio::test]
async fn small_writes_overwrite_zeros_which_a_large_write_a_seal_and_a_start_cut_off() {
    for ending in ["large write", "seal", "start", "start without the index"] {
        let dir = tempdir().unwrap();
        let mut store = open(dir.path(), None);
        let mut written = values(0..100, 4096);
        let mut lengths = Vec::new();
        for value in &written {
            store.engine.put(vec![value.clone()]).await.unwrap();
            lengths.push(store.engine.segment_path(SegmentId(1)).metadata().unwrap().len());
        }
        lengths.dedup();
        assert!(lengths.len() < 20 && lengths[lengths.len() - 1] > store.engine.stored_bytes(), "{lengths:?}");

        match ending {
            "large write" => {
                written.extend(values(100..101, 40_000));
                store.engine.put(written.clone()).await.unwrap();
            }
            "seal" => store.engine.seal_active_segment().unwrap(),
            _ => {
                drop(store);
                if ending != "start" {
                    fs::remove_dir_all(dir.path().join(INDEX)).unwrap();
                }
                store = open(dir.path(), None);
            }
        }
        let record_total: u64 = written.iter().map(|value| record_bytes(value.page.len() as u32)).sum();
        assert_eq!((stored_bytes(&store), store.engine.damaged_values()), (record_total, 0), "{ending}");
        assert_reads(&store, &written).await;
    }
}

#[tokio::test]
async fn a_lost_or_damaged_index_is_rebuilt() {
    let dir = tempdir().unwrap();
    let store = open(dir.path(), SMALL_STORE);
    let values = values(0..5000, 300);
    store.engine.put(values.clone()).await.unwrap();
    let summary = |store: &Store| (stored_bytes(store), store.engine.group_totals());
    let expected = summary(&store);
    let index = dir.path().join(INDEX);
    assert_eq!(store.engine.group_totals()[&GROUP].values, 5000);
    assert!(store.engine.segment_files().unwrap().len() > 5);
    drop(store);
    let overwrite = || {
        let files = fs::read_dir(&index).unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_file());
        for path in files {
            fs::write(path, "not a database").unwrap();
        }
    };
    let faults: [&dyn Fn(); 3] = [&|| (), &|| fs::remove_dir_all(&index).unwrap(), &overwrite];
    for fault in faults {
        fault();
        let store = open(dir.path(), SMALL_STORE);
        assert_eq!(summary(&store), expected);
        assert_reads(&store, &values).await;
    }
}

#[tokio::test]
async fn a_bad_row_stops_the_store_and_the_next_start_rebuilds() {
    let dir = tempdir().unwrap();
    let store = open(dir.path(), None);
    let values = values(0..1, 300);
    store.engine.put(values.clone()).await.unwrap();
    let (key, _) = store.engine.index_database().snapshot().scan(b"v", b"w").next().unwrap().unwrap();
    store.engine.index_database().write([(key, Some("\x01short".into()))].into()).unwrap();
    get(&store, vec![(values[0].key, Part::Page)]).await.unwrap_err();
    store.engine.check_running().unwrap_err();
    drop(store);
    assert_reads(&open(dir.path(), None), &values).await;
}

#[tokio::test]
async fn values_of_a_missing_segment_are_not_present() {
    let dir = tempdir().unwrap();
    let store = open(dir.path(), SMALL_STORE);
    let values = values(0..3, 200_000);
    store.engine.put(values.clone()).await.unwrap();
    fs::remove_file(store.engine.segment_path(SegmentId(2))).unwrap();
    drop(store);
    assert_eq!(present(&open(dir.path(), SMALL_STORE), &values), [true, false, true]);
}

#[tokio::test]
async fn a_flipped_bit_costs_one_value() {
    let dir = tempdir().unwrap();
    let store = open(dir.path(), None);
    let values = values(0..5, 100_000);
    store.engine.put(values.clone()).await.unwrap();
    flip_bit(&store, &values[0], 50_000);
    flip_bit(&store, &values[1], 9);
    flip_bit(&store, &values[2], -59);
    // A small read of a raw page does without the damaged table.
    let frames = get(&store, vec![(values[1].key, Part::Frames { offset: 0, length: 1 })]).await.unwrap().remove(0);
    let expected = Lookup::part_of(&values[1].page, Part::Frames { offset: 0, length: 1 });
    assert_eq!(frames.unwrap(), into_result(expected).unwrap());
    let wanted = vec![(values[0].key, Part::Frames { offset: 49_500, length: 1000 }), (values[1].key, Part::Page)];
    assert!(get(&store, wanted).await.unwrap().iter().all(Result::is_err));
    assert_eq!(present(&store, &values), [false, false, true, true, true]);
    store.engine.put(values[..1].into()).await.unwrap();
    drop(store);
    fs::remove_dir_all(dir.path().join(INDEX)).unwrap();
    let store = open(dir.path(), None);
    assert_eq!(present(&store, &values), [true, false, false, true, true]);
    assert_reads(&store, &values[..1]).await;
}

#[tokio::test]
async fn compaction_saves_a_value_whose_header_is_damaged_and_keeps_a_damaged_page_until_it_is_garbage() {
    let dir = tempdir().unwrap();
    let store = open(dir.path(), None);
    let values = values(0..4, 100_000);
    store.engine.put(values.clone()).await.unwrap();
    flip_bit(&store, &values[0], -20);
    flip_bit(&store, &values[2], 777);
    sweep(&store, 2, &values[..3]).await;
    compact(&store, Effort::Thorough).await.unwrap();
    assert_eq!(present(&store, &values), [true, true, false, false]);
    assert_eq!(store.engine.segment_files().unwrap(), [SegmentId(1), SegmentId(2)]);
    sweep(&store, 2, &values[..2]).await;
    compact(&store, Effort::Thorough).await.unwrap();
    assert_eq!(store.engine.segment_files().unwrap(), [SegmentId(2)]);
    assert_reads(&store, &values[..2]).await;
}

#[tokio::test]
async fn stamps_outlive_the_index() {
    let dir = tempdir().unwrap();
    let store = open(dir.path(), None);
    let values = values(0..2, 300);
    store.engine.put(values.clone()).await.unwrap();
    store.engine.touch(&[values[0].key], 6).unwrap();
    drop(store);
    fs::remove_dir_all(dir.path().join(INDEX)).unwrap();
    let store = open(dir.path(), None);
    // A heartbeat's epoch does not count as a stamp.
    store.engine.restore_stamp_floor(9).unwrap();
    assert_eq!(sweep(&store, 6, &[]).await, 0);
    assert_eq!(sweep(&store, 7, &values[..1]).await, 1);
    drop(store);

    fs::write(dir.path().join(EPOCH_FILE), "damaged").unwrap();
    let store = open(dir.path(), None);
    assert_eq!(sweep(&store, 100, &[]).await, 0);
    store.engine.restore_stamp_floor(9).unwrap();
    assert_eq!(sweep(&store, 9, &[]).await, 0);
    assert_eq!(sweep(&store, 10, &[]).await, 1);
}
