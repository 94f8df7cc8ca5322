//! The log and the databases, and their recovery from the files that a crash or a bad disk leaves.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{EntryPayload, RaftLogReader, StorageError};

use super::*;
use crate::raft::databases::Databases;
use crate::raft::errors::FatalError;
use crate::raft::log::{Limits, Log};
use crate::raft::record::{self, HEADER_BYTES};
use crate::raft::state_machine::StateMachine;
use crate::raft::types::{Command, Entry, LogId, Types};
use crate::rows::Rows;

struct Builder;

impl StoreBuilder<Types, Log, StateMachine, Directory> for Builder {
    async fn build(&self) -> Result<(Directory, Log, StateMachine), StorageError<Types>> {
        let directory = Directory::new();
        let limits = Limits { segment_bytes: 100, ..SMALL_LIMITS };
        let log = Log::open(directory.dir.disk.clone(), limits, FatalError::default()).unwrap();
        let databases = Databases::open(directory.dir.disk.clone()).unwrap();
        let state_machine = StateMachine::new(databases, apply_command, FatalError::default()).unwrap();
        Ok((directory, log, state_machine))
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn openrafts_storage_suite_passes() {
    Suite::test_all(Builder).await.unwrap();
}

fn id(term: u64, index: u64) -> LogId {
    proto::LogId { term, index }.into_raft()
}

fn entries(term: u64, indexes: Range<u64>) -> Vec<Entry> {
    let payload = |index: u64| EntryPayload::Normal(Command(vec![index as u8 + 1; 1000].into()));
    indexes.map(|index| Entry { log_id: id(term, index), payload: payload(index) }).collect()
}

fn encoded(entries: &[Entry]) -> Vec<proto::Entry> {
    entries.iter().map(Into::into).collect()
}

impl Directory {
    /// A directory with the entries 0 to 14, written three at a time, in segments that begin at 0, 6 and 12.
    async fn with_log() -> Self {
        let directory = Self::new();
        let mut log = directory.open_log().unwrap();
        log.save_vote(&proto::Vote { term: 2, member: 1, committed: true }.into_raft()).await.unwrap();
        for first in (0..15).step_by(3) {
            log.blocking_append(entries(1, first..first + 3)).await.unwrap();
        }
        log.close().await.unwrap();
        assert_eq!(directory.names("log-").len(), 3);
        directory
    }

    fn open_log(&self) -> Result<Log> {
        Log::open(self.dir.disk.clone(), SMALL_LIMITS, FatalError::default())
    }

    async fn recovered(&self) -> Vec<proto::Entry> {
        encoded(&self.open_log().unwrap().try_get_log_entries(..).await.unwrap())
    }

    /// Tears the high-water mark. A write that was never synced has not raised the mark, so it must not count here.
    fn tear_high_water_mark(&self) {
        fs::write(self.temp.path().join("reach"), [0; 18]).unwrap();
    }

    fn segment(&self, position: usize) -> PathBuf {
        self.temp.path().join(&self.names("log-")[position])
    }
}

/// A segment's records, without the zeros after them. The zeros cannot just be trimmed, because the last
/// record's checksum may end in zeros too.
fn records(path: &PathBuf) -> Vec<u8> {
    let mut bytes = fs::read(path).unwrap();
    let mut end = 0;
    while bytes.get(end).is_some_and(|format| *format != 0) {
        end += HEADER_BYTES + record::body_bytes(&bytes[end..]).unwrap();
    }
    bytes.truncate(end);
    bytes
}

#[tokio::test]
async fn a_torn_tail_is_cut_and_the_log_goes_on() {
    let directory = Directory::with_log().await;
    let path = directory.segment(2);
    let whole = records(&path);
    let entry_bytes = (whole.len() - HEADER_BYTES) / 3;
    for length in [5, entry_bytes - 1, entry_bytes, entry_bytes + 4, 3 * entry_bytes - 1, whole.len() - 1] {
        directory.tear_high_water_mark();
        fs::write(&path, &whole[..length]).unwrap();
        assert_eq!(directory.recovered().await, encoded(&entries(1, 0..12 + (length / entry_bytes) as u64)));
    }

    // The sectors of one write reach the disk in any order, so valid entries may follow the tear.
    let mut holed = whole[..3 * entry_bytes].to_vec();
    holed[entry_bytes + 100..entry_bytes + 612].fill(0);
    directory.tear_high_water_mark();
    fs::write(&path, holed).unwrap();
    let mut log = directory.open_log().unwrap();
    log.blocking_append(entries(2, 13..14)).await.unwrap();
    log.close().await.unwrap();
    assert_eq!(directory.recovered().await, encoded(&[entries(1, 0..13), entries(2, 13..14)].concat()));
}

#[tokio::test]
async fn a_flipped_bit_in_any_synced_entry_is_refused_and_nothing_is_cut() {
    let directory = Directory::with_log().await;
    for path in [directory.segment(0), directory.segment(2)] {
        let whole = records(&path);
        for at in (0..HEADER_BYTES).chain((HEADER_BYTES..whole.len() - HEADER_BYTES).step_by(97)) {
            let mut flipped = whole.clone();
            flipped[at] ^= 1 << (at % 8);
            fs::write(&path, &flipped).unwrap();
            let error = directory.open_log().err().unwrap();
            assert_eq!(error.kind(), ErrorKind::Corrupt);
            assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
            assert_eq!(fs::read(&path).unwrap(), flipped);
        }
        fs::write(&path, whole).unwrap();
    }
    assert_eq!(directory.recovered().await, encoded(&entries(1, 0..15)));
}

#[tokio::test]
async fn a_missing_file_is_refused() {
    let directory = Directory::with_log().await;
    for path in [directory.segment(0), directory.segment(1), directory.segment(2), directory.temp.path().join("vote")] {
        let contents = fs::read(&path).unwrap();
        fs::remove_file(&path).unwrap();
        assert!(directory.open_log().err().unwrap().to_string().contains("missing"));
        fs::write(&path, contents).unwrap();
    }
}

#[tokio::test]
async fn a_log_that_lost_synced_entries_at_its_end_is_refused() {
    let directory = Directory::with_log().await;
    let path = directory.segment(2);
    let whole = records(&path);
    for length in [0, (whole.len() - HEADER_BYTES) / 3, whole.len() - HEADER_BYTES - 1] {
        fs::write(&path, &whole[..length]).unwrap();
        let error = directory.open_log().err().unwrap();
        assert_eq!(error.kind(), ErrorKind::Corrupt);
        assert!(error.to_string().contains("to 14 are missing"), "{error}");
    }

    fs::write(&path, whole).unwrap();
    let mut log = directory.open_log().unwrap();
    log.truncate_after(Some(id(1, 4))).await.unwrap();
    log.close().await.unwrap();
    assert_eq!(directory.recovered().await, encoded(&entries(1, 0..5)));
}

#[tokio::test]
async fn a_record_of_a_newer_format_is_refused_by_name() {
    let directory = Directory::new();
    let checksum = blobweave_core::format::checksum(&[&[0; 16], &[9, 0, 0, 0, 0]]);
    directory.dir.disk.replace("vote", &[&[9, 0, 0, 0, 0][..], &checksum.to_le_bytes()].concat()).unwrap();
    let error = directory.open_log().err().unwrap();
    assert_eq!(error.kind(), ErrorKind::NewerFormat);
    assert!(error.to_string().contains("format 9"), "{error}");
}

#[tokio::test]
async fn truncation_and_an_interrupted_purge_survive_a_restart() {
    let directory = Directory::with_log().await;
    let oldest = directory.segment(0);
    let contents = fs::read(&oldest).unwrap();
    let mut log = directory.open_log().unwrap();
    log.truncate_after(Some(id(1, 9))).await.unwrap();
    log.blocking_append(entries(2, 10..12)).await.unwrap();
    log.purge(id(1, 7)).await.unwrap();
    log.close().await.unwrap();
    fs::write(&oldest, contents).unwrap();
    assert_eq!(directory.recovered().await, encoded(&[entries(1, 8..10), entries(2, 10..12)].concat()));
    assert!(!oldest.exists());
}

#[tokio::test]
async fn after_a_failed_write_the_log_takes_no_more() {
    let directory = Directory::new();
    let fatal = FatalError::default();
    let mut log = Log::open(directory.dir.disk.clone(), SMALL_LIMITS, fatal.clone()).unwrap();
    let obstacle = directory.temp.path().join(format!("log-{:020}", 0));
    fs::create_dir(&obstacle).unwrap();
    assert!(log.blocking_append(entries(1, 0..1)).await.is_err());
    fatal.raised().await;
    fs::remove_dir(&obstacle).unwrap();
    assert!(log.truncate_after(None).await.is_err());
    assert!(directory.names("log-").is_empty());
}

#[tokio::test]
async fn a_snapshot_counts_only_once_it_is_activated() {
    let directory = Directory::new();
    for (activate, remaining) in [(false, "rows-0"), (true, "rows-1")] {
        let databases = Databases::open(directory.dir.disk.clone()).unwrap();
        let received = databases.create_generation().unwrap();
        received.database.write([("key".into(), Some("value".into()))].into()).unwrap();
        if activate {
            databases.activate(received.clone()).unwrap();
        }
        drop((received, databases));
        let databases = Databases::open(directory.dir.disk.clone()).unwrap();
        assert_eq!(databases.view().unwrap().get(b"key").unwrap().is_some(), activate);
        assert_eq!(directory.names("rows-"), [remaining]);
    }
}
