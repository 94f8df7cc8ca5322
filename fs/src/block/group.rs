//! Gives all files of a block volume to a group, by the rules of Kubernetes' `fsGroup`.
//!
//! This runs as root, in a tree that a pod may be changing. So each name is opened once, without following a symlink,
//! and is examined and changed through that descriptor alone.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use rustix::fs::{AtFlags, Dir, FileType, Gid, Mode, OFlags, chmod, chownat, fstat, openat};
use rustix::io::Errno;

/// The group can read and write every file, and so can the owner.
const FILE_BITS: u32 = 0o660;
/// Both can also enter a directory, and its new files get the group.
const DIRECTORY_BITS: u32 = 0o2770;
const PERMISSIONS: u32 = 0o7777;

/// The mode that a file must have once it is given to a group. A symlink keeps its mode.
pub fn mode_for_group(mode: u32, is_directory: bool) -> u32 {
    mode & PERMISSIONS | if is_directory { DIRECTORY_BITS } else { FILE_BITS }
}

/// Whether a directory needs no change.
pub fn directory_has_group(own_group: u32, mode: u32, group: u32) -> bool {
    own_group == group && mode & DIRECTORY_BITS == DIRECTORY_BITS
}

/// Blocks. Changes only what differs, and each directory after its contents, so a root that matches proves a whole
/// walk.
pub(crate) fn give_tree_to_group(root: BorrowedFd<'_>, group: u32) -> io::Result<()> {
    let device = fstat(root)?.st_dev;
    let mut ancestors = vec![open_directory(root)?];
    while let Some(directory) = ancestors.last_mut() {
        let Some(entry) = directory.read().transpose()? else {
            give_to_group(directory.fd()?, group)?;
            ancestors.pop();
            continue;
        };
        let name = entry.file_name();
        if name == c"." || name == c".." {
            continue;
        }
        let file = match openat(directory.fd()?, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())
        {
            Err(Errno::NOENT) => continue,
            opened => opened?,
        };
        let found = fstat(&file)?;
        match FileType::from_raw_mode(found.st_mode) {
            _ if found.st_dev != device => {}
            FileType::Directory => match open_directory(file.as_fd()) {
                Err(Errno::NOENT) => {}
                opened => ancestors.push(opened?),
            },
            _ => give_to_group(file.as_fd(), group)?,
        }
    }
    Ok(())
}

/// A new access time would be a write, and so make a version.
fn open_directory(directory: BorrowedFd<'_>) -> Result<Dir, Errno> {
    Dir::new(openat(directory, c".", OFlags::DIRECTORY | OFlags::NOATIME | OFlags::CLOEXEC, Mode::empty())?)
}

fn give_to_group(file: BorrowedFd<'_>, group: u32) -> io::Result<()> {
    let found = fstat(file)?;
    let kind = FileType::from_raw_mode(found.st_mode);
    let mode = mode_for_group(found.st_mode, kind == FileType::Directory);
    let change = || {
        if found.st_gid != group {
            chownat(file, c"", None, Some(Gid::from_raw(group)), AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW)?;
        }
        // A new group clears the set-id bits, so they are set again, as the kubelet does.
        if kind != FileType::Symlink && fstat(file)?.st_mode & PERMISSIONS != mode {
            chmod(format!("/proc/thread-self/fd/{}", file.as_raw_fd()), Mode::from_raw_mode(mode))?;
        }
        Ok(())
    };
    match change() {
        // An immutable file must not keep the pod from starting.
        Ok(()) | Err(Errno::PERM) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}
