//! Fuzz tests for what a member reads from its disk and from the other members: the log, the vote, appends and
//! snapshots.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use blobweave_proto::{ErrorKind, Result};
use bytes::Bytes;
use openraft::RaftLogReader;
use openraft::raft::AppendEntriesRequest;

use super::errors::FatalError;
use super::log::{Limits, Log};
use super::proto::{self, entry::Payload};
use super::record::{self, Position};
use super::snapshot::{self, Cursor};
use super::types::Types;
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

/// A segment that ends in a seal, so that every entry in it counts as acknowledged.
fn sealed(entries: &[proto::Entry]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for entry in entries {
        Position { segment: 0, offset: bytes.len() as u64 }.write(&mut bytes, entry);
    }
    Position { segment: 0, offset: bytes.len() as u64 }.write(&mut bytes, &());
    bytes
}

fn hard_state() -> proto::Promises {
    proto::Promises { vote: Some(VOTE), ..Default::default() }
}

struct Recovered {
    vote: Option<proto::Vote>,
    entries: Vec<proto::Entry>,
}

/// What a member finds in these two files, or `None` if it refuses them.
async fn recover(path: &Path, vote_file: &[u8], segment: &[u8]) -> Option<Recovered> {
    fs::write(path.join("vote"), vote_file).unwrap();
    fs::write(path.join(format!("log-{:020}", 0)), segment).unwrap();
    let mut log = match Log::open(Arc::new(LocalDisk::open(path).unwrap()), Limits::default(), FatalError::default()) {
        Ok(log) => log,
        Err(error) => {
            assert!(matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::NewerFormat), "{error:#}");
            return None;
        }
    };
    let vote = log.read_vote().await.unwrap();
    let entries = log.try_get_log_entries(..).await;
    log.close().await.unwrap();
    Some(Recovered { vote: vote.map(Into::into), entries: entries.ok()?.iter().map(Into::into).collect() })
}

#[tokio::test]
async fn damage_never_changes_an_entry_or_the_vote_and_drops_entries_only_with_their_seal() {
    for mut mutator in cases(1500) {
        let dir = scratch();
        let entries = entries(&mut mutator);
        let intact = sealed(&entries);
        let mut segment = intact.clone();
        let mut vote_file = record::encode(&hard_state());
        if mutator.one_in(4) {
            vote_file = mutator.bytes(&vote_file);
        } else {
            segment = mutator.bytes(&intact);
        }

        let Some(found) = recover(dir.path(), &vote_file, &segment).await else { continue };
        assert!(found.vote == Some(VOTE) && entries.starts_with(&found.entries));
        let seal = intact.len() - record::HEADER_BYTES..intact.len();
        assert!(found.entries == entries || segment.get(seal.clone()) != intact.get(seal));
    }
}

/// A forged record is mutated before it is framed, so its checksum is valid.
#[tokio::test]
async fn forged_records_give_entries_at_their_own_indexes_or_an_error() {
    let mut recovered = 0;
    for mut mutator in cases(1500) {
        let dir = scratch();
        let mut entries = entries(&mut mutator);
        let mut hard_state = hard_state();
        match mutator.below(entries.len() + 2) {
            at if at < entries.len() => entries[at] = mutated!(mutator, entries[at].clone()),
            _ => hard_state.purged = Some(proto::LogId { term: 1, index: mutator.number() }),
        }

        let Some(found) = recover(dir.path(), &record::encode(&hard_state), &sealed(&entries)).await else { continue };
        let first = hard_state.purged.map_or(0, |purged| purged.index + 1);
        assert!(found.entries.iter().enumerate().all(|(at, entry)| entry.id.unwrap().index - first == at as u64));
        recovered += found.entries.len();
    }
    assert!(recovered > 0, "no forged record got past its checksum");
}

#[test]
fn entries_that_reach_raft_are_in_order_and_have_the_commands_that_were_sent() {
    // The checksum covers the concatenation of the commands.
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
        let Ok(accepted) = mutated!(mutator, proto::AppendRequest::new(None, &request)).into_raft() else {
            continue;
        };
        let accepted = proto::AppendRequest::new(None, &accepted);
        let ids: Vec<_> =
            accepted.previous.into_iter().chain(accepted.entries.iter().filter_map(|entry| entry.id)).collect();
        assert!(ids.is_sorted_by(|earlier, later| earlier.term <= later.term && earlier.index + 1 == later.index));
        assert!(accepted.vote.is_some_and(|vote| vote.committed && ids.iter().all(|id| id.term <= vote.term)));
        assert_eq!(commands(&accepted.entries), commands(&sent));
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
            let part = mutated!(mutator, Cursor::start().read_part(&sent).unwrap());
            let accepted = snapshot::write_part(&*database, part).is_ok();
            let found = database.snapshot().scan(&[0], &[0xff]).collect::<Result<BTreeMap<_, _>>>().unwrap();
            assert!(if accepted { found == sent } else { found.is_empty() }, "{found:?}");
            database.write(found.into_keys().map(|key| (key, None)).collect()).unwrap();
        }
    }
}
