//! The kernel's FUSE messages, with the layouts and the names that `linux/fuse.h` gives them.

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Declares each struct with its size in the kernel, which is checked at compile time. `IntoBytes` refuses implicit
/// padding, so the fields lie end to end.
macro_rules! kernel_structs {
    ($($name:ident = $size:literal { $($field:ident: $type:ty),* })*) => {$(
        #[derive(Debug, Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
        #[repr(C)]
        pub(super) struct $name {
            $(pub(super) $field: $type),*
        }
        const _: () = assert!(size_of::<$name>() == $size);
    )*};
}

kernel_structs! {
    InHeader = 40 { len: u32, opcode: u32, unique: u64, nodeid: u64, uid: u32, gid: u32, pid: u32, _padding: u32 }
    OutHeader = 16 { len: u32, error: i32, unique: u64 }

    InitIn = 64 { major: u32, minor: u32, max_readahead: u32, flags: u32, flags2: u32, _unused: [u32; 11] }
    InitOut = 64 {
        major: u32, minor: u32, max_readahead: u32, flags: u32, max_background: u16, congestion_threshold: u16,
        max_write: u32, time_gran: u32, max_pages: u16, map_alignment: u16, flags2: u32, _unused: [u32; 7]
    }
    InterruptIn = 8 { unique: u64 }
    ForgetIn = 8 { nlookup: u64 }
    BatchForgetIn = 8 { count: u32, _dummy: u32 }
    ForgetOne = 16 { nodeid: u64, nlookup: u64 }

    Attr = 88 {
        ino: u64, size: u64, blocks: u64, atime: u64, mtime: u64, ctime: u64,
        atimensec: u32, mtimensec: u32, ctimensec: u32,
        mode: u32, nlink: u32, uid: u32, gid: u32, rdev: u32, blksize: u32, flags: u32
    }
    AttrOut = 104 { attr_valid: u64, attr_valid_nsec: u32, _dummy: u32, attr: Attr }
    EntryOut = 128 {
        nodeid: u64, generation: u64, entry_valid: u64, attr_valid: u64, entry_valid_nsec: u32, attr_valid_nsec: u32,
        attr: Attr
    }
    SetattrIn = 88 {
        valid: u32, _padding: u32, fh: u64, size: u64, lock_owner: u64, atime: u64, mtime: u64, ctime: u64,
        atimensec: u32, mtimensec: u32, ctimensec: u32, mode: u32, _unused4: u32, uid: u32, gid: u32, _unused5: u32
    }
    Kstatfs = 80 {
        blocks: u64, bfree: u64, bavail: u64, files: u64, ffree: u64, bsize: u32, namelen: u32, frsize: u32,
        _spare: [u32; 7]
    }
    // The short form, `FUSE_COMPAT_SETXATTR_IN_SIZE`, and what follows it with `SETXATTR_EXT`.
    SetxattrIn = 8 { size: u32, flags: u32 }
    SetxattrExt = 8 { setxattr_flags: u32, _padding: u32 }
    GetxattrIn = 8 { size: u32, _padding: u32 }
    GetxattrOut = 8 { size: u32, _padding: u32 }

    MknodIn = 16 { mode: u32, rdev: u32, umask: u32, _padding: u32 }
    MkdirIn = 8 { mode: u32, umask: u32 }
    LinkIn = 8 { oldnodeid: u64 }
    RenameIn = 8 { newdir: u64 }
    Rename2In = 16 { newdir: u64, flags: u32, _padding: u32 }
    // The name follows, padded to a multiple of `DIRENT_ALIGNMENT`.
    Dirent = 24 { ino: u64, off: u64, namelen: u32, r#type: u32 }

    OpenIn = 8 { flags: u32, open_flags: u32 }
    CreateIn = 16 { flags: u32, mode: u32, umask: u32, open_flags: u32 }
    OpenOut = 16 { fh: u64, open_flags: u32, _padding: u32 }
    ReadIn = 40 { fh: u64, offset: u64, size: u32, read_flags: u32, lock_owner: u64, flags: u32, _padding: u32 }
    WriteIn = 40 { fh: u64, offset: u64, size: u32, write_flags: u32, lock_owner: u64, flags: u32, _padding: u32 }
    WriteOut = 8 { size: u32, _padding: u32 }
    FallocateIn = 32 { fh: u64, offset: u64, length: u64, mode: u32, _padding: u32 }
    LseekIn = 24 { fh: u64, offset: u64, whence: u32, _padding: u32 }
    LseekOut = 8 { offset: u64 }
    CopyFileRangeIn = 56 { fh_in: u64, off_in: u64, nodeid_out: u64, fh_out: u64, off_out: u64, len: u64, flags: u64 }
    FlushIn = 24 { fh: u64, _unused: u32, _padding: u32, lock_owner: u64 }
    FsyncIn = 16 { fh: u64, fsync_flags: u32, _padding: u32 }
    ReleaseIn = 24 { fh: u64, flags: u32, release_flags: u32, lock_owner: u64 }

    // `end` is the range's last byte.
    FileLock = 24 { start: u64, end: u64, r#type: u32, pid: u32 }
    LkIn = 48 { fh: u64, owner: u64, lk: FileLock, lk_flags: u32, _padding: u32 }
    LkOut = 24 { lk: FileLock }

    NotifyInvalInodeOut = 24 { ino: u64, off: u64, len: u64 }
    // The name follows, and a zero byte.
    NotifyInvalEntryOut = 16 { parent: u64, namelen: u32, flags: u32 }
    NotifyStoreOut = 24 { nodeid: u64, offset: u64, size: u32, _padding: u32 }
}

pub(super) const DIRENT_ALIGNMENT: usize = 8;
/// Set in [`InHeader::unique`] of a request that is sent again.
pub(super) const UNIQUE_RESEND: u64 = 1 << 63;
/// Set in the id of a request's interrupt.
pub(super) const UNIQUE_INTERRUPT: u64 = 1;
/// With `ALLOW_IDMAP`, this is the [`InHeader::uid`] of every request that creates no file.
pub(super) const UNKNOWN_ID: u32 = u32::MAX;

/// [`InHeader::opcode`].
pub(super) mod op {
    pub const LOOKUP: u32 = 1;
    pub const FORGET: u32 = 2;
    pub const GETATTR: u32 = 3;
    pub const SETATTR: u32 = 4;
    pub const READLINK: u32 = 5;
    pub const SYMLINK: u32 = 6;
    pub const MKNOD: u32 = 8;
    pub const MKDIR: u32 = 9;
    pub const UNLINK: u32 = 10;
    pub const RMDIR: u32 = 11;
    pub const RENAME: u32 = 12;
    pub const LINK: u32 = 13;
    pub const OPEN: u32 = 14;
    pub const READ: u32 = 15;
    pub const WRITE: u32 = 16;
    pub const STATFS: u32 = 17;
    pub const RELEASE: u32 = 18;
    pub const FSYNC: u32 = 20;
    pub const SETXATTR: u32 = 21;
    pub const GETXATTR: u32 = 22;
    pub const LISTXATTR: u32 = 23;
    pub const REMOVEXATTR: u32 = 24;
    pub const FLUSH: u32 = 25;
    pub const INIT: u32 = 26;
    pub const OPENDIR: u32 = 27;
    pub const READDIR: u32 = 28;
    pub const RELEASEDIR: u32 = 29;
    pub const FSYNCDIR: u32 = 30;
    pub const GETLK: u32 = 31;
    pub const SETLK: u32 = 32;
    pub const SETLKW: u32 = 33;
    pub const CREATE: u32 = 35;
    pub const INTERRUPT: u32 = 36;
    pub const IOCTL: u32 = 39;
    pub const BATCH_FORGET: u32 = 42;
    pub const FALLOCATE: u32 = 43;
    pub const READDIRPLUS: u32 = 44;
    pub const RENAME2: u32 = 45;
    pub const LSEEK: u32 = 46;
    pub const COPY_FILE_RANGE: u32 = 47;
    pub const TMPFILE: u32 = 51;
}

/// The `flags` of [`InitIn`] and [`InitOut`], with `flags2` as the upper half.
pub(super) mod capability {
    pub const ASYNC_READ: u64 = 1;
    pub const POSIX_LOCKS: u64 = 1 << 1;
    pub const ATOMIC_O_TRUNC: u64 = 1 << 3;
    pub const EXPORT_SUPPORT: u64 = 1 << 4;
    pub const BIG_WRITES: u64 = 1 << 5;
    pub const DONT_MASK: u64 = 1 << 6;
    pub const FLOCK_LOCKS: u64 = 1 << 10;
    pub const DO_READDIRPLUS: u64 = 1 << 13;
    pub const READDIRPLUS_AUTO: u64 = 1 << 14;
    pub const ASYNC_DIO: u64 = 1 << 15;
    pub const PARALLEL_DIROPS: u64 = 1 << 18;
    pub const POSIX_ACL: u64 = 1 << 20;
    pub const MAX_PAGES: u64 = 1 << 22;
    pub const HANDLE_KILLPRIV_V2: u64 = 1 << 28;
    pub const SETXATTR_EXT: u64 = 1 << 29;
    pub const INIT_EXT: u64 = 1 << 30;
    pub const DIRECT_IO_ALLOW_MMAP: u64 = 1 << 36;
    pub const HAS_RESEND: u64 = 1 << 39;
    pub const ALLOW_IDMAP: u64 = 1 << 40;
}

// `SetattrIn::valid`
pub(super) const FATTR_MODE: u32 = 1;
pub(super) const FATTR_UID: u32 = 1 << 1;
pub(super) const FATTR_GID: u32 = 1 << 2;
pub(super) const FATTR_SIZE: u32 = 1 << 3;
pub(super) const FATTR_ATIME: u32 = 1 << 4;
pub(super) const FATTR_MTIME: u32 = 1 << 5;
pub(super) const FATTR_FH: u32 = 1 << 6;
pub(super) const FATTR_ATIME_NOW: u32 = 1 << 7;
pub(super) const FATTR_MTIME_NOW: u32 = 1 << 8;
pub(super) const FATTR_KILL_SUIDGID: u32 = 1 << 11;

// `OpenIn::open_flags` and `CreateIn::open_flags`
pub(super) const OPEN_KILL_SUIDGID: u32 = 1;
// `OpenOut::open_flags`
pub(super) const FOPEN_DIRECT_IO: u32 = 1;
pub(super) const FOPEN_KEEP_CACHE: u32 = 1 << 1;
// `WriteIn::write_flags`
pub(super) const WRITE_CACHE: u32 = 1;
pub(super) const WRITE_LOCKOWNER: u32 = 1 << 1;
pub(super) const WRITE_KILL_SUIDGID: u32 = 1 << 2;
// `SetxattrExt::setxattr_flags`
pub(super) const SETXATTR_ACL_KILL_SGID: u32 = 1;
// `LkIn::lk_flags`
pub(super) const LK_FLOCK: u32 = 1;

// `OutHeader::error` of a message that answers no request
pub(super) const NOTIFY_INVAL_INODE: i32 = 2;
pub(super) const NOTIFY_INVAL_ENTRY: i32 = 3;
pub(super) const NOTIFY_STORE: i32 = 4;
pub(super) const NOTIFY_RESEND: i32 = 7;
