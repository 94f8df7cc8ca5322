//! What clients saw of one volume, and the model that must explain it.

use blobweave_client::Version;
use porcupine_rs::{Model, Operation};

pub const BLOBS: usize = 3;

/// Blobs are made of records of one length, each named by the seed of its bytes. 0 is a hole.
pub type Record = u64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum How {
    Put,
    Write,
    Append,
}

#[derive(Debug, Clone)]
pub enum Step {
    /// `require` is the version of a condition. Positions and sizes count records.
    Commit {
        blob: usize,
        how: How,
        at: usize,
        records: Vec<Record>,
        require: Option<Version>,
        version: Version,
    },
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

pub type Seen = Operation<State>;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct State {
    head: Version,
    /// The version that last changed each, and its records.
    blobs: [(Version, Vec<Record>); BLOBS],
}

impl Model for State {
    type State = Self;
    type Op = Step;
    type Metadata = ();

    /// Version 1 made the blobs.
    fn init() -> Self {
        Self { head: 1, blobs: std::array::from_fn(|_| (1, Vec::new())) }
    }

    fn step(state: &Self, step: &Step) -> (bool, Self) {
        let mut next = state.clone();
        let possible = match *step {
            Step::Conflict { blob, require } => state.blobs[blob].0 > require,
            Step::Read { blob, at, ref records, size, version } => {
                let held = &state.blobs[blob].1;
                (version, size) == (state.head, held.len()) && held[at.min(size)..].starts_with(records)
            }
            Step::Commit { blob, how, at, ref records, require, version } => {
                let (changed, held) = &mut next.blobs[blob];
                // A commit that took effect twice leaves a version that nobody was given.
                let possible = version == state.head + 1
                    && require.is_none_or(|require| *changed <= require)
                    && (how != How::Append || at == held.len());
                let kept = if how == How::Put { 0 } else { held.len() };
                held.resize(kept.max(at + records.len()), 0);
                held[at..][..records.len()].copy_from_slice(records);
                (*changed, next.head) = (version, version);
                possible
            }
        };
        (possible, next)
    }
}

pub fn seen(call_time: i64, return_time: i64, op: Step) -> Seen {
    Operation { client_id: None, call_time, return_time, op, metadata: None }
}

pub fn is_linearizable(history: &[Seen]) -> bool {
    porcupine_rs::check_operations(history)
}

#[test]
fn the_checker_refuses_a_doctored_history() {
    let append = |at, record, require, version| Step::Commit {
        blob: 0,
        how: How::Append,
        at,
        records: vec![record],
        require,
        version,
    };
    let read = |records: &[Record], version| Step::Read {
        blob: 0,
        at: 0,
        records: records.into(),
        size: records.len(),
        version,
    };
    let passes = |last| {
        let overlapping = seen(3, 6, read(&[7], 2));
        is_linearizable(&[
            seen(0, 1, append(0, 7, None, 2)),
            seen(2, 5, append(1, 8, None, 3)),
            overlapping,
            seen(7, 8, last),
        ])
    };
    for honest in [read(&[7, 8], 3), append(2, 9, Some(3), 4), Step::Conflict { blob: 0, require: 2 }] {
        assert!(passes(honest));
    }
    let doctored = [
        ("a stale read", read(&[7], 2)),
        ("a lost append", read(&[7], 3)),
        ("other bytes", read(&[7, 0], 3)),
        ("a commit that took effect twice", append(2, 9, None, 5)),
        ("a version that was given twice", append(2, 9, None, 3)),
        ("an append over another", append(1, 9, None, 4)),
        ("a condition that was ignored", append(2, 9, Some(2), 4)),
        ("a conflict with nothing", Step::Conflict { blob: 0, require: 3 }),
    ];
    for (what, step) in doctored {
        assert!(!passes(step), "{what} passes");
    }
}
