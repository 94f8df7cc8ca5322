//! A request of the kernel, copied out of the receive buffer so that it can outlive the next read.

use zerocopy::{FromBytes, IntoBytes};

use super::abi::{self, op};
use crate::base::fixed::read_prefix;
use crate::base::{CallId, InodeNumber, Owner, Thread};
use crate::vfs::Name;

/// What is kept of a request until it has its reply.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub(super) opcode: u32,
    /// What the reply must name. Unlike the [`CallId`], it changes when the request is resent.
    pub(super) unique: u64,
    /// The inode that the request is about.
    pub(super) number: InodeNumber,
    /// It may be unknown unless the request creates a file.
    pub(super) caller: Owner,
    /// The caller's thread id.
    pub(super) thread: u32,
}

impl Header {
    /// It may read from `/proc`, so ask only when the answer matters.
    pub(super) fn is_from_root(&self) -> bool {
        if self.caller.uid == abi::UNKNOWN_ID { Thread(self.thread).is_root() } else { self.caller.uid == 0 }
    }
}

pub(super) struct Request {
    pub(super) header: Header,
    /// The bytes of a write. They have an allocation of their own, which becomes the file's write buffer.
    pub(super) data: Vec<u8>,
    /// The arguments, which are taken in order.
    body: Vec<u8>,
    taken: usize,
}

pub(super) fn call_id(unique: u64) -> CallId {
    CallId(unique & !abi::UNIQUE_RESEND)
}

impl Request {
    pub(super) fn parse(message: &[u8]) -> Self {
        let abi::InHeader { opcode, unique, nodeid, uid, gid, pid, .. } = read_prefix(message);
        let header = Header { opcode, unique, number: InodeNumber(nodeid), caller: Owner { uid, gid }, thread: pid };
        let rest = message.get(size_of::<abi::InHeader>()..).unwrap_or_default();
        let (body, data) = match rest.split_at_checked(size_of::<abi::WriteIn>()) {
            Some(parts) if opcode == op::WRITE => parts,
            _ => (rest, &[][..]),
        };
        Self { header, data: data.into(), body: body.into(), taken: 0 }
    }

    pub(super) fn call(&self) -> CallId {
        call_id(self.header.unique)
    }

    pub(super) fn thread(&self) -> Thread {
        Thread(self.header.thread)
    }

    /// The bytes that have not been taken.
    pub(super) fn rest(&self) -> &[u8] {
        self.body.get(self.taken..).unwrap_or_default()
    }

    /// Takes a struct. Fields past the end of the request are zero, as are those that an older kernel lacks.
    pub(super) fn args<T: FromBytes + IntoBytes>(&mut self) -> T {
        let args = read_prefix(self.rest());
        self.taken += size_of::<T>();
        args
    }

    /// Takes a string, and the zero byte that ends it.
    pub(super) fn string(&mut self) -> Vec<u8> {
        let string = self.rest().split(|byte| *byte == 0).next().unwrap_or_default().to_vec();
        self.taken += string.len() + 1;
        string
    }

    /// Takes a name in the directory that the request is about.
    pub(super) fn name(&mut self) -> Name {
        Name { parent: self.header.number, bytes: self.string().into() }
    }
}
