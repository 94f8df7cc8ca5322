//! Golden bytes: the files of a version manager, as the first release lays them out.

use std::fs;

use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::{EntryPayload, RaftLogReader};

use super::*;
use crate::raft::databases::Databases;
use crate::raft::errors::FatalError;
use crate::raft::log::Log;
use crate::raft::types::{Command, Entry};

const SEGMENT_NAME: &str = "log-00000000000000000005";
/// Each line is one record: the format, the length, the checksum and the body.
const SEGMENT: &str = "01 06000000 41a1000a 0a0408021005
                       01 0b000000 dbf4f070 0a04080210061203616263
                       01 00000000 4df73098";
const VOTE_FILE: &str = "01 15000000 1e7dc53a 0a0d08021108070605040302011801120408011004";
const REACH_FILE: &str = "01 09000000 dc45b0b9 090700000000000000";
const DATABASE_FILE_AT_GENERATION_0: &str = "01 00000000 3d0f4bf6";
const DATABASE_FILE_AT_GENERATION_1: &str = "01 02000000 5575f39b 0801";

const VOTE: proto::Vote = proto::Vote { term: 2, member: 0x0102_0304_0506_0708, committed: true };
const LAST_PURGED: proto::LogId = proto::LogId { term: 1, index: 4 };

fn from_hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

fn entries() -> [Entry; 2] {
    let log_id = |index| proto::LogId { term: 2, index }.into_raft();
    [
        Entry { log_id: log_id(5), payload: EntryPayload::Blank },
        Entry { log_id: log_id(6), payload: EntryPayload::Normal(Command("abc".into())) },
    ]
}

fn read(directory: &Directory, name: &str) -> Vec<u8> {
    fs::read(directory.temp.path().join(name)).unwrap()
}

#[tokio::test]
async fn the_log_is_written_as_released() {
    let directory = Directory::new();
    let mut log = Log::open(directory.dir.disk.clone(), SMALL_LIMITS, FatalError::default()).unwrap();
    log.save_vote(&VOTE.into_raft()).await.unwrap();
    log.purge(LAST_PURGED.into_raft()).await.unwrap();
    log.blocking_append(entries()).await.unwrap();
    log.close().await.unwrap();

    assert_eq!(read(&directory, "vote"), from_hex(VOTE_FILE));
    assert_eq!(read(&directory, "reach"), from_hex(REACH_FILE));
    let segment = read(&directory, SEGMENT_NAME);
    let (records, preallocated) = segment.split_at(from_hex(SEGMENT).len());
    assert_eq!(records, from_hex(SEGMENT));
    assert!(preallocated.iter().all(|byte| *byte == 0));
}

#[tokio::test]
async fn a_released_log_is_read() {
    let directory = Directory::new();
    for (name, contents) in [("vote", VOTE_FILE), ("reach", REACH_FILE), (SEGMENT_NAME, SEGMENT)] {
        fs::write(directory.temp.path().join(name), from_hex(contents)).unwrap();
    }

    let mut log = Log::open(directory.dir.disk.clone(), SMALL_LIMITS, FatalError::default()).unwrap();
    assert_eq!(log.read_vote().await.unwrap(), Some(VOTE.into_raft()));
    assert_eq!(log.last_purged(), Some(LAST_PURGED.into_raft()));
    let found: Vec<proto::Entry> = log.try_get_log_entries(..).await.unwrap().iter().map(Into::into).collect();
    assert_eq!(found, entries().each_ref().map(proto::Entry::from));
}

#[test]
fn the_active_generation_is_recorded_as_released() {
    let directory = Directory::new();
    let databases = Databases::open(directory.dir.disk.clone()).unwrap();
    assert_eq!(read(&directory, "database"), from_hex(DATABASE_FILE_AT_GENERATION_0));
    databases.activate(databases.create_generation().unwrap()).unwrap();
    assert_eq!(read(&directory, "database"), from_hex(DATABASE_FILE_AT_GENERATION_1));
}
