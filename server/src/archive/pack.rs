//! The ids, names and size limits of packs. A pack is an object that holds many values of one group.
//!
//! A pack's id consists of the archiver's round and a count within that round. The version managers accept a pack only
//! during its round. A pack of an earlier round that they do not list can therefore never be needed again.

use blobweave_core::id::GroupId;

/// The directory of all packs in the archive.
pub const DIRECTORY: &str = "packs";
/// A pack is closed once it has this many bytes.
pub const TARGET_BYTES: u64 = 32 << 20;
/// A pack is closed once it has this many values.
pub const MAX_VALUES: usize = 1 << 16;

pub fn id(round: u64, count: u32) -> u64 {
    round << u32::BITS | u64::from(count)
}

/// The round in which the pack with this id was written.
pub fn round(id: u64) -> u64 {
    id >> u32::BITS
}

/// The name of a pack's object.
pub fn name(group: GroupId, id: u64) -> String {
    format!("{DIRECTORY}/{group}/{id:016x}")
}

/// The group and the id in an object's name. Returns `None` for any text that [`name`] would not produce.
pub fn parse(text: &str) -> Option<(GroupId, u64)> {
    let (group, id) = text.strip_prefix(DIRECTORY)?.strip_prefix('/')?.split_once('/')?;
    let group = GroupId(group.parse().ok()?);
    let id = u64::from_str_radix(id, 16).ok()?;
    (name(group, id) == text).then_some((group, id))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pack_is_named_as_released_and_no_other_spelling_is_parsed() {
        let released = "packs/12/000000030000001a";
        assert_eq!(name(GroupId(12), id(3, 26)), released);
        assert_eq!(parse(released), Some((GroupId(12), id(3, 26))));
        assert_eq!(round(id(3, u32::MAX)), 3);
        for other in ["packs/012/000000030000001a", "packs/12/30000001a", "packs/12/000000030000001A"] {
            assert_eq!(parse(other), None, "{other}");
        }
    }
}
