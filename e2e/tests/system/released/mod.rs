//! What releases have promised, which `e2e/released` records. With `GENERATE=1` these tests add to that record.

mod contents;
mod history;
mod interfaces;
mod stored;

use std::path::{Path, PathBuf};

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn is_generating() -> bool {
    std::env::var_os("GENERATE").is_some()
}
