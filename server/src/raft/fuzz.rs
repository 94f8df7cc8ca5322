//! What a member reads from its disk and from the others: the log, the vote, entries and snapshots.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use blobweave_proto::{ErrorKind, Result};
use bytes::Bytes;
use openraft::RaftLogReader;
use openraft::raft::AppendEntriesRequest;

use super::log::{Limits, Log};
use super::proto::{self, entry::Payload};
use super::record::{self, Position};
use super::snapshot::{self, Cursor};
use super::types::{Fault, Types};
use crate::disk::{Disk, LocalDisk};
use crate::fuzz::{Mutator, cases, mutated, scratch};

const VOTE: proto::Vote = proto::Vote { term: 3, member: 1, committed: true };

fn entries(mutator: &mut Mutator) -> Vec<proto::Entry> {
    let entry = |index| {
        let members = proto::Members {
            addresses: vec!["manager:7400".into(); 4],
            voters: vec![proto::Voters { members: vec![1, 2, 3] }],
            all: vec![1, 2, 3, 4],
        };
        let command = Payload::Command(mutator.noise(20).into());
        let payload = mutator.pick(&[None, Some(command), Some(Payload::Members(members))]);
        proto::Entry { id: Some(proto::LogId { term: 1 + index / 3, index }), payload }
    };
    (0..6).map(entry).collect()
}

/// A log file in which every entry was acknowledged.
fn sealed(entries: &[proto::Entry]) -> Vec<u8> {
    let mut bytes = Vec::new();
    entries.iter().for_each(|entry| Position { file: 0, offset: bytes.len() as u64 }.put(&mut bytes, entry));
    Position { file: 0, offset: bytes.len() as u64 }.put(&mut bytes, &());
    bytes
}

fn promises() -> proto::Promises {
    proto::Promises { vote: Some(VOTE), ..Default::default() }
}

/// The vote and the entries that a member finds in these files, unless it refuses them.
async fn recover(path: &Path, vote: &[u8], log: &[u8]) -> Option<(Option<proto::Vote>, Vec<proto::Entry>)> {
    fs::write(path.join("vote"), vote).unwrap();
    fs::write(path.join(format!("log-{:020}", 0)), log).unwrap();
    let opened = Log::open(Arc::new(LocalDisk::open(path).unwrap()), Limits::default(), Fault::default());
    let mut log = opened
        .inspect_err(|error| assert!(matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::NewerFormat), "{error:#}"))
        .ok()?;
    let (vote, entries) = (log.read_vote().await.unwrap(), log.try_get_log_entries(..).await);
    log.close().await.unwrap();
    Some((vote.map(Into::into), entries.ok()?.iter().map(Into::into).collect()))
}

#[tokio::test]
async fn damage_never_changes_an_entry_or_the_vote_and_drops_entries_only_with_their_seal() {
    for mut mutator in cases(1500) {
        let (dir, entries) = (scratch(), entries(&mut mutator));
        let (vote, log) = (record::encode(&promises()), sealed(&entries));
        let damaged = if mutator.one_in(4) { (mutator.bytes(&vote), log.clone()) } else { (vote, mutator.bytes(&log)) };
        let Some((vote, found)) = recover(dir.path(), &damaged.0, &damaged.1).await else {
            continue;
        };
        assert!(vote == Some(VOTE) && entries.starts_with(&found));
        let seal = log.len() - record::HEADER_BYTES..log.len();
        assert!(found == entries || damaged.1.get(seal.clone()) != log.get(seal));
    }
}

#[tokio::test]
async fn forged_records_give_entries_that_are_in_their_places_or_an_error() {
    let mut recovered = 0;
    for mut mutator in cases(1500) {
        let (dir, mut entries, mut promises) = (scratch(), entries(&mut mutator), promises());
        match mutator.below(entries.len() + 2) {
            at if at < entries.len() => entries[at] = mutated!(mutator, entries[at].clone()),
            _ => promises.purged = Some(proto::LogId { term: 1, index: mutator.number() }),
        }
        let Some((_, found)) = recover(dir.path(), &record::encode(&promises), &sealed(&entries)).await else {
            continue;
        };
        let first = promises.purged.map_or(0, |purged| purged.index + 1);
        assert!(found.iter().enumerate().all(|(at, entry)| entry.id.unwrap().index - first == at as u64));
        recovered += found.len();
    }
    assert!(recovered > 0, "no forged record got past its checksum");
}

#[test]
fn entries_that_reach_raft_are_in_order_and_have_the_commands_that_were_sent() {
    let commands = |entries: &[proto::Entry]| -> Vec<u8> {
        let command = |entry: &proto::Entry| match &entry.payload {
            Some(Payload::Command(command)) => command.to_vec(),
            _ => Vec::new(),
        };
        entries.iter().flat_map(command).collect()
    };
    for mut mutator in cases(20_000) {
        let mut sent = entries(&mut mutator);
        let previous = sent.remove(0).id.map(proto::LogId::into_raft);
        let entries = sent.iter().map(|entry| entry.clone().into_raft().unwrap()).collect();
        let request = AppendEntriesRequest::<Types> {
            vote: VOTE.into_raft(),
            prev_log_id: previous,
            entries,
            leader_commit: previous,
        };
        let Ok(taken) = mutated!(mutator, proto::AppendRequest::new(None, &request)).into_raft() else {
            continue;
        };
        let taken = proto::AppendRequest::new(None, &taken);
        let ids: Vec<_> = taken.previous.into_iter().chain(taken.entries.iter().filter_map(|entry| entry.id)).collect();
        assert!(ids.is_sorted_by(|earlier, later| earlier.term <= later.term && earlier.index + 1 == later.index));
        assert!(taken.vote.is_some_and(|vote| vote.committed && ids.iter().all(|id| id.term <= vote.term)));
        assert_eq!(commands(&taken.entries), commands(&sent));
    }
}

#[test]
fn a_snapshot_part_gives_the_rows_that_were_sent_or_none() {
    for mut mutator in cases(10) {
        let dir = scratch();
        let database = LocalDisk::open(dir.path()).unwrap().database("rows").unwrap();
        for _ in 0..200 {
            let row = |key: u8| (Bytes::from(vec![key; 3]), Bytes::from(mutator.noise(12)));
            let sent: BTreeMap<Bytes, Bytes> = (1..5).map(row).collect();
            let taken = snapshot::write(&*database, mutated!(mutator, Cursor::start().read(&sent).unwrap().0)).is_ok();
            let found = database.snapshot().scan(&[0], &[0xff]).collect::<Result<BTreeMap<_, _>>>().unwrap();
            assert!(if taken { found == sent } else { found.is_empty() }, "{found:?}");
            database.write(found.into_keys().map(|key| (key, None)).collect()).unwrap();
        }
    }
}
