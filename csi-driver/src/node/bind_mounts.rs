//! The system calls behind publishing and unpublishing: bind mounts on target paths, and the removal of dead mounts.
//!
//! Everything here blocks. A directory or a file is removed only if it is empty, so no user data can be deleted.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fs, io};

use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags, mount_bind, mount_remount, unmount};

use super::mount_table::{MountSource, MountTable};
use crate::error::{Error, Result};

/// The path of a staged volume that is bind-mounted on target paths.
#[derive(Debug, Clone)]
pub(super) enum BindSource {
    /// The staging path, for a volume that pods see as a file system.
    Directory(PathBuf),
    /// The node of the loop device, for a raw block volume.
    Device(PathBuf),
}

impl BindSource {
    /// How the mount table shows this volume and its bind mounts. `None` means that another process has unmounted the
    /// staging path.
    pub fn mount_source(&self, table: &MountTable) -> Result<Option<MountSource>> {
        Ok(match self {
            Self::Directory(staging_path) => table.mount_at(staging_path)?.map(|entry| entry.source.clone()),
            Self::Device(node) => node.file_name().map(|name| MountSource::LoopDevice(name.into())),
        })
    }

    pub fn is_mounted_at(&self, target_path: &Path) -> Result<bool> {
        let table = MountTable::read()?;
        let mount_source = self.mount_source(&table)?;
        Ok(table.mount_at(target_path)?.is_some_and(|entry| Some(&entry.source) == mount_source.as_ref()))
    }

    fn path(&self) -> &Path {
        let (Self::Directory(path) | Self::Device(path)) = self;
        path
    }

    /// A directory can only be mounted on a directory, and a device only on a file.
    fn create_mount_point(&self, path: &Path) -> Result<()> {
        match self {
            Self::Directory(_) => create_directory(path),
            Self::Device(_) => {
                fs::File::options().append(true).create(true).open(path).map_err(Error::io("create", path))?;
                Ok(())
            }
        }
    }
}

/// The bind mount that publishes a staged volume to one pod.
#[derive(Debug)]
pub(super) struct BindMount {
    pub target_path: PathBuf,
    pub flags: MountFlags,
    /// The volume must not be published at any other target path.
    pub exclusive: bool,
}

impl BindMount {
    pub fn is_read_only(&self) -> bool {
        self.flags.contains(MountFlags::RDONLY)
    }

    /// Makes the bind mount. The call is idempotent, and replaces a stale mount of ours on the target path.
    pub fn publish(&self, source: &BindSource) -> Result<()> {
        let target_path = &self.target_path;
        let table = MountTable::read()?;
        let Some(mount_source) = source.mount_source(&table)? else {
            return Err(Error::io("find the mount on", source.path())(Errno::NOENT));
        };

        if let Some(existing) = table.mount_at(target_path)?
            && existing.source == mount_source
        {
            if existing.read_only != self.is_read_only() {
                let target_path = target_path.display();
                return Err(Error::AlreadyExists(format!("{target_path} is published already, with other access")));
            }
            return Ok(());
        }

        let staging_mount = table.mount_at(source.path())?;
        if self.exclusive
            && let Some(other) = table.mounts_of(&mount_source).find(|entry| Some(*entry) != staging_mount)
        {
            let other = other.mount_point.display();
            return Err(Error::Precondition(format!("the volume is for one pod at a time, and is in use at {other}")));
        }

        unmount_all(target_path, UnmountFlags::empty())?;
        source.create_mount_point(target_path)?;
        let mut flags = self.flags;
        if matches!(source, BindSource::Device(_)) {
            flags.remove(MountFlags::NODEV);
        }
        bind_with_flags(source, target_path, flags)
    }
}

/// Bind-mounts `source` on `target_path` by way of a temporary mount.
///
/// A new mount propagates from this container to the host, but a later change of its flags does not. So the flags are
/// set on the temporary mount, and the mount on the target path inherits them when it is made.
fn bind_with_flags(source: &BindSource, target_path: &Path, flags: MountFlags) -> Result<()> {
    static NEXT_NUMBER: AtomicU64 = AtomicU64::new(0);
    let number = NEXT_NUMBER.fetch_add(1, Ordering::Relaxed);
    let temporary = std::env::temp_dir().join(format!("blobweave-bind-{number}"));
    unmount_and_remove(&temporary)?;
    source.create_mount_point(&temporary)?;

    let bound = mount_bind(source.path(), &temporary)
        .and_then(|()| mount_remount(&temporary, flags | MountFlags::BIND, ""))
        .and_then(|()| mount_bind(&temporary, target_path));
    let cleaned_up = unmount_and_remove(&temporary);
    bound.map_err(Error::io("bind the volume to", target_path))?;
    cleaned_up
}

/// Unmounts our mounts from `path`, and removes the mount point. The call is idempotent.
pub(super) fn unmount_and_remove(path: &Path) -> Result<()> {
    unmount_all(path, UnmountFlags::empty())?;
    let removed = fs::symlink_metadata(path).and_then(|metadata| {
        if metadata.is_file() && metadata.len() == 0 { fs::remove_file(path) } else { fs::remove_dir(path) }
    });
    match removed {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.map_err(Error::io("remove", path)),
    }
}

/// Clears a staging path of the mounts and the loop device that no worker serves. The unmount is forced, so processes
/// that still wait on such a mount wake with an error.
pub(super) fn clear_dead_mounts(staging_path: &Path) -> Result<()> {
    unmount_all(staging_path, UnmountFlags::FORCE)?;
    Ok(blobweave_fs::clear_dead_device(staging_path)?)
}

/// Unmounts every mount that is stacked on `path`, dead or alive, and fails at one that is not ours. The unmounts are
/// lazy, so they wait neither for a mount's users nor for its worker.
fn unmount_all(path: &Path, flags: UnmountFlags) -> Result<()> {
    while let Some(entry) = MountTable::read()?.mount_at(path)? {
        if !entry.may_be_ours() {
            return Err(Error::Precondition(format!(
                "{} has a mount of type {}, which is not ours: unmount it",
                path.display(),
                entry.fs_type
            )));
        }
        unmount(path, flags | UnmountFlags::DETACH | UnmountFlags::NOFOLLOW).map_err(Error::io("unmount", path))?;
    }
    Ok(())
}

pub(super) fn create_directory(path: &Path) -> Result<()> {
    fs::create_dir_all(path).map_err(|error| match error.kind() {
        // All of the container is read-only but for the kubelet's directory.
        io::ErrorKind::ReadOnlyFilesystem => Error::Precondition(format!(
            "cannot create {}, which is read-only here: set the chart's node.kubeletDir to the kubelet's own root \
             directory, and not to a symlink",
            path.display()
        )),
        _ => Error::io("create", path)(error),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_under_a_mount_path_are_never_deleted() {
        let directory = tempfile::tempdir().unwrap();
        let target = directory.path().join("target");
        let file = target.join("file");
        unmount_and_remove(&file).unwrap();
        create_directory(&target).unwrap();
        fs::write(&file, "data").unwrap();
        assert!(unmount_and_remove(&target).is_err() && unmount_and_remove(&file).is_err() && file.exists());

        fs::write(&file, "").unwrap();
        unmount_and_remove(&file).unwrap();
        unmount_and_remove(&target).unwrap();
        assert!(!target.exists());
    }
}
