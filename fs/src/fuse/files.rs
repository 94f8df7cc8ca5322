//! Requests about open files.

use bytes::Bytes;
use rustix::io::Errno;
use zerocopy::IntoBytes;

use super::incoming::WriteData;
use super::reply::{EMPTY, PERMISSIONS, Reply, reply};
use super::request::{Header, Request};
use super::{Adapter, READ_BYTES_IN_FLIGHT, abi};
use crate::base::{HandleId, InodeNumber, Thread};
use crate::vfs::{Access, Allocate, Entry, FilePosition, Opened, Process, Write};
use crate::writeback::{NewFile, SeekTo};

/// A read costs a frame of a page however few bytes it wants.
const SMALLEST_READ_BYTES: u32 = 64 << 10;

fn access(flags: u32, open_flags: u32, opener: Thread) -> Access {
    let flags = flags as i32;
    Access {
        read: flags & libc::O_ACCMODE != libc::O_WRONLY,
        write: flags & libc::O_ACCMODE != libc::O_RDONLY,
        append: flags & libc::O_APPEND != 0,
        direct: flags & libc::O_DIRECT != 0,
        sync: flags & libc::O_DSYNC != 0,
        truncate: flags & libc::O_TRUNC != 0,
        exclusive: flags & libc::O_EXCL != 0,
        drop_privileges: open_flags & abi::OPEN_KILL_SUIDGID != 0,
        opener,
    }
}

fn open_out(access: Access, opened: &Opened) -> abi::OpenOut {
    let mut open_flags = 0;
    if opened.keeps_cache {
        open_flags |= abi::FOPEN_KEEP_CACHE;
    }
    if access.bypasses_cache() {
        open_flags |= abi::FOPEN_DIRECT_IO;
    }
    abi::OpenOut { fh: opened.handle.0, open_flags, _padding: 0 }
}

impl Adapter {
    pub(super) async fn open(&self, mut request: Request) -> Reply {
        let number = request.header.number;
        let args: abi::OpenIn = request.args();
        let access = access(args.flags, args.open_flags, request.thread());
        let opened = self.fs.open(number, access, request.call()).await?;
        // By itself the kernel drops only the bytes, and would stop reading at the old size.
        if !opened.keeps_cache || access.truncate {
            self.device.invalidate_attributes(number);
        }
        reply(open_out(access, &opened))
    }

    pub(super) async fn create(&self, mut request: Request) -> Reply {
        let args: abi::CreateIn = request.args();
        let name = self.new_name(&mut request).await?;
        let access = access(args.flags, args.open_flags, request.thread());
        let new = NewFile::regular(args.mode & PERMISSIONS, request.header.caller);
        let new = self.fs.inherit(name.parent, new, args.umask).await?;
        Ok(self.created_out(access, self.fs.create_file(name, new, access, request.call()).await?))
    }

    /// The kernel itself refuses to link a file that was opened with `O_EXCL`.
    pub(super) async fn tmpfile(&self, mut request: Request) -> Reply {
        let args: abi::CreateIn = request.args();
        let access = access(args.flags, args.open_flags, request.thread());
        let new = NewFile::regular(args.mode & PERMISSIONS, request.header.caller);
        let created = self.fs.create_unnamed(request.header.number, new, args.umask, access, request.call()).await?;
        Ok(self.created_out(access, created))
    }

    fn created_out(&self, access: Access, (entry, opened): (Entry, Opened)) -> Bytes {
        [self.entry_out(&entry).as_bytes(), open_out(access, &opened).as_bytes()].concat().into()
    }

    pub(super) async fn read(&self, mut request: Request) -> Reply {
        let args: abi::ReadIn = request.args();
        let cost = args.size.clamp(SMALLEST_READ_BYTES, READ_BYTES_IN_FLIGHT as u32);
        let _memory = self.read_memory.acquire_many(cost).await;
        Ok(self.fs.read(HandleId(args.fh), args.offset, args.size).await?)
    }

