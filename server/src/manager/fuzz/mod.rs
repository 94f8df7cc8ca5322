//! Fuzz targets for the state machine and the queries. Nothing that a client can send may stop the state machine, or
//! leave its rows unsound.
//!
//! Each input meets the same short history, which a seeded generator makes. The generator also makes the seeds.

// A target reports a fault by panicking.
#![allow(clippy::unwrap_used, clippy::panic)]

mod dice;
mod requests;
mod subject;

use std::sync::LazyLock;

use blobweave_core::features::FeatureLevel;
use blobweave_fuzz::{Target, join, parts};
use blobweave_proto::{ErrorKind, Result, v1 as proto};
use bytes::Bytes;
use prost::Message;

use self::dice::Dice;
use self::requests::Generator;
use self::subject::Subject;
use crate::catalog::query;
use crate::catalog::tables::{BranchId, FileKey, FileRow, ParsedRow};
use crate::replicated::record::command::Action;
use crate::replicated::record::{self, Command};
use crate::replicated::{commands, keys};
use crate::rows::Rows;

pub const TARGETS: &[Target] = &[
    Target { name: "requests", run: requests, seeds: request_seeds },
    Target { name: "query", run: |input| run_query(&HISTORY.rows, input), seeds: query_seeds },
    Target { name: "command", run: command, seeds: command_seeds },
    Target { name: "row", run: row, seeds: row_seeds },
];

/// The requests of one input, at most.
const MAX_REQUESTS: usize = 8;
const SEEDS: u64 = 60;

static HISTORY: LazyLock<Subject> = LazyLock::new(|| {
    let mut subject = history(FeatureLevel::SUPPORTED, &mut Dice::new(0), 150);
    subject.watch_only_the_last_versions();
    subject
});

fn history(level: FeatureLevel, dice: &mut Dice, steps: usize) -> Subject {
    let mut subject = Subject::new(level);
    for _ in 0..steps {
        let mut generator = Generator::new(dice, &subject.rows);
        let upkeep = generator.upkeep();
        let request = generator.request();
        run_query(&subject.rows, &generate_query(&mut generator));
        if dice.one_in(8) {
            subject.apply(upkeep);
        }
        subject.submit(request);
    }
    subject
}

/// Runs of requests that all take effect.
fn request_seeds() -> Vec<Vec<u8>> {
    let seed = |number| {
        let mut dice = Dice::new(number + 1);
        let mut subject = HISTORY.clone();
        let mut accepted = Vec::new();
        while accepted.len() < 3 {
            let request = Generator::new(&mut dice, &subject.rows).request();
            let mut tried = subject.clone();
            if request.encoded_len() < 1000 && tried.submit(request.clone()) {
                subject = tried;
                accepted.push(request.encode_to_vec());
            }
        }
        join(accepted)
    };
    (0..SEEDS).map(seed).collect()
}

/// The parts are requests. Each is answered or refused, and no published version changes.
fn requests(input: &[u8]) -> bool {
    let mut subject = HISTORY.clone();
    let mut took_effect = false;
    for request in parts(input).take(MAX_REQUESTS).filter_map(|part| Message::decode(part).ok()) {
        took_effect |= subject.submit(request);
    }
    if took_effect {
        subject.check_published();
    }
    took_effect
}

/// A query, as its kind in one byte and then its request.
fn generate_query(generator: &mut Generator<'_>) -> Vec<u8> {
    let volume = generator.volume.id;
    let cut = generator.cut();
    let target = generator.target();
    let name = generator.name();
    let kind = generator.dice.below(6) as u8;
    let request = match kind {
        0 => proto::StatRequest { cut, probe: generator.target(), target, want_layout: true, takes_carried: true }
            .encode_to_vec(),
        1 => proto::ListRequest { cut, target, after: name.into(), want_only_extents: true }.encode_to_vec(),
        2 => {
            proto::LogRequest { volume, first: generator.version(), path: generator.path(), wait: true }.encode_to_vec()
        }
        3 => proto::CompareRequest { old: cut, new: generator.cut() }.encode_to_vec(),
        4 => proto::ListTagsRequest { volume, after: name }.encode_to_vec(),
        _ => proto::ListVolumesRequest { after: name }.encode_to_vec(),
    };
    [vec![kind], request].concat()
}

