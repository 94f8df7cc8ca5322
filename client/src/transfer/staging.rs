//! The staging directory of a get. The copy is built there, and renamed into place once it is complete.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use blobweave_rpc::runtime;
use rustix::fs::Access;

use super::{FILES_IN_FLIGHT, cannot};
use crate::{Error, ErrorKind, Result};

/// A private directory on the destination's file system. Dropping it removes it.
///
/// Every file in it is created, and none is opened that existed, so no path in it can lead through a symlink.
pub(super) struct Staging(PathBuf);

impl Staging {
    /// `merge` says that the destination is an existing directory. That directory may be a mount point, and a rename
    /// cannot cross one, so the copy is then built inside it.
    pub(super) fn new(destination: &Path, merge: bool) -> Result<Self> {
        let parent = if merge { destination } else { parent(destination) };
        let path = parent.join(format!(".blobweave-{:016x}", runtime::random::<u64>()));
        make_directory(&path).map_err(cannot("write in the directory", parent))?;
        Ok(Self(path))
    }

    /// Where to build the copy.
    pub(super) fn top(&self) -> PathBuf {
        self.0.join("new")
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        // Each file in flight may still be created while the others are removed, and so fail one attempt.
        for _ in 0..=FILES_IN_FLIGHT + 1 {
            match fs::remove_dir_all(&self.0) {
                Ok(()) => return,
                Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {}
                Err(error) => return tracing::warn!("cannot remove {:?}: {error}", self.0),
            }
        }
    }
}

pub(super) fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes a private directory. It gets its real mode only when it is complete and in place.
pub(super) fn make_directory(path: &Path) -> io::Result<()> {
    DirBuilder::new().mode(0o700).create(path)
}

/// The metadata of a path, without following a symlink there, or `None` if nothing is there.
pub(super) fn lstat(path: &Path) -> Result<Option<fs::Metadata>> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        found => found.map(Some).map_err(cannot("write", path)),
    }
}

fn directory_in_the_way(path: &Path) -> Error {
    let message = format!("{path:?} is a directory, and a file belongs there: remove it, or name another destination");
    Error::new(ErrorKind::IsDirectory, message)
}

/// Moves `new` to `destination`. Directories are merged, and anything else is replaced. A refusal changes nothing.
pub(super) fn publish(new: &Path, destination: &Path) -> Result<()> {
    merge(new, destination, Pass::Check)?;
    merge(new, destination, Pass::Rename)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    /// Only looks for reasons to refuse.
    Check,
    Rename,
}

fn merge(new: &Path, destination: &Path, pass: Pass) -> Result<()> {
    let mut pending = vec![(new.to_owned(), destination.to_owned())];
    while let Some((new, old)) = pending.pop() {
        let is_directory = lstat(&new)?.is_some_and(|new| new.is_dir());
        match lstat(&old)? {
            Some(existing) if existing.is_dir() && !is_directory => return Err(directory_in_the_way(&old)),
            Some(existing) if existing.is_dir() => {
                rustix::fs::access(&old, Access::WRITE_OK).map_err(cannot("write in the directory", &old))?;
                for entry in fs::read_dir(&new).map_err(cannot("list", &new))? {
                    let entry = entry.map_err(cannot("list", &new))?;
                    pending.push((entry.path(), old.join(entry.file_name())));
                }
            }
            _ if pass == Pass::Check => {}
            existing => {
                if is_directory && existing.is_some() {
                    fs::remove_file(&old).map_err(cannot("replace", &old))?;
                }
                fs::rename(&new, &old).map_err(cannot("write", &old))?;
            }
        }
    }
    Ok(())
}
