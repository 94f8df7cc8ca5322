//! Each request of the kernel, as a call on the file system.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use blobweave_client::{Create, SetAttributes};
use blobweave_core::limits::NAME_BYTES;
use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, Request, TimeOrNow, WriteFlags,
};

use super::Adapter;
use super::convert::{self, BLOCK_BYTES, PERMISSIONS, attr, errno};
use super::refusals::refusals;
use crate::error::Result;
use crate::inode::{Number, Stat};
use crate::system::{Found, HandleId, Listed, Process, Write};
use crate::table::Name;

const WRITE_BYTES: u32 = 1 << 20;
const BACKGROUND_REQUESTS: u16 = 64;
/// Inodes have no limit, but programs take 0 for a full disk.
const FREE_INODES: u64 = 1 << 32;
/// Ids are never reused.
const GENERATION: Generation = Generation(0);

/// The kernel's writeback cache is not among them: it writes whole pages, and so would undo other mounts' writes.
const CAPABILITIES: InitFlags = InitFlags::FUSE_ATOMIC_O_TRUNC
    .union(InitFlags::FUSE_ASYNC_DIO)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_READDIRPLUS_AUTO)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);

fn reply_empty(reply: ReplyEmpty, outcome: Result<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_entry(reply: ReplyEntry, found: Result<Found>) {
    match found {
        Ok(Found { stat, name_fresh_for }) => {
            reply.entry_with_ttls(&stat.fresh_for, &name_fresh_for, &attr(&stat), GENERATION)
        }
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_attr(reply: ReplyAttr, stat: Result<Stat>) {
    match stat {
        Ok(stat) => reply.attr(&stat.fresh_for, &attr(&stat)),
        Err(error) => reply.error(errno(error)),
    }
}

impl Adapter {
    fn make(&self, name: Name, create: Create, owner: Owner, reply: ReplyEntry) {
        let create = create.owner(owner.uid, owner.gid);
        self.serve(|system| async move { reply_entry(reply, system.make(name, create).await) });
    }

    fn remove(&self, name: Name, directory: bool, reply: ReplyEmpty) {
        self.serve(|system| async move { reply_empty(reply, system.remove(name, directory).await) });
    }
}

impl Filesystem for Adapter {
    refusals!();

    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let accepted = config.add_capabilities(CAPABILITIES & config.capabilities()).is_ok()
            && config.set_max_write(WRITE_BYTES).is_ok()
            && config.set_max_background(BACKGROUND_REQUESTS).is_ok();
        if accepted { Ok(()) } else { Err(io::Error::other("the kernel's FUSE refuses our settings")) }
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = convert::name(parent, name);
        self.serve(|system| async move { reply_entry(reply, system.lookup(name).await) });
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.system.forget(Number(inode.0), lookups);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(|system| async move { reply_attr(reply, system.stat(Number(inode.0)).await) });
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _changed: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let mut set = SetAttributes::default();
        (set.mode, set.uid, set.gid, set.size) = (mode.map(|mode| mode & PERMISSIONS), uid, gid, size);
        (set.accessed, set.modified) = (accessed.map(convert::timestamp), modified.map(convert::timestamp));
        self.serve(|system| async move {
            reply_attr(reply, system.set_attributes(Number(inode.0), set, handle.is_some(), drop_privileges).await);
        });
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        self.serve(|system| async move {
            match system.read_link(Number(inode.0)).await {
                Ok(target) => reply.data(&target),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        if mode & libc::S_IFMT != libc::S_IFREG {
            return reply.error(Errno::EPERM);
        }
        self.make(convert::name(parent, name), Create::blob().mode(mode & PERMISSIONS), owner, reply);
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, owner: Owner, reply: ReplyEntry) {
        self.make(convert::name(parent, name), Create::directory().mode(mode & PERMISSIONS), owner, reply);
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        self.make(convert::name(parent, name), Create::symlink(target.as_os_str().as_bytes()), owner, reply);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(convert::name(parent, name), false, reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(convert::name(parent, name), true, reply);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        if !RenameFlags::RENAME_NOREPLACE.contains(flags) {
            return reply.error(Errno::EINVAL);
        }
        let (from, to) = (convert::name(parent, name), convert::name(new_parent, new_name));
        self.serve(|system| async move { reply_empty(reply, system.rename(from, to, flags.is_empty()).await) });
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, drop_privileges: bool, reply: ReplyOpen) {
        let (access, cache) = (convert::access(flags.0, drop_privileges), self.cache.clone());
        self.serve(|system| async move {
            match system.open(Number(inode.0), access).await {
                Ok(opened) => {
                    // By itself the kernel drops only the bytes, and would stop reading at the old size.
                    if !opened.unchanged || access.truncate {
                        cache.purge_attributes(inode);
                    }
                    reply.opened(FileHandle(opened.handle.0), convert::open_flags(access, &opened));
                }
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        flags: i32,
        drop_privileges: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let (name, access) = (convert::name(parent, name), convert::access(flags, drop_privileges));
        self.serve(|system| async move {
            match system.create(name, mode & PERMISSIONS, (owner.uid, owner.gid), access).await {
                Ok((Found { stat, name_fresh_for }, opened)) => {
                    let (handle, flags) = (FileHandle(opened.handle.0), convert::open_flags(access, &opened));
                    reply.created(&name_fresh_for, &attr(&stat), GENERATION, handle, flags);
                }
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.serve(|system| async move {
            match system.read(HandleId(handle.0), offset, length).await {
                Ok(bytes) => reply.data(&bytes),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        write_flags: WriteFlags,
        flags: OpenFlags,
        writer: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (length, cache) = (data.len() as u32, self.cache.clone());
        let room = futures::executor::block_on(self.incoming.clone().acquire_many_owned(length));
        let flags = if write_flags.contains(WriteFlags::FUSE_WRITE_CACHE) { 0 } else { flags.0 };
        let write = Write {
            offset: (flags & libc::O_APPEND == 0).then_some(offset),
            data: data.to_vec(),
            writer: writer.map(|owner| Process(owner.0)),
            sync: flags & libc::O_DSYNC != 0,
            drop_privileges: write_flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        };
        self.serve(|system| async move {
            let written = system.write(HandleId(handle.0), write).await;
            drop(room);
            let outdated = match written {
                Ok(outdated) => outdated,
                Err(error) => return reply.error(errno(error)),
            };
            // Pages that a mapping writes back are locked until we answer, and are right as they are.
            match outdated.bytes.filter(|_| !write_flags.contains(WriteFlags::FUSE_WRITE_CACHE)) {
                Some(range) => cache.purge_bytes(inode, range).await,
                None if outdated.attributes => cache.purge_attributes(inode),
                None => {}
            }
            reply.written(length);
        });
    }

    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let punch = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => false,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => true,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let grow = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
        self.serve(|system| async move {
            reply_empty(reply, system.allocate(HandleId(handle.0), offset, length, punch, grow).await);
        });
    }

    fn flush(&self, _: &Request, _: INodeNo, handle: FileHandle, closer: LockOwner, reply: ReplyEmpty) {
        self.serve(
            |system| async move { reply_empty(reply, system.close(HandleId(handle.0), Process(closer.0)).await) },
        );
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(|system| async move { reply_empty(reply, system.sync(HandleId(handle.0)).await) });
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.serve(|system| async move { reply_empty(reply, system.release(HandleId(handle.0)).await) });
    }

    fn opendir(&self, _: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.serve(|system| async move {
            match system.open_directory(Number(inode.0)).await {
                Ok(handle) => reply.opened(FileHandle(handle.0), FopenFlags::empty()),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn readdir(&self, _: &Request, _: INodeNo, handle: FileHandle, position: u64, mut reply: ReplyDirectory) {
        self.serve(|system| async move {
            let take = |Listed { name, number, kind, next, .. }: Listed<'_>| {
                !reply.add(INodeNo(number.0), next, convert::file_type(kind), OsStr::from_bytes(name))
            };
            match system.list(HandleId(handle.0), position, false, take).await {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn readdirplus(&self, _: &Request, _: INodeNo, handle: FileHandle, position: u64, mut reply: ReplyDirectoryPlus) {
        self.serve(|system| async move {
            let take = |Listed { name, number, next, found, .. }: Listed<'_>| {
                found.is_some_and(|Found { stat, name_fresh_for }| {
                    let name = OsStr::from_bytes(name);
                    !reply.add(INodeNo(number.0), next, name, &name_fresh_for, &attr(&stat), GENERATION)
                })
            };
            match system.list(HandleId(handle.0), position, true, take).await {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.system.release_directory(HandleId(handle.0));
        reply.ok();
    }

    /// Every change to a directory was durable when it returned.
    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.serve(|system| async move {
            match system.usage().await {
                Ok(usage) => {
                    let blocks = usage.size_bytes.div_ceil(BLOCK_BYTES.into());
                    let free = blocks.saturating_sub(usage.used_bytes.div_ceil(BLOCK_BYTES.into()));
                    let inodes = usage.inodes.saturating_add(FREE_INODES);
                    reply.statfs(blocks, free, free, inodes, FREE_INODES, BLOCK_BYTES, NAME_BYTES as u32, BLOCK_BYTES);
                }
                Err(error) => reply.error(errno(error)),
            }
        });
    }
}
