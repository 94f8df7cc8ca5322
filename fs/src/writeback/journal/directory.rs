//! The directory on the local disk that holds one mount's logs.
//!
//! It is locked for as long as a worker or a keeper has its descriptor, so an unlocked one is abandoned.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use rustix::fs::{AtFlags, Dir, FlockOperation, Mode, OFlags, flock, fstatvfs, open, openat, statat, unlinkat};

use super::space::{DiskBytes, JournalSpace};
use crate::base::MountId;

const PREFIX: &str = "blobweave-journal-";

pub(crate) struct JournalDir {
    descriptor: OwnedFd,
    name: String,
    pub(super) space: JournalSpace,
}

fn dir_name(id: MountId) -> String {
    format!("{PREFIX}{:016x}", id.0)
}

impl JournalDir {
    pub(crate) fn create(root: &Path, id: MountId, space: JournalSpace) -> io::Result<Self> {
        fs::create_dir_all(root)?;
        remove_abandoned(root);

        // The directory gets its name only once it is locked, or another mount would take it for abandoned.
        let hidden = format!(".{}", dir_name(id));
        fs::DirBuilder::new().mode(0o700).create(root.join(&hidden))?;
        let Self { descriptor, .. } = Self::lock(root, hidden.clone())?;
        fs::rename(root.join(hidden), root.join(dir_name(id)))?;
        Ok(Self::resume(descriptor, id, space))
    }

    pub(crate) fn resume(descriptor: OwnedFd, id: MountId, space: JournalSpace) -> Self {
        Self { descriptor, name: dir_name(id), space }
    }

    fn lock(root: &Path, name: String) -> io::Result<Self> {
        let descriptor = open(root.join(&name), OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?;
        flock(&descriptor, FlockOperation::NonBlockingLockExclusive)?;
        Ok(Self { descriptor, name, space: JournalSpace::default() })
    }

    pub(crate) fn open(&self, name: &str, flags: OFlags) -> io::Result<File> {
        Ok(openat(self, name, flags | OFlags::RDWR | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR)?.into())
    }

    /// Writes bytes to a file without a name, so that they need no memory.
    pub(crate) fn spill(&self, data: &[u8]) -> io::Result<File> {
        self.check_free_space()?;
        let mut file = self.open(".", OFlags::TMPFILE)?;
        file.write_all(data).map(|()| file)
    }

    pub(crate) fn unlink(&self, name: &str) {
        match unlinkat(self, name, AtFlags::empty()) {
            Ok(()) | Err(rustix::io::Errno::NOENT) => {}
            Err(error) => tracing::error!("cannot remove {name} from the journal {}: {error}", self.name),
        }
    }

    /// Whether the disk takes a new file.
    pub(crate) fn check_free_space(&self) -> io::Result<()> {
        self.check_log_may_grow(0)
    }

    pub(super) fn check_log_may_grow(&self, log_bytes: u64) -> io::Result<()> {
        let disk = fstatvfs(self)?;
        let [total, free] = [disk.f_blocks, disk.f_bavail].map(|blocks| blocks.saturating_mul(disk.f_frsize));
        self.space.check(DiskBytes { total, free }, log_bytes)
    }

    /// Removes the directory with its logs. Returns whether any log still had entries.
    pub(crate) fn remove(&self) -> io::Result<bool> {
        let names = Dir::read_from(self)?.map(|entry| Ok(entry?.file_name().to_owned()));
        let mut names = names.collect::<io::Result<Vec<CString>>>()?;
        names.retain(|name| !name.to_bytes().starts_with(b"."));

        let has_entries = |name: &CString| {
            name.to_bytes().ends_with(b".steps")
                && statat(self, name, AtFlags::empty()).is_ok_and(|stat| stat.st_size > 0)
        };
        let had_entries = names.iter().any(has_entries);
        for name in &names {
            unlinkat(self, name, AtFlags::empty())?;
        }
        unlinkat(self, format!("../{}", self.name), AtFlags::REMOVEDIR)?;
        Ok(had_entries)
    }
}

impl AsFd for JournalDir {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

/// Removes the journals of mounts whose worker and keeper both died. Their logs cannot be committed: the commit ids
/// died with the records, so nobody knows which entries are in a version already.
fn remove_abandoned(root: &Path) {
    let is_ours = |found: fs::Metadata| found.uid() == rustix::process::geteuid().as_raw();
    for entry in fs::read_dir(root).into_iter().flatten().flatten() {
        if let Ok(name) = entry.file_name().into_string()
            && name.starts_with(PREFIX)
            && entry.metadata().is_ok_and(is_ours)
            && JournalDir::lock(root, name).and_then(|dir| dir.remove()).unwrap_or(false)
        {
            let path = entry.path();
            tracing::error!("a mount died with writes that were never committed: {} is removed", path.display());
        }
    }
}
