//! One change in the pipeline, as its log has it.

use blobweave_client::internal::{CommitExt, CreateExt};
use blobweave_client::{Attributes, Commit, Create, InodeId, Kind, Result, SetAttributes, Target, Volume};
use blobweave_core::limits::NAME_BYTES;
use blobweave_proto::convert::{nanoseconds, timestamp};
use bytes::Bytes;
use jiff::Timestamp;

/// A file, directory or symlink to be made.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct New {
    #[prost(bool, tag = "1")]
    pub(crate) is_directory: bool,
    /// Where it points, if it is a symlink.
    #[prost(bytes = "bytes", tag = "2")]
    pub(crate) symlink: Bytes,
    #[prost(uint32, tag = "3")]
    pub(crate) mode: u32,
    #[prost(uint32, tag = "4")]
    pub(crate) uid: u32,
    #[prost(uint32, tag = "5")]
    pub(crate) gid: u32,
}

impl New {
    pub(crate) fn blob(mode: u32, (uid, gid): (u32, u32)) -> Self {
        Self { mode, uid, gid, ..Self::default() }
    }

    fn kind(&self) -> Kind {
        match (self.is_directory, self.symlink.is_empty()) {
            (true, _) => Kind::Directory,
            (false, true) => Kind::Blob,
            (false, false) => Kind::Symlink,
        }
    }

    pub(crate) fn create(&self) -> Create {
        let create = match self.kind() {
            Kind::Directory => Create::directory(),
            Kind::Symlink => Create::symlink(&self.symlink),
            _ => Create::blob(),
        };
        create.mode(self.mode).owner(self.uid, self.gid)
    }

    /// What its commit will give it, but for the version.
    pub(super) fn attributes(&self, inode: InodeId, parent: &Attributes, time: Timestamp) -> Attributes {
        let (mut new, inherits) = (parent.clone(), parent.mode & libc::S_ISGID != 0);
        (new.inode, new.kind, new.version) = (inode, self.kind(), 0);
        (new.size, new.used_bytes, new.symlink) = (self.symlink.len() as u64, 0, self.symlink.clone());
        new.mode = if inherits && self.is_directory { self.mode | libc::S_ISGID } else { self.mode };
        (new.uid, new.gid) = (self.uid, if inherits { parent.gid } else { self.gid });
        (new.links, new.device, new.xattr_digest) = (1 + u32::from(self.is_directory), 0, 0);
        (new.accessed, new.modified, new.changed) = (time, time, time);
        new
    }
}

/// It makes an inode, or else writes to one and sets its attributes.
#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Item {
    #[prost(uint64, tag = "1")]
    pub(super) inode: u64,
    #[prost(int64, tag = "2")]
    time: i64,
    #[prost(message, optional, tag = "3")]
    new: Option<New>,
    #[prost(uint64, tag = "4")]
    parent: u64,
    #[prost(bytes = "bytes", tag = "5")]
    pub(super) name: Bytes,
    #[prost(uint64, tag = "6")]
    offset: u64,
    #[prost(bytes = "bytes", tag = "7")]
    data: Bytes,
    #[prost(uint32, optional, tag = "8")]
    mode: Option<u32>,
    #[prost(uint32, optional, tag = "9")]
    uid: Option<u32>,
    #[prost(uint32, optional, tag = "10")]
    gid: Option<u32>,
    #[prost(int64, optional, tag = "11")]
    accessed: Option<i64>,
    #[prost(int64, optional, tag = "12")]
    modified: Option<i64>,
}

impl Item {
    pub(super) fn make(inode: InodeId, parent: InodeId, name: Bytes, new: New, time: Timestamp) -> Self {
        Self { inode: inode.0, time: nanoseconds(time), new: Some(new), parent: parent.0, name, ..Self::default() }
    }

    /// The size that `set` has does not count.
    pub(super) fn change(inode: InodeId, (offset, data): (u64, Bytes), set: SetAttributes, time: Timestamp) -> Self {
        let SetAttributes { mode, uid, gid, .. } = set;
        let (time, accessed, modified) =
            (nanoseconds(time), set.accessed.map(nanoseconds), set.modified.map(nanoseconds));
        Self { inode: inode.0, time, offset, data, mode, uid, gid, accessed, modified, ..Self::default() }
    }

    /// The same under a name that nobody else would choose.
    pub(super) fn in_conflict(&self) -> Self {
        let ending = format!(".conflict-{}", self.inode);
        let kept = &self.name[..self.name.len().min(NAME_BYTES - ending.len())];
        Self { name: [kept, ending.as_bytes()].concat().into(), ..self.clone() }
    }

    /// Puts its bytes on the stores.
    pub(super) async fn commit(&self, volume: &Volume) -> Result<Commit> {
        let (inode, mut commit) = (InodeId(self.inode), Commit::new());
        if let Some(new) = &self.new {
            commit = commit.create(Target::below(InodeId(self.parent), &self.name), new.create().inode(inode));
        } else {
            if !self.data.is_empty() {
                commit = commit.write(inode, self.offset, &volume.upload(self.offset, self.data.clone()).await?);
            }
            let mut set = SetAttributes::default();
            (set.mode, set.uid, set.gid) = (self.mode, self.uid, self.gid);
            (set.accessed, set.modified) = (self.accessed.map(timestamp), self.modified.map(timestamp));
            commit = commit.set_attributes(inode, set);
        }
        Ok(commit.dated(timestamp(self.time)))
    }
}
