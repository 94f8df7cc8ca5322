//! Bind mounts for pods, and the removal of mounts. Directories are only ever removed when they are empty.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fs, io};

use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags, mount_bind, mount_remount, unmount};

use super::table::{Mounted, mounted_at};
use crate::error::{Error, Result};

/// How the kernel lists our mounts.
const KIND: &str = "fuse.blobweave";

/// One pod's view of a staged volume.
#[derive(Debug)]
pub(super) struct Bind {
    pub target: PathBuf,
    pub flags: MountFlags,
}

impl Bind {
    pub fn make(&self, staging: &Path) -> Result<()> {
        let Self { target, flags } = self;
        let staged = mounted_at(staging)?.ok_or_else(|| Error::io("find the mount on", staging)(Errno::NOENT))?;
        if let Some(found) = mounted_at(target)?.filter(|found| found.device == staged.device) {
            if found.read_only != flags.contains(MountFlags::RDONLY) {
                return Err(Error::Mismatch(format!("{} is published already, with other access", target.display())));
            }
            return Ok(());
        }
        detach_all(target)?;
        make_directory(target)?;

        // A new mount propagates to the host, but a change of its flags does not. So they are set on a mount in
        // between, from which the pod's inherits them.
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let between = std::env::temp_dir().join(format!("blobweave-bind-{}", NEXT.fetch_add(1, Ordering::Relaxed)));
        make_directory(&between)?;
        let bound = mount_bind(staging, &between)
            .and_then(|()| mount_remount(&between, *flags | MountFlags::BIND, ""))
            .and_then(|()| mount_bind(&between, target));
        let cleared = unbind(&between);
        bound.map_err(Error::io("bind the volume to", target)).and(cleared)
    }
}

pub(super) fn unbind(target: &Path) -> Result<()> {
    detach_all(target)?;
    match fs::remove_dir(target) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.map_err(Error::io("remove", target)),
    }
}

/// Takes our mounts off a directory, dead or alive. A lazy unmount waits for neither the mount's users nor its server.
pub(super) fn detach_all(path: &Path) -> Result<()> {
    while let Some(Mounted { kind, .. }) = mounted_at(path)? {
        if kind != KIND {
            let path = path.display();
            return Err(Error::Precondition(format!(
                "{path} has a mount of type {kind}, which is not ours: unmount it"
            )));
        }
        unmount(path, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW).map_err(Error::io("unmount", path))?;
    }
    Ok(())
}

pub(super) fn make_directory(path: &Path) -> Result<()> {
    fs::create_dir_all(path).map_err(Error::io("create", path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_under_a_mount_path_are_never_deleted() {
        let directory = tempfile::tempdir().unwrap();
        let (target, file) = (directory.path().join("target"), directory.path().join("target/file"));
        unbind(&file).unwrap();
        make_directory(&target).unwrap();
        fs::write(&file, "data").unwrap();
        assert!(unbind(&target).is_err() && file.exists());

        fs::remove_file(file).unwrap();
        unbind(&target).unwrap();
        assert!(!target.exists());
    }
}
