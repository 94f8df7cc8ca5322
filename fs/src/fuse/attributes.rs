//! Requests about the attributes of files, and of the volume.

use blobweave_client::SetAttributes;
use blobweave_core::limits::NAME_BYTES;
use bytes::Bytes;
use jiff::Timestamp;
use rustix::io::Errno;

use super::wire::{BLOCK_BYTES, Out, PERMISSIONS, Request, op};
use super::{Adapter, Answer, DONE};

/// Inodes have no limit, but programs take 0 for a full disk.
const FREE_INODES: u64 = 1 << 32;

const SET_MODE: u32 = 1;
const SET_UID: u32 = 1 << 1;
const SET_GID: u32 = 1 << 2;
const SET_SIZE: u32 = 1 << 3;
const SET_ACCESSED: u32 = 1 << 4;
const SET_MODIFIED: u32 = 1 << 5;
const THROUGH_DESCRIPTOR: u32 = 1 << 6;
const ACCESSED_NOW: u32 = 1 << 7;
const MODIFIED_NOW: u32 = 1 << 8;
const DROP_PRIVILEGES: u32 = 1 << 11;

fn timestamp(seconds: u64, nanoseconds: u32) -> Timestamp {
    let seconds = seconds as i64;
    Timestamp::new(seconds, nanoseconds as i32).unwrap_or(if seconds < 0 { Timestamp::MIN } else { Timestamp::MAX })
}

impl Adapter {
    pub(super) async fn stat(&self, request: Request) -> Answer {
        Out::default().stat(&self.system.stat(request.number).await?).into()
    }

    pub(super) async fn set_attributes(&self, mut request: Request) -> Answer {
        let ([given, _], [_handle, size, _locker, accessed, modified, _changed]) = (request.u32s(), request.u64s());
        let [accessed_nanoseconds, modified_nanoseconds, _, mode, _, uid, gid] = request.u32s();
        let (has, now, mut set) = (|flag| given & flag != 0, Timestamp::now(), SetAttributes::default());
        let time = |is_now, seconds, nanoseconds| if has(is_now) { now } else { timestamp(seconds, nanoseconds) };
        set.size = has(SET_SIZE).then_some(size);
        set.mode = has(SET_MODE).then_some(mode & PERMISSIONS);
        (set.uid, set.gid) = (has(SET_UID).then_some(uid), has(SET_GID).then_some(gid));
        set.accessed = has(SET_ACCESSED).then(|| time(ACCESSED_NOW, accessed, accessed_nanoseconds));
        set.modified = has(SET_MODIFIED).then(|| time(MODIFIED_NOW, modified, modified_nanoseconds));
        let stat = self.system.set_attributes(request.number, set, has(THROUGH_DESCRIPTOR), has(DROP_PRIVILEGES));
        Out::default().stat(&stat.await?).into()
    }

    pub(super) async fn usage(&self, _: Request) -> Answer {
        let usage = self.system.usage().await?;
        let blocks = usage.size_bytes.div_ceil(BLOCK_BYTES.into());
        let free = blocks.saturating_sub(usage.used_bytes.div_ceil(BLOCK_BYTES.into()));
        let out = Out::default().u64s([blocks, free, free, usage.inodes.saturating_add(FREE_INODES), FREE_INODES]);
        out.u32s([BLOCK_BYTES, NAME_BYTES as u32, BLOCK_BYTES]).u32s([0; 7]).into()
    }

    /// One value, or all names. A caller with no room asks how much it needs.
    pub(super) async fn get_xattrs(&self, mut request: Request) -> Answer {
        let [room, _] = request.u32s();
        let bytes: Bytes = if request.op == op::GETXATTR {
            self.system.xattr(request.number, &request.text()).await?.ok_or(Errno::NODATA)?
        } else {
            let names = self.system.xattrs(request.number).await?.into_keys();
            let shown = names.filter(|name| request.owner.0 == 0 || !name.starts_with(b"trusted."));
            shown.flat_map(|name| name.into_iter().chain([0])).collect()
        };
        match room {
            0 => Out::default().u32s([bytes.len() as u32, 0]).into(),
            _ if bytes.len() > room as usize => Err(Errno::RANGE),
            _ => Ok(bytes),
        }
    }

    pub(super) async fn set_xattr(&self, mut request: Request) -> Answer {
        let sets = request.op == op::SETXATTR;
        let ([_, flags], name) = (if sets { request.u32s() } else { [0; 2] }, request.text());
        let exists = (flags != 0).then_some(flags as i32 & libc::XATTR_REPLACE != 0);
        self.system.set_xattr(request.number, &name, sets.then(|| request.rest()), exists, request.call()).await?;
        DONE
    }
}
