//! The promises to users of earlier releases, which `docs/compatibility.md` states and `e2e/released` records.
//!
//! With `GENERATE=1`, these tests add what is new to the records.

mod contents;
mod history;
mod interfaces;
mod json;
mod record;
mod stored;
mod upgrade;

use std::path::PathBuf;

/// The released `blobweave` program. Only tests that are marked `#[ignore]` may need it.
fn released_program() -> PathBuf {
    let path = std::env::var_os("BLOBWEAVE_RELEASED");
    let path = path.expect("run `make test-slow`, or set BLOBWEAVE_RELEASED to what e2e/released/build.sh prints");
    // The commands run in directories of their own.
    std::fs::canonicalize(path).expect("BLOBWEAVE_RELEASED names no file")
}
