//! The names of packs.
//!
//! A pack's id is its round and a count. The version managers take a pack only during its round, so one of an earlier
//! round that they do not list can never be needed again.

use blobweave_core::id::GroupId;

pub const FOLDER: &str = "packs";
/// A pack ends once it has this much.
pub const BYTES: u64 = 32 << 20;
pub const VALUES: usize = 1 << 16;

pub fn id(round: u64, count: u32) -> u64 {
    round << 32 | u64::from(count)
}

pub fn round(id: u64) -> u64 {
    id >> 32
}

pub fn name(group: GroupId, id: u64) -> String {
    format!("{FOLDER}/{group}/{id:016x}")
}

/// Only of what [`name`] gives.
pub fn parse(text: &str) -> Option<(GroupId, u64)> {
    let (group, id) = text.strip_prefix(FOLDER)?.strip_prefix('/')?.split_once('/')?;
    let (group, id) = (GroupId(group.parse().ok()?), u64::from_str_radix(id, 16).ok()?);
    (name(group, id) == text).then_some((group, id))
}
