//! Bind mounts for pods, and the removal of mounts. Directories and files are only ever removed when they are empty.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fs, io};

use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags, mount_bind, mount_remount, unmount};

use super::table::{Source, Table};
use crate::error::{Error, Result};

/// What pods are given of a staged volume.
#[derive(Debug, Clone)]
pub(super) enum Origin {
    Directory(PathBuf),
    Device(PathBuf),
}

impl Origin {
    /// `None` if someone else has unmounted it.
    pub fn source(&self, table: &Table) -> Result<Option<Source>> {
        Ok(match self {
            Self::Directory(staging) => table.at(staging)?.map(|mounted| mounted.source.clone()),
            Self::Device(node) => node.file_name().map(|name| Source::Node(name.into())),
        })
    }

    fn path(&self) -> &Path {
        let (Self::Directory(path) | Self::Device(path)) = self;
        path
    }

    fn make_mount_point(&self, path: &Path) -> Result<()> {
        match self {
            Self::Directory(_) => make_directory(path),
            Self::Device(_) => {
                fs::File::options().append(true).create(true).open(path).map(drop).map_err(Error::io("create", path))
            }
        }
    }
}

/// One pod's view of a staged volume.
#[derive(Debug)]
pub(super) struct Bind {
    pub target: PathBuf,
    pub flags: MountFlags,
    /// No other pod may have the volume.
    pub exclusive: bool,
}

impl Bind {
    pub fn make(&self, origin: &Origin) -> Result<()> {
        let (target, mut flags, table) = (&self.target, self.flags, Table::read()?);
        let source =
            origin.source(&table)?.ok_or_else(|| Error::io("find the mount on", origin.path())(Errno::NOENT))?;
        if let Some(found) = table.at(target)?.filter(|found| found.source == source) {
            if found.read_only != flags.contains(MountFlags::RDONLY) {
                return Err(Error::Mismatch(format!("{} is published already, with other access", target.display())));
            }
            return Ok(());
        }
        let staged = table.at(origin.path())?;
        if self.exclusive
            && let Some(other) = table.of(&source).find(|mounted| Some(*mounted) != staged)
        {
            let other = other.point.display();
            return Err(Error::Precondition(format!("the volume is for one pod at a time, and is in use at {other}")));
        }
        detach_all(target, UnmountFlags::empty())?;
        origin.make_mount_point(target)?;
        if matches!(origin, Origin::Device(_)) {
            flags.remove(MountFlags::NODEV);
        }

        // A new mount propagates to the host, but a change of its flags does not. So they are set on a mount in
        // between, from which the pod's inherits them.
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let between = std::env::temp_dir().join(format!("blobweave-bind-{}", NEXT.fetch_add(1, Ordering::Relaxed)));
        unbind(&between)?;
        origin.make_mount_point(&between)?;
        let bound = mount_bind(origin.path(), &between)
            .and_then(|()| mount_remount(&between, flags | MountFlags::BIND, ""))
            .and_then(|()| mount_bind(&between, target));
        let cleared = unbind(&between);
        bound.map_err(Error::io("bind the volume to", target)).and(cleared)
    }
}

pub(super) fn unbind(target: &Path) -> Result<()> {
    detach_all(target, UnmountFlags::empty())?;
    let removed = fs::symlink_metadata(target).and_then(|found| {
        if found.is_file() && found.len() == 0 { fs::remove_file(target) } else { fs::remove_dir(target) }
    });
    match removed {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.map_err(Error::io("remove", target)),
    }
}

/// Clears a staging directory of what nobody serves. Its users are woken with an error, if they still wait.
pub(super) fn clear_dead(staging: &Path) -> Result<()> {
    detach_all(staging, UnmountFlags::FORCE)?;
    Ok(blobweave_fs::clear_dead_device(staging)?)
}

/// Takes our mounts off a path, dead or alive. A lazy unmount waits for neither the mount's users nor its server.
fn detach_all(path: &Path, flags: UnmountFlags) -> Result<()> {
    while let Some(mounted) = Table::read()?.at(path)? {
        if !mounted.may_be_ours() {
            let (path, kind) = (path.display(), &mounted.kind);
            return Err(Error::Precondition(format!(
                "{path} has a mount of type {kind}, which is not ours: unmount it"
            )));
        }
        unmount(path, flags | UnmountFlags::DETACH | UnmountFlags::NOFOLLOW).map_err(Error::io("unmount", path))?;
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
        assert!(unbind(&target).is_err() && unbind(&file).is_err() && file.exists());

        fs::write(&file, "").unwrap();
        unbind(&file).unwrap();
        unbind(&target).unwrap();
        assert!(!target.exists());
    }
}
