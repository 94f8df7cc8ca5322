//! The random calls of a program on a mount, one round at a time.

use std::fmt;

use rand::{random, random_range, random_ratio};

use super::{files, ledger};
use crate::world;

/// Enough new files or removals in a row for the mount to take the write delegation, and to use it.
const BURST_FILES: usize = 22;
const FILE_BYTES: usize = 12_000;

/// A syscall, or something else that happens between two of them.
#[derive(Debug, Clone)]
pub enum Call {
    Open(String),
    /// Without an offset it appends, which shows a write that lands twice.
    Write {
        offset: Option<usize>,
        data: Vec<u8>,
    },
    Truncate(usize),
    Read,
    Fsync,
    /// What the mount does in the background to a file that is fragmented.
    Rewrite,
    Close,
    Release,
    Remove(String),
    FsyncDirectory,
    Lock,
    WriteEntry(ledger::Entry),
    Unlock(ledger::Entry),
    /// The calls so far have made this file, or its removal, durable.
    Durable(String),
    /// A later round may use this file again.
    Reusable(String),
    Wait(u64),
    /// The host is cut off for long, while it has writes that returned.
    LoseNetwork,
}

impl fmt::Display for Call {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Write { offset, data } => write!(out, "Write of {} bytes at {offset:?}", data.len()),
            other => write!(out, "{other:?}"),
        }
    }
}

pub fn round(has_pipeline: bool, known_files: &mut Vec<String>) -> Vec<Call> {
    if random_ratio(1, 5) {
        return add_to_ledger();
    }
    let mut calls = Vec::new();
    let mut names = Vec::new();
    let mut are_removed = false;
    if has_pipeline && random_ratio(1, 10) {
        names.extend((0..BURST_FILES).map(|_| files::new_name()));
        calls.extend(names.iter().flat_map(|name| small_file(name)));
        if random_ratio(1, 2) {
            calls.push(Call::FsyncDirectory);
            calls.extend(names.iter().cloned().map(Call::Remove));
            are_removed = true;
        }
        calls.extend(perhaps_lose_network());
    } else {
        let reused = if random_ratio(1, 2) { known_files.pop() } else { None };
        let name = reused.unwrap_or_else(files::new_name);
        calls.extend([Call::Open(name.clone()), write()]);
        for _ in 0..random_range(0..5) {
            calls.extend(on_open_file(&name));
            calls.push(Call::Wait(random_range(1..150)));
        }
        calls.extend(perhaps_lose_network());
        calls.extend([Call::Close, Call::Release]);
        names.push(name);
    }

    // A close may leave a new file to the pipeline, so that only an fsync makes it durable.
    if has_pipeline {
        calls.push(Call::FsyncDirectory);
    }
    calls.extend(names.iter().cloned().map(Call::Durable));
    if !are_removed {
        calls.extend(names.into_iter().map(Call::Reusable));
    }
    calls
}

pub fn small_file(name: &str) -> Vec<Call> {
    vec![Call::Open(name.to_owned()), write(), Call::Close, Call::Release]
}

fn add_to_ledger() -> Vec<Call> {
    let entry = ledger::Entry(world::serial());
    let mut calls = vec![Call::Open(ledger::NAME.to_owned()), Call::Lock, Call::WriteEntry(entry)];
    calls.extend(perhaps_lose_network());
    calls.extend([Call::Unlock(entry), Call::Close, Call::Release]);
    calls
}

fn perhaps_lose_network() -> Option<Call> {
    random_ratio(1, 30).then_some(Call::LoseNetwork)
}

fn write() -> Call {
    let offset = random_ratio(3, 4).then(|| random_range(0..FILE_BYTES));
    let length = if random_ratio(1, 4) { random_range(1..9000) } else { random_range(1..200) };
    Call::Write { offset, data: random::<[u8; 7]>().into_iter().cycle().take(length).collect() }
}

fn on_open_file(name: &str) -> Vec<Call> {
    match random_range(0..9) {
        0..=2 => vec![write()],
        3 => vec![Call::Truncate(random_range(0..FILE_BYTES))],
        4 | 5 => vec![Call::Fsync, Call::Durable(name.to_owned())],
        6 => vec![write(), Call::Fsync, Call::Rewrite, Call::Read],
        _ => vec![Call::Read],
    }
}