    pub(super) async fn write(&self, mut request: Request, data: WriteData) -> Reply {
        let (data, memory) = self.incoming.load(data).await?;
        let number = request.header.number;
        let args: abi::WriteIn = request.args();
        let from_cache = args.write_flags & abi::WRITE_CACHE != 0;
        // A page that is written back has no open flags of its own.
        let flags = if from_cache { 0 } else { args.flags as i32 };
        let write = Write {
            offset: (flags & libc::O_APPEND == 0).then_some(args.offset),
            data,
            writer: (args.write_flags & abi::WRITE_LOCKOWNER != 0).then_some(Process(args.lock_owner)),
            call: request.call(),
            sync: flags & libc::O_DSYNC != 0,
            drop_privileges: args.write_flags & abi::WRITE_KILL_SUIDGID != 0,
        };
        let outdated = self.fs.write(HandleId(args.fh), write).await?;
        drop(memory);

        // Pages that a mapping writes back are locked until we reply, and are right as they are.
        match outdated.bytes.filter(|_| !from_cache) {
            Some(range) => self.device.invalidate_range(number, range).await,
            None if outdated.attributes => self.device.invalidate_attributes(number),
            None => {}
        }
        reply(abi::WriteOut { size: args.size, _padding: 0 })
    }

    /// Clears the set-id bits for the requests that change a file's bytes and have no flag for this. The kernel leaves
    /// the bits to us there too, and does not say whether the caller may keep them.
    async fn drop_privileges(&self, number: InodeNumber, header: Header) -> Result<(), Errno> {
        if self.fs.drop_privileges(number, || header.is_from_root()).await? {
            self.device.invalidate_attributes(number);
        }
        Ok(())
    }

    pub(super) async fn fallocate(&self, mut request: Request) -> Reply {
        let args: abi::FallocateIn = request.args();
        let mode = args.mode as i32;
        let punch = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => false,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => true,
            _ => return Err(Errno::OPNOTSUPP),
        };
        let grow = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
        self.drop_privileges(request.header.number, request.header).await?;
        self.fs.allocate(HandleId(args.fh), Allocate { offset: args.offset, length: args.length, punch, grow }).await?;
        EMPTY
    }

    pub(super) async fn lseek(&self, mut request: Request) -> Reply {
        let number = request.header.number;
        let abi::LseekIn { fh, offset, whence, .. } = request.args();
        let to = if whence as i32 == libc::SEEK_HOLE { SeekTo::Hole } else { SeekTo::Data };
        let mut found = self.fs.seek(HandleId(fh), offset, to).await?;
        // The kernel does not write a mapping back for a seek, and a copy that skips holes would skip its stores.
        if to == SeekTo::Data && found != Some(offset) && self.fs.mappable_files().contains(&number) {
            self.device.invalidate_range(number, offset..found.unwrap_or(offset)).await;
            found = self.fs.seek(HandleId(fh), offset, to).await?;
        }
        reply(abi::LseekOut { offset: found.ok_or(Errno::NXIO)? })
    }

    pub(super) async fn copy_file_range(&self, mut request: Request) -> Reply {
        let args: abi::CopyFileRangeIn = request.args();
        self.drop_privileges(InodeNumber(args.nodeid_out), request.header).await?;
        let from = FilePosition { handle: HandleId(args.fh_in), offset: args.off_in };
        let to = FilePosition { handle: HandleId(args.fh_out), offset: args.off_out };
        let copied = self.fs.copy(from, to, args.len.min(u32::MAX.into())).await?;
        reply(abi::WriteOut { size: copied as u32, _padding: 0 })
    }

    /// The kernel sends `FLUSH` for each `close`.
    pub(super) async fn flush(&self, mut request: Request) -> Reply {
        let args: abi::FlushIn = request.args();
        self.wait_for_abandoned(Some(request.header.number)).await;
        let closed = self.fs.close(HandleId(args.fh), Process(args.lock_owner)).await;
        self.fs.mark_closing(HandleId(args.fh), request.thread(), request.call()).await?;
        closed?;
        EMPTY
    }

    pub(super) async fn fsync(&self, mut request: Request) -> Reply {
        let args: abi::FsyncIn = request.args();
        self.wait_for_abandoned(Some(request.header.number)).await;
        self.fs.fsync(HandleId(args.fh)).await?;
        EMPTY
    }

    pub(super) async fn release(&self, mut request: Request) -> Reply {
        let args: abi::ReleaseIn = request.args();
        self.wait_for_abandoned(Some(request.header.number)).await;
        self.fs.release(HandleId(args.fh)).await?;
        EMPTY
    }
}
