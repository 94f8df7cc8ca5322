//! The calls that clients made on one volume, and the sequential model that checks them for linearizability.

use blobweave_client::Version;
use porcupine_rs::{Model, Operation};

pub const BLOBS: usize = 3;

/// Blobs consist of records of one length. A record is named by the seed of its bytes, and 0 is a hole.
pub type Record = u64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteKind {
    Put,
    Write,
    Append,
}

/// A call and its result. Positions and sizes count records.
#[derive(Debug, Clone)]
pub enum Call {
    /// With `require`, the commit had the condition that the blob was unchanged since that version.
    Commit {
        blob: usize,
        kind: WriteKind,
        at: usize,
        records: Vec<Record>,
        require: Option<Version>,
        version: Version,
    },
    /// A conditional commit that was refused.
    Conflict {
        blob: usize,
        require: Version,
    },
    Read {
        blob: usize,
        at: usize,
        records: Vec<Record>,
        size: usize,
        version: Version,
    },
}

/// A call, with the times at which it began and returned.
pub type TimedCall = Operation<State>;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct BlobState {
    /// The version that last changed the blob.
    changed: Version,
    records: Vec<Record>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct State {
    head: Version,
    blobs: [BlobState; BLOBS],
}

impl Model for State {
    type State = Self;
    type Op = Call;
    type Metadata = ();

    /// Version 1 made the blobs.
    fn init() -> Self {
        Self { head: 1, blobs: std::array::from_fn(|_| BlobState { changed: 1, records: Vec::new() }) }
    }

    /// Returns whether the call's result is possible in `state`, and the state after the call.
    fn step(state: &Self, call: &Call) -> (bool, Self) {
        let mut next = state.clone();
        let possible = match *call {
            Call::Conflict { blob, require } => state.blobs[blob].changed > require,
            Call::Read { blob, at, ref records, size, version } => {
                let held = &state.blobs[blob].records;
                (version, size) == (state.head, held.len()) && held[at.min(size)..].starts_with(records)
            }
            Call::Commit { blob, kind, at, ref records, require, version } => {
                let BlobState { changed, records: held } = &mut next.blobs[blob];
                // A commit that took effect twice leaves a version that nobody was given.
                let possible = version == state.head + 1
                    && require.is_none_or(|require| *changed <= require)
                    && (kind != WriteKind::Append || at == held.len());
                let kept = if kind == WriteKind::Put { 0 } else { held.len() };
                held.resize(kept.max(at + records.len()), 0);
                held[at..][..records.len()].copy_from_slice(records);
                *changed = version;
                next.head = version;
                possible
            }
        };
        (possible, next)
    }
}

pub fn timed(call_time: i64, return_time: i64, op: Call) -> TimedCall {
    Operation { client_id: None, call_time, return_time, op, metadata: None }
}

pub fn is_linearizable(history: &[TimedCall]) -> bool {
    porcupine_rs::check_operations(history)
}

#[test]
fn the_checker_refuses_histories_that_are_not_linearizable() {
    let append = |at, record, require, version| Call::Commit {
        blob: 0,
        kind: WriteKind::Append,
        at,
        records: vec![record],
        require,
        version,
    };
    let read = |records: &[Record], version| Call::Read {
        blob: 0,
        at: 0,
        records: records.into(),
        size: records.len(),
        version,
    };
    let passes = |last| {
        let overlapping = timed(3, 6, read(&[7], 2));
        is_linearizable(&[
            timed(0, 1, append(0, 7, None, 2)),
            timed(2, 5, append(1, 8, None, 3)),
            overlapping,
            timed(7, 8, last),
        ])
    };
    for valid in [read(&[7, 8], 3), append(2, 9, Some(3), 4), Call::Conflict { blob: 0, require: 2 }] {
        assert!(passes(valid));
    }
    let invalid = [
        ("a stale read", read(&[7], 2)),
        ("a lost append", read(&[7], 3)),
        ("other bytes", read(&[7, 0], 3)),
        ("a commit that took effect twice", append(2, 9, None, 5)),
        ("a version that was given twice", append(2, 9, None, 3)),
        ("an append over another", append(1, 9, None, 4)),
        ("a condition that was ignored", append(2, 9, Some(2), 4)),
        ("a conflict with nothing", Call::Conflict { blob: 0, require: 3 }),
    ];
    for (what, call) in invalid {
        assert!(!passes(call), "{what} passes");
    }
}
