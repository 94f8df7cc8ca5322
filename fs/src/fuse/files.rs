//! Requests about open files.

use rustix::io::Errno;

use super::incoming::Data;
use super::wire::{Out, PERMISSIONS, Request, op};
use super::{Adapter, Answer, DONE, OUTGOING_BYTES};
use crate::inode::Number;
use crate::system::{Access, HandleId, Opened, Process, Write};

const OPEN_DROPS_PRIVILEGES: u32 = 1;
const OPENED_DIRECT: u32 = 1;
const OPENED_KEEPS_CACHE: u32 = 1 << 1;
const WRITE_FROM_CACHE: u32 = 1;
const WRITE_NAMES_WRITER: u32 = 1 << 1;
const WRITE_DROPS_PRIVILEGES: u32 = 1 << 2;
/// A read costs a frame of a page however few bytes it wants.
const SMALLEST_READ_BYTES: u32 = 64 << 10;

fn access(flags: u32, open_flags: u32) -> Access {
    let flags = flags as i32;
    Access {
        read: flags & libc::O_ACCMODE != libc::O_WRONLY,
        write: flags & libc::O_ACCMODE != libc::O_RDONLY,
        append: flags & libc::O_APPEND != 0,
        direct: flags & libc::O_DIRECT != 0,
        sync: flags & libc::O_DSYNC != 0,
        truncate: flags & libc::O_TRUNC != 0,
        exclusive: flags & libc::O_EXCL != 0,
        drop_privileges: open_flags & OPEN_DROPS_PRIVILEGES != 0,
    }
}

fn with_opened(out: Out, access: Access, opened: &Opened) -> Answer {
    let flags = [(opened.unchanged, OPENED_KEEPS_CACHE), (access.bypasses_cache(), OPENED_DIRECT)];
    out.u64s([opened.handle.0]).u32s([flags.into_iter().filter_map(|(set, flag)| set.then_some(flag)).sum(), 0]).into()
}

impl Adapter {
    pub(super) async fn open(&self, mut request: Request) -> Answer {
        let access = access(request.u32(), request.u32());
        let opened = self.system.open(request.number, access, request.call()).await?;
        // By itself the kernel drops only the bytes, and would stop reading at the old size.
        if !opened.unchanged || access.truncate {
            self.device.purge_attributes(request.number);
        }
        with_opened(Out::default(), access, &opened)
    }

    pub(super) async fn create(&self, mut request: Request) -> Answer {
        let ([flags, mode, _umask, open_flags], name) = (request.u32s(), request.name());
        let access = access(flags, open_flags);
        let (found, opened) =
            self.system.create(name, mode & PERMISSIONS, request.owner, access, request.call()).await?;
        with_opened(Out::default().entry(&found), access, &opened)
    }

    pub(super) async fn read(&self, mut request: Request) -> Answer {
        let (handle, offset, length) = (request.handle(), request.u64(), request.u32());
        let _room = self.outgoing.acquire_many(length.clamp(SMALLEST_READ_BYTES, OUTGOING_BYTES as u32)).await;
        Ok(self.system.read(handle, offset, length).await?)
    }

    pub(super) async fn write(&self, mut request: Request, data: Data) -> Answer {
        let (data, room) = self.incoming.fetch(data).await?;
        let (handle, offset, [length, how]) = (request.handle(), request.u64(), request.u32s());
        let (writer, from_cache) = (Process(request.u64()), how & WRITE_FROM_CACHE != 0);
        let flags = if from_cache { 0 } else { request.u32() as i32 };
        let write = Write {
            offset: (flags & libc::O_APPEND == 0).then_some(offset),
            data,
            writer: (how & WRITE_NAMES_WRITER != 0).then_some(writer),
            call: request.call(),
            sync: flags & libc::O_DSYNC != 0,
            drop_privileges: how & WRITE_DROPS_PRIVILEGES != 0,
        };
        let outdated = self.system.write(handle, write).await?;
        drop(room);
        // Pages that a mapping writes back are locked until we answer, and are right as they are.
        match outdated.bytes.filter(|_| !from_cache) {
            Some(range) => self.device.purge_bytes(request.number, range).await,
            None if outdated.attributes => self.device.purge_attributes(request.number),
            None => {}
        }
        Out::default().u32s([length, 0]).into()
    }

    /// For the changes to a file's bytes that have no flag for this. The kernel leaves the set-id bits to us there too,
    /// and does not say whether the caller may keep them.
    async fn drop_privileges(&self, number: Number, uid: u32) -> Result<(), Errno> {
        if uid != 0 && self.system.drop_privileges(number).await? {
            self.device.purge_attributes(number);
        }
        Ok(())
    }

    pub(super) async fn allocate(&self, mut request: Request) -> Answer {
        let (handle, [offset, length], mode) = (request.handle(), request.u64s(), request.u32() as i32);
        let punch = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => false,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => true,
            _ => return Err(Errno::OPNOTSUPP),
        };
        self.drop_privileges(request.number, request.owner.0).await?;
        self.system.allocate(handle, offset, length, punch, mode & libc::FALLOC_FL_KEEP_SIZE == 0).await?;
        DONE
    }

    pub(super) async fn seek(&self, mut request: Request) -> Answer {
        let (handle, offset, hole) = (request.handle(), request.u64(), request.u32() as i32 == libc::SEEK_HOLE);
        let mut found = self.system.seek(handle, offset, hole).await?;
        // The kernel does not write a mapping back for this, and a copy that skips holes would skip its stores.
        if !hole && found != Some(offset) && self.system.mappable().contains(&request.number) {
            self.device.purge_bytes(request.number, offset..found.unwrap_or(offset)).await;
            found = self.system.seek(handle, offset, hole).await?;
        }
        Out::default().u64s([found.ok_or(Errno::NXIO)?]).into()
    }

    pub(super) async fn copy(&self, mut request: Request) -> Answer {
        let [from, from_offset, target, to, to_offset, length] = request.u64s();
        self.drop_privileges(Number(target), request.owner.0).await?;
        let (from, to) = ((HandleId(from), from_offset), (HandleId(to), to_offset));
        let copied = self.system.copy(from, to, length.min(u32::MAX.into())).await?;
        Out::default().u32s([copied as u32, 0]).into()
    }

    pub(super) async fn finish(&self, mut request: Request) -> Answer {
        let [handle, _, closer] = request.u64s();
        self.await_abandoned(Some(request.number)).await;
        match request.op {
            op::FLUSH => self.system.close(HandleId(handle), Process(closer)).await?,
            op::FSYNC => self.system.sync(HandleId(handle)).await?,
            _ => self.system.release(HandleId(handle)).await?,
        }
        DONE
    }
}
