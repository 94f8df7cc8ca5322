//! Requests about the attributes of files, and of the volume.

use blobweave_client::SetAttributes;
use blobweave_core::limits::NAME_BYTES;
use blobweave_proto::convert;
use bytes::Bytes;
use jiff::Timestamp;
use rustix::io::Errno;

use super::Adapter;
use super::abi::{self, op};
use super::reply::{BLOCK_BYTES, EMPTY, PERMISSIONS, Reply, attr_out, reply};
use super::request::Request;
use crate::vfs::XattrChange;

/// A time that cannot be stored becomes the nearest that can, at once and not at its commit.
fn timestamp(seconds: u64, nanoseconds: u32) -> Timestamp {
    let seconds = seconds as i64;
    let nearest = if seconds < 0 { Timestamp::MIN } else { Timestamp::MAX };
    convert::timestamp(convert::nanoseconds(Timestamp::new(seconds, nanoseconds as i32).unwrap_or(nearest)))
}

impl Adapter {
    pub(super) async fn getattr(&self, request: Request) -> Reply {
        reply(attr_out(&self.fs.stat(request.header.number).await?))
    }

    pub(super) async fn setattr(&self, mut request: Request) -> Reply {
        let args: abi::SetattrIn = request.args();
        let has = |flag| args.valid & flag != 0;
        let now = Timestamp::now();
        let time = |is_now, seconds, nanoseconds| if has(is_now) { now } else { timestamp(seconds, nanoseconds) };

        let mut set = SetAttributes::default();
        set.size = has(abi::FATTR_SIZE).then_some(args.size);
        set.mode = has(abi::FATTR_MODE).then_some(args.mode & PERMISSIONS);
        set.uid = has(abi::FATTR_UID).then_some(args.uid);
        set.gid = has(abi::FATTR_GID).then_some(args.gid);
        set.accessed = has(abi::FATTR_ATIME).then(|| time(abi::FATTR_ATIME_NOW, args.atime, args.atimensec));
        set.modified = has(abi::FATTR_MTIME).then(|| time(abi::FATTR_MTIME_NOW, args.mtime, args.mtimensec));

        let number = request.header.number;
        if !has(abi::FATTR_FH) {
            self.fs.revalidate_attributes(number, has(abi::FATTR_SIZE), request.thread()).await?;
        }
        reply(attr_out(&self.fs.set_attributes(number, set, has(abi::FATTR_FH), has(abi::FATTR_KILL_SUIDGID)).await?))
    }

    pub(super) async fn statfs(&self, _: Request) -> Reply {
        let usage = self.fs.usage().await?;
        let blocks = usage.size_bytes.div_ceil(BLOCK_BYTES.into());
        let free = blocks.saturating_sub(usage.used_bytes.div_ceil(BLOCK_BYTES.into()));
        reply(abi::Kstatfs {
            blocks,
            bfree: free,
            bavail: free,
            files: usage.used_inodes.saturating_add(usage.free_inodes),
            ffree: usage.free_inodes,
            bsize: BLOCK_BYTES,
            namelen: NAME_BYTES as u32,
            frsize: BLOCK_BYTES,
            ..Default::default()
        })
    }

    /// `GETXATTR` gives one value, and `LISTXATTR` all names. A caller with a buffer of size 0 asks for the size it
    /// needs.
    pub(super) async fn get_or_list_xattrs(&self, mut request: Request) -> Reply {
        let header = request.header;
        let args: abi::GetxattrIn = request.args();
        let bytes: Bytes = if header.opcode == op::GETXATTR {
            let name = Some(request.string()).filter(|name| self.supports_xattr(name)).ok_or(Errno::OPNOTSUPP)?;
            self.fs.xattr(header.number, &name).await?.ok_or(Errno::NODATA)?
        } else {
            let names = self.fs.xattrs(header.number).await?.into_keys().filter(|name| self.supports_xattr(name));
            let shown = names.filter(|name| !name.starts_with(b"trusted.") || header.is_from_root());
            shown.flat_map(|name| name.into_iter().chain([0])).collect()
        };
        match args.size {
            0 => reply(abi::GetxattrOut { size: bytes.len() as u32, _padding: 0 }),
            size if bytes.len() > size as usize => Err(Errno::RANGE),
            _ => Ok(bytes),
        }
    }

    pub(super) async fn setxattr(&self, mut request: Request) -> Reply {
        let args: abi::SetxattrIn = request.args();
        let drops_set_group_id = if self.device.extensions.long_setxattr {
            request.args::<abi::SetxattrExt>().setxattr_flags & abi::SETXATTR_ACL_KILL_SGID != 0
        } else {
            // Only the kernel knows the caller's other groups, so the bit may go where it could have stayed.
            let caller = request.header.caller;
            caller.uid != 0 && caller.gid != self.fs.stat(request.header.number).await?.attributes.gid
        };
        let name = request.string();
        let exists = (args.flags != 0).then_some(args.flags as i32 & libc::XATTR_REPLACE != 0);
        self.change_xattr(
            &request,
            XattrChange { name: &name, value: Some(request.rest()), exists, drops_set_group_id },
        )
        .await
    }

    pub(super) async fn removexattr(&self, mut request: Request) -> Reply {
        let name = request.string();
        self.change_xattr(&request, XattrChange { name: &name, value: None, exists: None, drops_set_group_id: false })
            .await
    }

    async fn change_xattr(&self, request: &Request, change: XattrChange<'_>) -> Reply {
        if !self.supports_xattr(change.name) {
            return Err(Errno::OPNOTSUPP);
        }
        self.fs.revalidate_attributes(request.header.number, false, request.thread()).await?;
        self.fs.set_xattr(request.header.number, change, request.call()).await?;
        EMPTY
    }

    /// An ACL would promise checks that the kernel makes only if it was asked to when the volume was mounted.
    fn supports_xattr(&self, name: &[u8]) -> bool {
        self.device.extensions.acls_and_handles || !name.starts_with(b"system.")
    }
}
