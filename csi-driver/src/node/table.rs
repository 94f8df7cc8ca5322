//! What is mounted where, by the kernel's table. Unlike `stat`, that works on a mount that is dead or stuck.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::error::{Error, Result};

const TABLE: &str = "/proc/self/mountinfo";
/// How the kernel lists the mounts of shared volumes.
const SHARED: &str = "fuse.blobweave";
const LOOP_MAJOR: &str = "7:";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Mounted {
    pub point: PathBuf,
    pub source: Source,
    pub kind: String,
    pub read_only: bool,
}

/// The same for a mount and all its binds.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Source {
    /// By its device's number.
    FileSystem(String),
    /// The node of a loop device, by its name.
    Node(OsString),
}

impl Mounted {
    /// Whether it is of a sort that this driver makes.
    pub fn may_be_ours(&self) -> bool {
        match &self.source {
            Source::FileSystem(device) => self.kind == SHARED || device.starts_with(LOOP_MAJOR),
            Source::Node(_) => true,
        }
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let [_, _, device, root, point, options, rest @ ..] = &fields[..] else { return None };
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let kind = text(rest.iter().skip_while(|field| **field != b"-").nth(1)?);
        let source = match root.strip_prefix(b"/") {
            Some(name) if name.starts_with(b"loop") && kind.ends_with("tmpfs") => Source::Node(text(name).into()),
            _ => Source::FileSystem(text(device)),
        };
        Some(Self { point: unescape(point), source, kind, read_only: options.starts_with(b"ro") })
    }
}

pub(super) struct Table(Vec<Mounted>);

impl Table {
    pub fn read() -> Result<Self> {
        Ok(Self::parse(&fs::read(TABLE).map_err(Error::io("read", Path::new(TABLE)))?))
    }

    fn parse(text: &[u8]) -> Self {
        Self(text.split(|byte| *byte == b'\n').filter_map(Mounted::parse).collect())
    }

    /// The topmost mount on this very path.
    pub fn at(&self, path: &Path) -> Result<Option<&Mounted>> {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return Ok(None) };
        let resolved = match fs::canonicalize(parent) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            resolved => resolved.map_err(Error::io("resolve", parent))?.join(name),
        };
        Ok(self.0.iter().rfind(|mounted| mounted.point == resolved))
    }

    pub fn of<'a>(&'a self, source: &'a Source) -> impl Iterator<Item = &'a Mounted> {
        self.0.iter().filter(move |mounted| mounted.source == *source)
    }
}

/// The kernel writes a space, tab, newline or backslash as a backslash and three octal digits.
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
        let table = Table::parse(
            b"20 1 8:1 / /a\\040b rw - ext4 /dev/sda1 rw\n\
              21 20 0:50 / /a\\040b ro,nosuid shared:4 master:2 - fuse.blobweave data rw\n\
              22 1 0:51 / /a\\040b/c rw - tmpfs tmpfs rw\n\
              23 1 0:6 /loop3 /device rw - devtmpfs devtmpfs rw\n\
              24 1 7:4 /loops /formatted rw - xfs /dev/loop4 rw\n",
        );
        let at = |path: &str| table.at(Path::new(path)).unwrap().map(|found| (found.source.clone(), found.read_only));
        assert_eq!((at("/a b"), at("/a")), (Some((Source::FileSystem("0:50".into()), true)), None));
        assert_eq!(at("/device"), Some((Source::Node("loop3".into()), false)));
        assert_eq!(at("/formatted"), Some((Source::FileSystem("7:4".into()), false)));
        assert_eq!(table.0.iter().map(Mounted::may_be_ours).collect::<Vec<_>>(), [false, true, false, true, true]);
    }
}
