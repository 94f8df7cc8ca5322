//! The released bytes of the file `scrub`, and what the other tests of released bytes share.
//!
//! Released stores have written these bytes to disks. A change that fails such a test needs a new format version.

use std::fs;

use blobweave_core::id::{GroupId, TenantId, ValueName};
use tempfile::tempdir;

use super::open;
use crate::store::engine::Key;
use crate::store::tasks::scrub::{load_cursor, save_cursor};

pub const KEY: Key = Key { group: GroupId(0x0102_0304), name: ValueName([0xab; 32]), tenant: TenantId([0xcd; 16]) };
pub const KEY_HEX: &str =
    "01020304 abababababababababababababababababababababababababababababababab cdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcd";

/// Joins the parts. Spaces only set the fields apart.
pub fn from_hex(parts: &[&str]) -> Vec<u8> {
    let digits = parts.concat().replace(' ', "");
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

#[test]
fn the_scrub_file_has_the_released_bytes() {
    let dir = tempdir().unwrap();
    let store = open(dir.path(), None);
    for (cursor, released) in [(Some(KEY), from_hex(&["01", KEY_HEX, "23c51461"])), (None, from_hex(&["01 52d016a0"]))]
    {
        save_cursor(&store.engine, cursor).unwrap();
        assert_eq!(fs::read(dir.path().join("scrub")).unwrap(), released);
        assert_eq!(load_cursor(&store.engine), cursor);
    }
}
