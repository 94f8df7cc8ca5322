//! The folder that holds one mount's logs. It is locked for as long as a worker or a keeper has its descriptor.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use rustix::fs::{AtFlags, Dir, FlockOperation, Mode, OFlags, flock, fstatvfs, open, openat, statat, unlinkat};

const PREFIX: &str = "blobweave-journal-";
/// A tenth of the disk is left to others, but no more than this.
const SPARED_BYTES: u64 = 1 << 30;

pub(crate) struct Folder {
    descriptor: OwnedFd,
    name: String,
}

fn name(id: u64) -> String {
    format!("{PREFIX}{id:016x}")
}

impl Folder {
    pub(crate) fn create(root: &Path, id: u64) -> io::Result<Self> {
        fs::create_dir_all(root)?;
        remove_abandoned(root);
        // It gets its name once it is locked, or another mount would take it for abandoned.
        let fresh = format!(".{}", name(id));
        fs::DirBuilder::new().mode(0o700).create(root.join(&fresh))?;
        let Self { descriptor, .. } = Self::lock(root, fresh.clone())?;
        fs::rename(root.join(fresh), root.join(name(id))).map(|()| Self::resume(descriptor, id))
    }

    pub(crate) fn resume(descriptor: OwnedFd, id: u64) -> Self {
        Self { descriptor, name: name(id) }
    }

    fn lock(root: &Path, name: String) -> io::Result<Self> {
        let descriptor = open(root.join(&name), OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?;
        flock(&descriptor, FlockOperation::NonBlockingLockExclusive)?;
        Ok(Self { descriptor, name })
    }

    pub(crate) fn open(&self, name: &str, flags: OFlags) -> io::Result<File> {
        Ok(openat(self, name, flags | OFlags::RDWR | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR)?.into())
    }

    /// A file without a name, which has these bytes.
    pub(crate) fn set_aside(&self, data: &[u8]) -> io::Result<File> {
        self.check_room()?;
        let mut file = self.open(".", OFlags::TMPFILE)?;
        file.write_all(data).map(|()| file)
    }

    pub(crate) fn unlink(&self, name: &str) {
        match unlinkat(self, name, AtFlags::empty()) {
            Ok(()) | Err(rustix::io::Errno::NOENT) => {}
            Err(error) => tracing::error!("cannot remove {name} from the journal {}: {error}", self.name),
        }
    }

    pub(crate) fn check_room(&self) -> io::Result<()> {
        let disk = fstatvfs(self)?;
        let spared_bytes = SPARED_BYTES.min(disk.f_blocks.saturating_mul(disk.f_frsize) / 10);
        let free_bytes = disk.f_bavail.saturating_mul(disk.f_frsize);
        if free_bytes < spared_bytes { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    /// Returns whether any step was left in it.
    pub(crate) fn remove(&self) -> io::Result<bool> {
        let names = Dir::read_from(self)?.map(|entry| Ok(entry?.file_name().to_owned()));
        let mut names = names.collect::<io::Result<Vec<CString>>>()?;
        names.retain(|name| !name.to_bytes().starts_with(b"."));
        let has_steps = |name: &CString| {
            name.to_bytes().ends_with(b".steps") && statat(self, name, AtFlags::empty()).is_ok_and(|it| it.st_size > 0)
        };
        let had_steps = names.iter().any(has_steps);
        names.iter().try_for_each(|name| unlinkat(self, name, AtFlags::empty()))?;
        unlinkat(self, format!("../{}", self.name), AtFlags::REMOVEDIR)?;
        Ok(had_steps)
    }
}

impl AsFd for Folder {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

/// What a worker and its keeper left when both died. It cannot be committed: nobody knows what is in a version already.
fn remove_abandoned(root: &Path) {
    let is_ours = |found: fs::Metadata| found.uid() == rustix::process::geteuid().as_raw();
    for entry in fs::read_dir(root).into_iter().flatten().flatten() {
        if let Ok(name) = entry.file_name().into_string()
            && name.starts_with(PREFIX)
            && entry.metadata().is_ok_and(is_ours)
            && Folder::lock(root, name).and_then(|folder| folder.remove()).unwrap_or(false)
        {
            let path = entry.path();
            tracing::error!("a mount died with writes that were never committed: {} is removed", path.display());
        }
    }
}
