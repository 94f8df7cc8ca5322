//! Scrubs, and an index on a full disk.

use std::fs;
use std::sync::atomic::Ordering::SeqCst;

use tempfile::tempdir;

use super::faulty::open_faulty;
use super::*;
use crate::store::compact::Effort;
use crate::store::recover::INDEX;

#[tokio::test]
async fn a_scrub_sees_past_the_cache_and_mends_a_header() {
    let dir = tempdir().unwrap();
    let (store, values) = (open(dir.path(), None), values(0..600, 300));
    store.put(values.clone()).await.unwrap();
    assert_reads(&store, &values).await;
    flip(&store, &values[0], 100);
    flip(&store, &values[1], -20);
    let reply = store.scrub().await.unwrap();
    assert_eq!((reply.checked_values, reply.damaged_values), (600, 2));
    assert!(store.get(vec![(values[0].key, Part::Page)]).await.unwrap()[0].is_err());
    assert_eq!(store.scrub().await.unwrap().damaged_values, 0);
    drop(store);
    fs::remove_dir_all(dir.path().join(INDEX)).unwrap();
    assert_reads(&open(dir.path(), None), &values[1..]).await;
}

#[tokio::test]
async fn short_and_missing_segments_are_found_running_or_at_a_start() {
    for restart in [false, true] {
        let dir = tempdir().unwrap();
        let reopen = || open(dir.path(), Some(4 << 20));
        // Two to a segment. The last segment is still being written.
        let (mut store, values) = (reopen(), values(0..6, 100_000));
        store.put(values.clone()).await.unwrap();
        assert_reads(&store, &values).await;
        fs::File::options().write(true).open(segment_path(&store, 1)).unwrap().set_len(150_000).unwrap();
        fs::remove_file(segment_path(&store, 3)).unwrap();
        if restart {
            drop(store);
            store = reopen();
        } else {
            assert_eq!(store.scrub().await.unwrap().damaged_values, 3);
        }
        assert_eq!(store.scrubs.damaged.load(SeqCst), 3);
        assert_eq!(present(&store, &values), [true, false, true, true, false, false]);
        let values = [values, super::values(6..7, 100)].concat();
        store.put(values.iter().rev().cloned().collect()).await.unwrap();
        stored_bytes(&store);
        drop(store);
        assert_reads(&reopen(), &values).await;
    }
}

#[tokio::test]
async fn a_partial_read_drops_a_value_with_a_bad_frame() {
    let dir = tempdir().unwrap();
    let (store, values) = (open(dir.path(), None), values(0..1, MIB));
    store.put(values.clone()).await.unwrap();
    flip(&store, &values[0], 500_000);
    let read = async |offset| store.get(vec![(values[0].key, Part::Frames { offset, length: 100_000 })]).await.unwrap();
    assert!(read(0).await[0].is_ok());
    assert!(read(450_000).await[0].is_err());
    assert_eq!((present(&store, &values), store.scrubs.damaged.load(SeqCst)), (vec![false], 1));
}

#[tokio::test]
async fn the_background_scrub_goes_on_where_it_was() {
    let dir = tempdir().unwrap();
    let (store, mut values) = (open(dir.path(), None), values(0..200, 300));
    values.sort_by_key(|value| value.key);
    store.put(values.clone()).await.unwrap();
    store.record_scrub(Some(values[99].key)).unwrap();
    flip(&store, &values[99], 100);
    flip(&store, &values[100], 100);
    drop(store);
    let store = open(dir.path(), None);
    let background = tokio::spawn(store.clone().scrub_in_background(Duration::from_secs(2)));
    eventually("the first is found", || store.scrubs.damaged.load(SeqCst) > 0).await;
    assert_eq!(present(&store, &values[99..101]), [true, false]);
    eventually("progress is recorded", || store.scrubbed_to() != Some(values[99].key)).await;
    eventually("the next pass finds the other", || !present(&store, &values[99..100])[0]).await;
    background.abort();
}

#[tokio::test]
async fn index_changes_that_a_full_disk_held_back_can_be_lost_or_written_later() {
    for lose in [true, false] {
        let dir = tempdir().unwrap();
        let ((store, faults), values) = (open_faulty(dir.path()), values(0..10, 300));
        store.put(values.clone()).await.unwrap();
        faults.free_bytes.store(1, SeqCst);
        assert_eq!(sweep(&store, 2, &values[..5]).await, 5);
        store.compact(Effort::Thorough).await.unwrap();
        assert_reads(&store, &values[..5]).await;
        if !lose {
            faults.free_bytes.store(0, SeqCst);
            store.sync_index().unwrap();
        }
        drop(store);
        let store = open(dir.path(), None);
        assert_reads(&store, &values[..5]).await;
        assert_eq!(present(&store, &values[5..]), [false; 5]);
        assert_eq!(store.scrubs.damaged.load(SeqCst), if lose { 5 } else { 0 });
    }
}
