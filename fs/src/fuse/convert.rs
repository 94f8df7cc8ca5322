//! Between the kernel's types and ours.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use blobweave_client::{ErrorKind, Kind};
use fuser::{Errno, FileAttr, FileType, FopenFlags, INodeNo, TimeOrNow};
use jiff::Timestamp;

use crate::error::Error;
use crate::inode::{Number, Stat};
use crate::system::{Access, Opened};
use crate::table::Name;

pub(super) const BLOCK_BYTES: u32 = 4096;
pub(super) const PERMISSIONS: u32 = 0o7777;
/// Programs size their buffers by this, and every call to a FUSE file system is dear.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

/// The one place where an error becomes an errno. What an errno cannot explain is logged.
pub(super) fn errno(error: Error) -> Errno {
    match &error {
        Error::Stale => Errno::ESTALE,
        Error::NotFound => Errno::ENOENT,
        Error::ReadOnly => Errno::EROFS,
        Error::NotOpen => Errno::EBADF,
        Error::NameTooLong => Errno::ENAMETOOLONG,
        Error::TooLarge => Errno::EFBIG,
        Error::OutOfNumbers => Errno::EOVERFLOW,
        Error::Cluster(cause) => match cause.kind() {
            ErrorKind::PathNotFound => Errno::ENOENT,
            ErrorKind::VolumeNotFound | ErrorKind::VersionNotFound => Errno::ESTALE,
            ErrorKind::AlreadyExists => Errno::EEXIST,
            ErrorKind::NotDirectory => Errno::ENOTDIR,
            ErrorKind::IsDirectory => Errno::EISDIR,
            ErrorKind::NotEmpty => Errno::ENOTEMPTY,
            ErrorKind::NameTooLong => Errno::ENAMETOOLONG,
            ErrorKind::TooLarge => Errno::EFBIG,
            ErrorKind::NoSpace => Errno::ENOSPC,
            ErrorKind::Invalid => Errno::EINVAL,
            _ => {
                tracing::warn!("a call on a mount fails with EIO: {error}");
                Errno::EIO
            }
        },
    }
}

pub(super) fn name(parent: INodeNo, name: &OsStr) -> Name {
    Name::new(Number(parent.0), name.as_bytes())
}

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        _ => FileType::RegularFile,
    }
}

pub(super) fn attr(Stat { number, attributes, .. }: &Stat) -> FileAttr {
    let (size, used_bytes) = match attributes.kind {
        Kind::Directory => (BLOCK_BYTES.into(), 0),
        Kind::Symlink => (attributes.symlink.len() as u64, 0),
        _ => (attributes.size, attributes.used_bytes),
    };
    FileAttr {
        ino: INodeNo(number.0),
        size,
        blocks: used_bytes.div_ceil(512),
        atime: attributes.accessed.into(),
        mtime: attributes.modified.into(),
        ctime: attributes.changed.into(),
        crtime: SystemTime::UNIX_EPOCH,
        kind: file_type(attributes.kind),
        perm: (attributes.mode & PERMISSIONS) as u16,
        nlink: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        rdev: 0,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

pub(super) fn timestamp(time: TimeOrNow) -> Timestamp {
    let TimeOrNow::SpecificTime(time) = time else { return Timestamp::now() };
    time.try_into().unwrap_or(if time < SystemTime::UNIX_EPOCH { Timestamp::MIN } else { Timestamp::MAX })
}

pub(super) fn access(flags: i32, drop_privileges: bool) -> Access {
    Access {
        read: flags & libc::O_ACCMODE != libc::O_WRONLY,
        write: flags & libc::O_ACCMODE != libc::O_RDONLY,
        append: flags & libc::O_APPEND != 0,
        direct: flags & libc::O_DIRECT != 0,
        truncate: flags & libc::O_TRUNC != 0,
        exclusive: flags & libc::O_EXCL != 0,
        drop_privileges,
    }
}

pub(super) fn open_flags(access: Access, opened: &Opened) -> FopenFlags {
    let mut flags = FopenFlags::empty();
    flags.set(FopenFlags::FOPEN_KEEP_CACHE, opened.unchanged);
    flags.set(FopenFlags::FOPEN_DIRECT_IO, access.bypasses_cache());
    flags.set(FopenFlags::FOPEN_NOFLUSH, !access.write);
    flags
}
