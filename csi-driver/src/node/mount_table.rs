//! Reads the kernel's mount table, to tell what is mounted where.
//!
//! Unlike `stat` on a mount point, the table can be read while a mount is dead or stuck.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::error::{Error, Result};

const MOUNTINFO_PATH: &str = "/proc/self/mountinfo";
/// The file system type under which the kernel lists the mounts of shared volumes.
const SHARED_FS_TYPE: &str = "fuse.blobweave";
/// Begins the `MAJOR:MINOR` of every loop device.
const LOOP_MAJOR_PREFIX: &str = "7:";

/// One line of the mount table.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct MountEntry {
    pub mount_point: PathBuf,
    pub source: MountSource,
    pub fs_type: String,
    pub read_only: bool,
}

/// What is mounted. A mount and all its bind mounts have the same source.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum MountSource {
    /// A file system, by the `MAJOR:MINOR` of its device.
    FileSystem(String),
    /// The node of a loop device, by its name in `/dev`.
    LoopDevice(OsString),
}

impl MountEntry {
    /// Whether the mount is of a sort that this driver makes: a shared volume, a loop device, or a file system on one.
    pub fn may_be_ours(&self) -> bool {
        match &self.source {
            MountSource::FileSystem(device) => self.fs_type == SHARED_FS_TYPE || device.starts_with(LOOP_MAJOR_PREFIX),
            MountSource::LoopDevice(_) => true,
        }
    }

    /// Returns `None` for a line that lacks fields.
    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let [_id, _parent_id, device, root, mount_point, options, rest @ ..] = &fields[..] else { return None };
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        // A lone `-` ends the optional fields, and the type follows it.
        let fs_type = text(rest.iter().skip_while(|field| **field != b"-").nth(1)?);

        // The bind mount of a device node is listed as a mount of `/dev`, with the node as its root.
        let source = match root.strip_prefix(b"/") {
            Some(name) if name.starts_with(b"loop") && fs_type.ends_with("tmpfs") => {
                MountSource::LoopDevice(text(name).into())
            }
            _ => MountSource::FileSystem(text(device)),
        };
        Some(Self { mount_point: unescape(mount_point), source, fs_type, read_only: options.starts_with(b"ro") })
    }
}

/// The mounts of this process's namespace at one moment.
pub(super) struct MountTable {
    entries: Vec<MountEntry>,
}

impl MountTable {
    pub fn read() -> Result<Self> {
        let text = fs::read(MOUNTINFO_PATH).map_err(Error::io("read", Path::new(MOUNTINFO_PATH)))?;
        Ok(Self::parse(&text))
    }

    fn parse(text: &[u8]) -> Self {
        Self { entries: text.split(|byte| *byte == b'\n').filter_map(MountEntry::parse).collect() }
    }

    /// The topmost mount on exactly this path, or `None` if the path is not a mount point.
    pub fn mount_at(&self, path: &Path) -> Result<Option<&MountEntry>> {
        // Only the parent's symbolic links are resolved, because resolving the path itself would touch the mount.
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return Ok(None) };
        let resolved = match fs::canonicalize(parent) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            resolved => resolved.map_err(Error::io("resolve", parent))?.join(name),
        };
        Ok(self.entries.iter().rfind(|entry| entry.mount_point == resolved))
    }

    pub fn mounts_of<'a>(&'a self, source: &'a MountSource) -> impl Iterator<Item = &'a MountEntry> {
        self.entries.iter().filter(move |entry| entry.source == *source)
    }
}

/// Decodes a path in the table. The kernel writes a space, tab, newline or backslash as `\` and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::with_capacity(field.len());
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(path).into(),
        };
        path.push(byte);
        field = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_mount_on_exactly_that_path_is_found() {
        let table = MountTable::parse(
            b"20 1 8:1 / /a\\040b rw - ext4 /dev/sda1 rw\n\
              21 20 0:50 / /a\\040b ro,nosuid shared:4 master:2 - fuse.blobweave data rw\n\
              22 1 0:51 / /a\\040b/c rw - tmpfs tmpfs rw\n\
              23 1 0:6 /loop3 /device rw - devtmpfs devtmpfs rw\n\
              24 1 7:4 /loops /formatted rw - xfs /dev/loop4 rw\n",
        );
        let at =
            |path: &str| table.mount_at(Path::new(path)).unwrap().map(|entry| (entry.source.clone(), entry.read_only));
        assert_eq!(at("/a b"), Some((MountSource::FileSystem("0:50".into()), true)));
        assert_eq!(at("/a"), None);
        assert_eq!(at("/device"), Some((MountSource::LoopDevice("loop3".into()), false)));
        assert_eq!(at("/formatted"), Some((MountSource::FileSystem("7:4".into()), false)));
        assert_eq!(
            table.entries.iter().map(MountEntry::may_be_ours).collect::<Vec<_>>(),
            [false, true, false, true, true]
        );
    }
}
