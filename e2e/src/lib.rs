//! What several of the whole-system tests in `tests/` need.

// A test's helpers fail as the test does.
#![allow(clippy::unwrap_used, clippy::expect_used)]

pub mod protobuf;

use std::env;
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::path::PathBuf;

/// The range in `SEEDS=a..b`, or the usual one.
pub fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = env::var("SEEDS") else { return usual };
    let (first, end) = text.split_once("..").expect("SEEDS reads like 0..100");
    let seeds: Range<u64> = first.parse().unwrap()..end.parse().unwrap();
    assert!(!seeds.is_empty(), "{text} holds no seed");
    seeds
}

/// What was built with the running test: `blobweave`, or the folder `examples`.
pub fn built(name: &str) -> PathBuf {
    let path = env::current_exe().unwrap().parent().unwrap().with_file_name(name);
    assert!(path.exists(), "{path:?} is missing: run `make build-tests` first");
    path
}

/// Notes for the end of `make test` that this machine cannot run the calling test. Under `CI=true` that is a failure.
pub fn leave_out(reason: &str) {
    assert!(env::var("CI").as_deref() != Ok("true"), "cannot run this test: {reason}");
    eprintln!("skipped: {reason}");
    if let Some(path) = env::var_os("LEFT_OUT") {
        let note = format!("left out {}: {reason}\n", std::thread::current().name().unwrap_or("a test"));
        // In one write, since other tests add to the file meanwhile.
        File::options().create(true).append(true).open(path).unwrap().write_all(note.as_bytes()).unwrap();
    }
}
