//! The file systems that a block volume can hold, and their programs.

use std::fmt;
use std::io;
use std::process::Command;
use std::str::FromStr;

use blobweave_client::{Error, ErrorKind, Result};

/// As much of a disk's start as [`Found::at_start`] looks at.
pub(super) const START_BYTES: u64 = 2048;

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
    /// The smallest volume that can hold it.
    pub fn least_bytes(self) -> u64 {
        if self == Self::Ext4 { 8 << 20 } else { 300 << 20 }
    }

    /// Without its last argument. A small ext4 is laid out like a large one, since it may grow into that.
    pub(super) fn mkfs(self) -> Command {
        let mut command = Command::new(format!("mkfs.{self}"));
        match self {
            Self::Ext4 => command.args(["-q", "-F", "-b", "4096", "-m", "0", "-T", "default"]),
            Self::Xfs => command.args(["-q", "-s", "size=4096"]),
        };
        command
    }

    /// Later ones win. An xfs has the UUID of the one that it was cloned from, which may be on the same host.
    pub(super) fn mount_options(self) -> &'static str {
        if self == Self::Ext4 { "discard,errors=remount-ro" } else { "discard,nouuid" }
    }
}

/// What a disk holds, by its superblock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Found {
    Ext4 { bytes: u64 },
    Xfs,
    Other,
}

impl Found {
    pub(super) fn at_start(start: &[u8]) -> Self {
        let ext4 = |at: usize| start.get(1024 + at..).and_then(<[u8]>::first_chunk).map(|it| u32::from_le_bytes(*it));
        let field = |at| u64::from(ext4(at).unwrap_or(0));
        if start.starts_with(b"XFSB") {
            Self::Xfs
        } else if field(0x38) & 0xffff == 0xef53 {
            let is_64_bit = field(0x60) & 0x80 != 0;
            let blocks = field(0x4) | if is_64_bit { field(0x150) << 32 } else { 0 };
            Self::Ext4 { bytes: blocks.saturating_mul(1024 << field(0x18).min(6)) }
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

/// Blocks. Exit codes up to `worst_code` count as success.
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
