//! The kernel's FUSE messages, as `linux/fuse.h` lays them out.

use std::time::Duration;

use blobweave_client::Kind;
use bytes::BufMut;

use crate::inode::{Number, Stat};
use crate::journal::Call;
use crate::system::{Found, HandleId};
use crate::table::Name;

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
}

pub(super) const BLOCK_BYTES: u32 = 4096;
pub(super) const PERMISSIONS: u32 = 0o7777;
/// Programs size their buffers by this, and every call to a FUSE file system is dear.
const PREFERRED_IO_BYTES: u32 = 128 << 10;
const HEADER_BYTES: usize = 40;
/// What a write has before its data.
const WRITE_FIELD_BYTES: usize = 40;
/// Set in the number of a request that is sent again.
const RESENT: u64 = 1 << 63;

pub(super) const KINDS: [(Kind, u32); 7] = [
    (Kind::Blob, libc::S_IFREG),
    (Kind::Directory, libc::S_IFDIR),
    (Kind::Symlink, libc::S_IFLNK),
    (Kind::Fifo, libc::S_IFIFO),
    (Kind::Socket, libc::S_IFSOCK),
    (Kind::CharacterDevice, libc::S_IFCHR),
    (Kind::BlockDevice, libc::S_IFBLK),
];

pub(super) fn file_type(kind: Kind) -> u32 {
    KINDS.iter().find(|(ours, _)| *ours == kind).map_or(libc::S_IFREG, |(_, theirs)| *theirs)
}

pub(super) fn call(unique: u64) -> Call {
    Call(unique & !RESENT)
}

/// Its fields are taken in order. Any past the end are zero, as are those that an older kernel lacks.
pub(super) struct Request {
    pub(super) op: u32,
    pub(super) unique: u64,
    pub(super) number: Number,
    /// The caller's user and group.
    pub(super) owner: (u32, u32),
    /// The caller's thread.
    pub(super) thread: u32,
    /// What a write writes.
    pub(super) data: Vec<u8>,
    fields: Vec<u8>,
    taken: usize,
}

impl Request {
    pub(super) fn parse(message: &[u8]) -> Self {
        let is_write = message.get(4..8) == Some(&op::WRITE.to_ne_bytes());
        let split = is_write.then(|| message.split_at_checked(HEADER_BYTES + WRITE_FIELD_BYTES)).flatten();
        let (fields, data) = split.unwrap_or((message, &[]));
        let mut request = Self {
            op: 0,
            unique: 0,
            number: Number::ROOT,
            owner: (0, 0),
            thread: 0,
            data: data.into(),
            fields: fields.into(),
            taken: 4,
        };
        (request.op, request.unique, request.number) = (request.u32(), request.u64(), Number(request.u64()));
        (request.owner, request.thread, request.taken) = ((request.u32(), request.u32()), request.u32(), HEADER_BYTES);
        request
    }

    pub(super) fn call(&self) -> Call {
        call(self.unique)
    }

    pub(super) fn rest(&self) -> &[u8] {
        self.fields.get(self.taken..).unwrap_or_default()
    }

    fn take<const N: usize>(&mut self) -> [u8; N] {
        let bytes = self.rest().first_chunk().copied().unwrap_or([0; N]);
        self.taken += N;
        bytes
    }

    pub(super) fn u32(&mut self) -> u32 {
        u32::from_ne_bytes(self.take())
    }

    pub(super) fn u64(&mut self) -> u64 {
        u64::from_ne_bytes(self.take())
    }

    pub(super) fn u32s<const N: usize>(&mut self) -> [u32; N] {
        std::array::from_fn(|_| self.u32())
    }

    pub(super) fn u64s<const N: usize>(&mut self) -> [u64; N] {
        std::array::from_fn(|_| self.u64())
    }

    pub(super) fn handle(&mut self) -> HandleId {
        HandleId(self.u64())
    }

    pub(super) fn text(&mut self) -> Vec<u8> {
        let text = self.rest().split(|byte| *byte == 0).next().unwrap_or_default().to_vec();
        self.taken += text.len() + 1;
        text
    }

    /// In the directory that the request is about.
    pub(super) fn name(&mut self) -> Name {
        Name { parent: self.number, bytes: self.text().into() }
    }
}

/// A message for the kernel, built in order.
#[derive(Default)]
pub(super) struct Out(pub(super) Vec<u8>);

impl Out {
    pub(super) fn u32s<const N: usize>(mut self, values: [u32; N]) -> Self {
        values.into_iter().for_each(|value| self.0.put_u32_ne(value));
        self
    }

    pub(super) fn u64s<const N: usize>(mut self, values: [u64; N]) -> Self {
        values.into_iter().for_each(|value| self.0.put_u64_ne(value));
        self
    }

    pub(super) fn u16s(mut self, values: [u16; 2]) -> Self {
        values.into_iter().for_each(|value| self.0.put_u16_ne(value));
        self
    }

    /// Pads to a multiple of eight bytes.
    pub(super) fn text(mut self, text: &[u8]) -> Self {
        self.0.put_slice(text);
        self.0.resize(self.0.len().next_multiple_of(8), 0);
        self
    }

    pub(super) fn stat(self, stat: &Stat) -> Self {
        self.u64s([stat.fresh_for.as_secs()]).u32s([stat.fresh_for.subsec_nanos(), 0]).attributes(stat)
    }

    /// Its generation is always 0, because ids are never reused.
    pub(super) fn entry(self, Found { stat, name_fresh_for }: &Found) -> Self {
        let fresh_for = [name_fresh_for, &stat.fresh_for];
        let out = self.u64s([stat.number.0, 0]).u64s(fresh_for.map(Duration::as_secs));
        out.u32s(fresh_for.map(Duration::subsec_nanos)).attributes(stat)
    }

    fn attributes(self, Stat { number, attributes, .. }: &Stat) -> Self {
        const SECOND: i128 = 1_000_000_000;
        let (size, used_bytes) = match attributes.kind {
            Kind::Directory => (BLOCK_BYTES.into(), 0),
            Kind::Symlink => (attributes.symlink.len() as u64, 0),
            _ => (attributes.size, attributes.used_bytes),
        };
        let times = [attributes.accessed, attributes.modified, attributes.changed].map(|time| time.as_nanosecond());
        let mode = file_type(attributes.kind) | attributes.mode & PERMISSIONS;
        self.u64s([number.0, size, used_bytes.div_ceil(512)])
            .u64s(times.map(|time| time.div_euclid(SECOND) as u64))
            .u32s(times.map(|time| time.rem_euclid(SECOND) as u32))
            .u32s([mode, attributes.links, attributes.uid, attributes.gid, attributes.device as u32])
            .u32s([PREFERRED_IO_BYTES, 0])
    }
}
