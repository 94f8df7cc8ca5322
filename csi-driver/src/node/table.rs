//! What is mounted where, by the kernel's table. Unlike `stat`, that works on a mount that is dead or stuck.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::error::{Error, Result};

const TABLE: &str = "/proc/self/mountinfo";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Mounted {
    /// The same for a mount and all its binds.
    pub device: String,
    pub kind: String,
    pub read_only: bool,
}

/// The topmost mount on this very directory.
pub(super) fn mounted_at(path: &Path) -> Result<Option<Mounted>> {
    let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return Ok(None) };
    let resolved = match fs::canonicalize(parent) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        resolved => resolved.map_err(Error::io("resolve", parent))?.join(name),
    };
    Ok(find(&fs::read(TABLE).map_err(Error::io("read", Path::new(TABLE)))?, &resolved))
}

fn find(table: &[u8], path: &Path) -> Option<Mounted> {
    table.rsplit(|byte| *byte == b'\n').find_map(|line| {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let [_, _, device, _, mount_point, options, rest @ ..] = &fields[..] else { return None };
        let kind = rest.iter().skip_while(|field| **field != b"-").nth(1)?;
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        (unescape(mount_point) == path).then(|| Mounted {
            device: text(device),
            kind: text(kind),
            read_only: options.starts_with(b"ro"),
        })
    })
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
        let table = b"20 1 8:1 / /a\\040b rw - ext4 /dev/sda1 rw\n\
                      21 20 0:50 / /a\\040b ro,nosuid shared:4 master:2 - fuse.blobweave data rw\n\
                      22 1 0:51 / /a\\040b/c rw - tmpfs tmpfs rw\n";
        let top = Mounted { device: "0:50".into(), kind: "fuse.blobweave".into(), read_only: true };
        assert_eq!(find(table, Path::new("/a b")), Some(top));
        assert_eq!(find(table, Path::new("/a")), None);
    }
}
