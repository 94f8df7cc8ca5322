//! Compares an interface with its record in `e2e/released`.
//!
//! `cli/src/released.rs` includes this file too, so it uses only `std`.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// The lines of a record. Each states one fact, and begins with the fact's subject and a space.
pub type Facts = BTreeSet<String>;

/// Marks a fact that restricts what is accepted. Such a fact may go, but a released subject may not gain one.
pub const LIMITS: &str = " limits ";

/// The incompatible changes: released facts that are gone, and new limits on released subjects.
pub fn breaks(released: &Facts, current: &Facts) -> Vec<String> {
    let subjects: BTreeSet<_> = released.iter().filter_map(|fact| fact.split(' ').next()).collect();
    let gone = released.difference(current).filter(|fact| !fact.contains(LIMITS));
    let is_stricter = |fact: &&String| fact.split_once(LIMITS).is_some_and(|(subject, _)| subjects.contains(subject));
    let stricter = current.difference(released).filter(is_stricter);
    gone.map(|fact| format!("gone: {fact}")).chain(stricter.map(|fact| format!("new: {fact}"))).collect()
}

/// Asserts that `current` breaks nothing in the record, and that the record is complete. `GENERATE=1` completes it.
pub fn assert_kept(record: &str, current: Facts) {
    let released = read_record(record);
    let breaks = breaks(&released, &current);
    assert!(breaks.is_empty(), "this breaks what {record} promises: {breaks:#?}");
    if is_generating() {
        fs::write(in_repository(record), current.iter().map(|fact| format!("{fact}\n")).collect::<String>()).unwrap();
    } else {
        let changed: Vec<_> = released.symmetric_difference(&current).collect();
        assert!(changed.is_empty(), "{record} is out of date: run `make generate`. These differ: {changed:#?}");
    }
}

/// `record` is a path from the repository's root.
pub fn read_record(record: &str) -> Facts {
    fs::read_to_string(in_repository(record)).unwrap().lines().map(String::from).collect()
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

pub fn is_generating() -> bool {
    std::env::var_os("GENERATE").is_some()
}
