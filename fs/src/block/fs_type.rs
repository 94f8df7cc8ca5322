//! The file systems that a block volume can hold: their programs, their options and their superblocks.

use std::fmt;
use std::io;
use std::process::Command;
use std::str::FromStr;

use blobweave_client::{Error, ErrorKind, Result};

/// As much of a disk's start as [`Superblock::parse`] looks at.
pub(super) const START_BYTES: u64 = 2048;

const XFS_MAGIC: &[u8] = b"XFSB";

// A volume must mount on every host, so it gets no feature that Linux 5.10 lacks, whatever `mkfs` would choose.
const EXT4_FEATURES: &str = "none,has_journal,ext_attr,resize_inode,dir_index,filetype,extent,64bit,flex_bg,\
                             sparse_super,large_file,huge_file,dir_nlink,extra_isize,metadata_csum";
/// The later features of xfs, each with the flag that sets it. `mkfs.xfs` cannot be given a list of those to keep.
const LATER_XFS_FEATURES: [(&str, &str); 4] =
    [("-i", "nrext64"), ("-i", "exchange"), ("-n", "parent"), ("-m", "metadir")];

/// Where an ext4's superblock is, the offsets of its fields, and their values.
mod ext4 {
    pub const SUPERBLOCK: usize = 1024;
    pub const BLOCKS_COUNT_LO: usize = 0x4;
    pub const LOG_BLOCK_SIZE: usize = 0x18;
    pub const MAGIC: usize = 0x38;
    pub const FEATURE_INCOMPAT: usize = 0x60;
    pub const BLOCKS_COUNT_HI: usize = 0x150;

    pub const MAGIC_VALUE: u64 = 0xef53;
    pub const INCOMPAT_64BIT: u64 = 0x80;
    pub const MIN_BLOCK_BYTES: u64 = 1024;
    pub const MAX_LOG_BLOCK_SIZE: u64 = 6;
}

/// A file system on a block volume.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FsType {
    Ext4,
    Xfs,
}

impl fmt::Display for FsType {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(if *self == Self::Ext4 { "ext4" } else { "xfs" })
    }
}

impl FromStr for FsType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let unknown = || format!("{text:?} is not a file system for a block volume: use ext4 or xfs");
        let named = [Self::Ext4, Self::Xfs].into_iter().find(|kind| kind.to_string().eq_ignore_ascii_case(text));
        named.ok_or_else(|| Error::new(ErrorKind::Invalid, unknown()))
    }
}

impl FsType {
    /// The size of the smallest volume that can hold this file system.
    pub fn least_bytes(self) -> u64 {
        if self == Self::Ext4 { 8 << 20 } else { 300 << 20 }
    }

    /// Blocks. The command that formats, without the device. A small ext4 is laid out like a large one, since it may grow.
    pub(super) fn mkfs(self) -> Command {
        let mut command = Command::new(format!("mkfs.{self}"));
        match self {
            Self::Ext4 => command.args(["-q", "-F", "-b", "4096", "-m", "0", "-T", "default", "-O", EXT4_FEATURES]),
            Self::Xfs => command.args(["-q", "-s", "size=4096"]).args(xfs_features_off(&xfs_usage())),
        };
        command
    }

    /// The default options, which later ones override. An xfs has the UUID of the one that it was cloned from, which
    /// may be mounted on the same host.
    pub(super) fn mount_options(self) -> &'static str {
        if self == Self::Ext4 { "discard,errors=remount-ro" } else { "discard,nouuid" }
    }
}

/// Blocks. It is empty if the program is missing, which formatting then reports.
fn xfs_usage() -> String {
    Command::new("mkfs.xfs").output().map(|output| String::from_utf8_lossy(&output.stderr).into()).unwrap_or_default()
}

/// `mkfs.xfs` refuses a feature that it does not know, so only those in its usage text are turned off.
fn xfs_features_off(usage: &str) -> Vec<String> {
    let known = LATER_XFS_FEATURES.into_iter().filter(|(_, feature)| usage.contains(&format!("{feature}=0|1")));
    known.flat_map(|(flag, feature)| [flag.to_owned(), format!("{feature}=0")]).collect()
}

/// What a disk holds, by its superblock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Superblock {
    Ext4 { bytes: u64 },
    Xfs,
    Other,
}

impl Superblock {
    pub(super) fn parse(start: &[u8]) -> Self {
        let field = |offset: usize| {
            let bytes = start.get(ext4::SUPERBLOCK + offset..).and_then(<[u8]>::first_chunk);
            bytes.map_or(0, |bytes| u64::from(u32::from_le_bytes(*bytes)))
        };
        if start.starts_with(XFS_MAGIC) {
            Self::Xfs
        } else if field(ext4::MAGIC) & 0xffff == ext4::MAGIC_VALUE {
            let is_64_bit = field(ext4::FEATURE_INCOMPAT) & ext4::INCOMPAT_64BIT != 0;
            let blocks = field(ext4::BLOCKS_COUNT_LO) | if is_64_bit { field(ext4::BLOCKS_COUNT_HI) << 32 } else { 0 };
            let block_bytes = ext4::MIN_BLOCK_BYTES << field(ext4::LOG_BLOCK_SIZE).min(ext4::MAX_LOG_BLOCK_SIZE);
            Self::Ext4 { bytes: blocks.saturating_mul(block_bytes) }
        } else {
            Self::Other
        }
    }

    pub(super) fn fs_type(self) -> Option<FsType> {
        match self {
            Self::Ext4 { .. } => Some(FsType::Ext4),
            Self::Xfs => Some(FsType::Xfs),
            Self::Other => None,
        }
    }
}

/// Blocks while a program runs. Exit codes up to `worst_code` count as success.
pub(super) fn run(command: &mut Command, worst_code: i32) -> io::Result<()> {
    let program = command.get_program().display().to_string();
    let output = command.output().map_err(|error| {
        io::Error::new(error.kind(), format!("cannot run {program} (install e2fsprogs and xfsprogs): {error}"))
    })?;
    if output.status.code().is_some_and(|code| code <= worst_code) {
        return Ok(());
    }
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    Err(io::Error::other(format!("{program} has failed ({}): {}", output.status, said.trim())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn later_features_of_xfs_are_turned_off_where_mkfs_has_them() {
        assert!(xfs_features_off("[-i perblock=n|size=num,maxpct=n,attr=0|1|2,sparse=0|1]").is_empty());
        let usage = "[-i sparse=0|1,nrext64=0|1]\n[-n size=num,version=2|ci,ftype=0|1,parent=0|1]";
        assert_eq!(xfs_features_off(usage), ["-i", "nrext64=0", "-n", "parent=0"]);
    }
}
