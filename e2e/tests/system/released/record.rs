//! Holding an interface to its record. `cli/src/released.rs` includes this file too, so it uses only `std`.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// One a line. Each begins with what it is about, and a space.
pub type Facts = BTreeSet<String>;

/// In a fact that says what is refused.
pub const LIMITS: &str = " limits ";

/// The facts that are gone, and the limits that are new on what was released.
pub fn breaks(released: &Facts, now: &Facts) -> Vec<String> {
    let subjects: BTreeSet<_> = released.iter().filter_map(|fact| fact.split(' ').next()).collect();
    let gone = released.difference(now).filter(|fact| !fact.contains(LIMITS));
    let is_stricter = |fact: &&String| fact.split_once(LIMITS).is_some_and(|(subject, _)| subjects.contains(subject));
    let stricter = now.difference(released).filter(is_stricter);
    gone.map(|fact| format!("gone: {fact}")).chain(stricter.map(|fact| format!("new: {fact}"))).collect()
}

pub fn assert_kept(record: &str, now: Facts) {
    let path = in_repository(record);
    let released: Facts = fs::read_to_string(&path).unwrap().lines().map(String::from).collect();
    let breaks = breaks(&released, &now);
    assert!(breaks.is_empty(), "this breaks what {record} promises: {breaks:#?}");
    if is_generating() {
        fs::write(path, now.iter().map(|fact| format!("{fact}\n")).collect::<String>()).unwrap();
    } else {
        assert!(released == now, "{record} is out of date: run `make generate`");
    }
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

pub fn is_generating() -> bool {
    std::env::var_os("GENERATE").is_some()
}