fn query_seeds() -> Vec<Vec<u8>> {
    (0..SEEDS).map(|number| generate_query(&mut Generator::new(&mut Dice::new(number), &HISTORY.rows))).collect()
}

/// A query may be refused, but not because the rows make no sense.
fn run_query(rows: &dyn Rows, input: &[u8]) -> bool {
    fn run<R: Message + Default, T>(request: &[u8], query: impl FnOnce(R) -> Result<T>) -> bool {
        let Ok(request) = R::decode(request) else { return false };
        if let Err(error) = query(request) {
            let kind = error.kind();
            assert!(!matches!(kind, ErrorKind::Corrupt | ErrorKind::Internal | ErrorKind::NewerFormat), "{error:#}");
        }
        true
    }
    match input {
        [0, request @ ..] => run(request, |request| query::stat(rows, request)),
        [1, request @ ..] => run(request, |request| query::list(rows, request)),
        [2, request @ ..] => run(request, |request| query::log(rows, request)),
        [3, request @ ..] => run(request, |request| query::compare(rows, request)),
        [4, request @ ..] => run(request, |request| query::tags(rows, request)),
        [5, request @ ..] => run(request, |request| query::volumes(rows, request)),
        _ => false,
    }
}

fn command_seeds() -> Vec<Vec<u8>> {
    let seed = |number| {
        let action = Generator::new(&mut Dice::new(number), &HISTORY.rows).upkeep();
        commands::encode(&Command { time: 1, action: Some(action) }).to_vec()
    };
    (0..SEEDS).map(seed).collect()
}

/// The input is a command in the log. One that this release knows is applied or refused.
fn command(input: &[u8]) -> bool {
    let encoded = Bytes::copy_from_slice(input);
    let Ok(known) = commands::decode(encoded.clone()) else {
        assert!(HISTORY.dry_run(encoded).is_err());
        return false;
    };
    if let Err(error) = HISTORY.dry_run(encoded) {
        assert!(
            error.kind() == ErrorKind::NewerFormat && matches!(known.action, Action::Import(_)),
            "{known:?}: {error:#}"
        );
    }
    true
}

/// The first row of each table, and one in eight of the others.
fn row_seeds() -> Vec<Vec<u8>> {
    let mut last_table = None;
    let rows = HISTORY.rows.iter().enumerate();
    let chosen = rows.filter(|(index, (key, _))| last_table.replace(key[0]) != Some(key[0]) || index % 8 == 0);
    chosen.map(|(_, (key, row))| join([key, row])).collect()
}

/// The parts are a key and a row. Each is read back as it was, or refused.
fn row(input: &[u8]) -> bool {
    let [key, row] = parts(input).collect::<Vec<_>>()[..] else { return false };
    let [key, row] = [key, row].map(Bytes::copy_from_slice);
    if let (Ok(branch), Ok(FileKey { row, version })) = (keys::number_in(&key, 0), FileKey::parse(&key))
        && let Ok(ParsedRow { inode, kind, name }) = row.parse()
    {
        assert_eq!(FileRow::new(inode, kind, &name).key(BranchId(branch), version).as_bytes()[1..], key[1..]);
    }
    assert!(FileRow::from_change_key(&key).parse().is_err() || key.ends_with(&[0]));
    if let Ok(inode) = keys::decode::<record::Inode>(row.clone()) {
        assert!(row.starts_with(keys::EMPTY) && keys::decode(keys::encode(&inode)).ok() == Some(inode));
    }
    true
}

#[test]
fn the_corpus_passes() {
    blobweave_fuzz::replay(TARGETS);
}

#[test]
fn no_published_version_changes_in_a_long_history() {
    let mut compared = 0;
    for seed in 0..40 {
        let level = if seed % 4 == 0 { FeatureLevel::FIRST } else { FeatureLevel::SUPPORTED };
        compared += history(level, &mut Dice::new(seed), 500).check_published();
    }
    assert!(compared > 100, "too few requests were accepted for this to show anything");
}
