//! How a call names a file: by path, by inode, or by both.

use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use blobweave_core::id::InodeId;
use blobweave_core::place::escaped;
use blobweave_proto::v1 as proto;
use bytes::Bytes;

/// A path from the volume's root, an inode, or a path below an inode. Symlinks are never followed.
///
/// Strings, byte strings, paths and [`InodeId`]s all convert to it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Target {
    inode: InodeId,
    path: Bytes,
}

impl Target {
    /// A path that starts at a directory other than the root.
    pub fn below(directory: InodeId, path: impl AsRef<[u8]>) -> Self {
        Self { inode: directory, path: Bytes::copy_from_slice(path.as_ref()) }
    }

    pub(crate) fn into_proto(self) -> proto::Target {
        proto::Target { inode: self.inode.0, path: self.path }
    }
}

impl From<InodeId> for Target {
    fn from(inode: InodeId) -> Self {
        Self { inode, path: Bytes::new() }
    }
}

macro_rules! from_path {
    ($($path:ty),*) => {$(
        impl From<$path> for Target {
            fn from(path: $path) -> Self {
                Self::below(InodeId::ROOT, path)
            }
        }
    )*};
}
from_path!(&str, String, &String, &[u8], Vec<u8>, &Vec<u8>, Bytes);

impl From<&Path> for Target {
    fn from(path: &Path) -> Self {
        path.as_os_str().as_bytes().into()
    }
}

impl From<&PathBuf> for Target {
    fn from(path: &PathBuf) -> Self {
        path.as_path().into()
    }
}

impl From<PathBuf> for Target {
    fn from(path: PathBuf) -> Self {
        path.as_path().into()
    }
}

impl<const N: usize> From<&[u8; N]> for Target {
    fn from(path: &[u8; N]) -> Self {
        Self::below(InodeId::ROOT, path)
    }
}

impl From<&Self> for Target {
    fn from(target: &Self) -> Self {
        target.clone()
    }
}

impl fmt::Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = escaped(&self.path);
        match self.inode {
            InodeId::ROOT => write!(out, "/{}", path.trim_start_matches('/')),
            inode if path.is_empty() => write!(out, "inode {inode}"),
            inode => write!(out, "{path} in inode {inode}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;

    use super::*;

    #[test]
    fn a_name_keeps_its_bytes_in_every_form() {
        let name = b"d/a b@1\n\xff";
        let path = PathBuf::from(OsStr::from_bytes(name));
        for target in [Target::from(name), Target::from(name.to_vec()), Target::from(&path), Target::from(path)] {
            assert_eq!(target, Target { inode: InodeId::ROOT, path: Bytes::from_static(name) });
        }
    }
}
