//! Helpers that the three test suites in `tests/` share: `system`, `simulation` and `kubernetes`.

// The helpers of a test panic on failure, as the test itself does.
#![allow(clippy::unwrap_used, clippy::expect_used)]

pub mod protobuf;

use std::env;
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::path::PathBuf;

/// The seeds that a randomized test runs: the range in `SEEDS=a..b`, or `default` if that is not set.
pub fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(text) = env::var("SEEDS") else { return default };
    let (first, end) = text.split_once("..").expect("SEEDS reads like 0..100");
    let seeds: Range<u64> = first.parse().unwrap()..end.parse().unwrap();
    assert!(!seeds.is_empty(), "{text} holds no seed");
    seeds
}

/// The path of what cargo built beside the running test: the program `blobweave`, or the directory `examples`.
pub fn built(name: &str) -> PathBuf {
    let path = env::current_exe().unwrap().parent().unwrap().with_file_name(name);
    assert!(path.exists(), "{path:?} is missing: run `make build-tests` first");
    path
}

/// Reports that this machine cannot run the calling test, which should then return.
///
/// `make test` lists such tests at its end, from the file in `LEFT_OUT`. Under `CI=true` the test fails instead.
pub fn leave_out(reason: &str) {
    assert!(env::var("CI").as_deref() != Ok("true"), "cannot run this test: {reason}");
    eprintln!("skipped: {reason}");
    if let Some(path) = env::var_os("LEFT_OUT") {
        let note = format!("left out {}: {reason}\n", std::thread::current().name().unwrap_or("a test"));
        // The note goes out in one write, because other tests append to the file at the same time.
        File::options().create(true).append(true).open(path).unwrap().write_all(note.as_bytes()).unwrap();
    }
}
