//! One change in the pipeline. The pipeline's log stores these messages, so their tags are fixed.

use std::collections::BTreeMap;

use blobweave_client::{InodeId, Kind, Result, SetAttributes};
use blobweave_core::limits::NAME_BYTES;
use blobweave_proto::convert::{nanoseconds, timestamp};
use blobweave_proto::v1::Xattr;
use bytes::Bytes;
use jiff::Timestamp;

use crate::backend::{Action, Attributes, Commit, Create, Target, Volume};
use crate::base::Owner;

/// A file, directory or symlink to be created.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct NewFile {
    #[prost(bool, tag = "1")]
    pub(crate) is_directory: bool,
    /// The target of a symlink. It is empty for the other kinds.
    #[prost(bytes = "bytes", tag = "2")]
    pub(crate) symlink: Bytes,
    #[prost(uint32, tag = "3")]
    pub(crate) mode: u32,
    #[prost(uint32, tag = "4")]
    pub(crate) uid: u32,
    #[prost(uint32, tag = "5")]
    pub(crate) gid: u32,
    /// The ACLs that the file inherits, as extended attributes.
    #[prost(message, repeated, tag = "6")]
    pub(crate) xattrs: Vec<Xattr>,
}

impl NewFile {
    pub(crate) fn regular(mode: u32, Owner { uid, gid }: Owner) -> Self {
        Self { mode, uid, gid, ..Self::default() }
    }

    fn kind(&self) -> Kind {
        match (self.is_directory, self.symlink.is_empty()) {
            (true, _) => Kind::Directory,
            (false, true) => Kind::Blob,
            (false, false) => Kind::Symlink,
        }
    }

    pub(crate) fn to_create(&self) -> Create {
        let create = Create::new(self.kind(), self.mode, Owner { uid: self.uid, gid: self.gid });
        Create { symlink: self.symlink.clone(), ..create }
    }

    pub(crate) fn xattrs(&self) -> BTreeMap<Bytes, Bytes> {
        self.xattrs.iter().map(|xattr| (xattr.name.clone(), xattr.value.clone())).collect()
    }

    /// The attributes that the cluster will give the file, but for the version and the digest's value.
    pub(crate) fn attributes(&self, inode: InodeId, parent: &Attributes, time: Timestamp) -> Attributes {
        let inherits_group = parent.mode & libc::S_ISGID != 0;
        Attributes {
            inode,
            kind: self.kind(),
            size: self.symlink.len() as u64,
            used_bytes: 0,
            mode: if inherits_group && self.is_directory { self.mode | libc::S_ISGID } else { self.mode },
            uid: self.uid,
            gid: if inherits_group { parent.gid } else { self.gid },
            links: if self.is_directory { 2 } else { 1 },
            accessed: time,
            modified: time,
            changed: time,
            version: 0,
            symlink: self.symlink.clone(),
            device: 0,
            xattr_digest: u64::from(!self.xattrs.is_empty()),
        }
    }
}

/// At most one write to a file, followed by a change of its attributes other than the size.
pub(crate) struct SmallChange<'a> {
    pub(crate) offset: u64,
    pub(crate) data: &'a [u8],
    pub(crate) set: SetAttributes,
}

/// With `new` it creates an inode, and with `removes` it removes one. Otherwise it is a [`SmallChange`] to one.
#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Item {
    #[prost(uint64, tag = "1")]
    inode: u64,
    #[prost(int64, tag = "2")]
    time: i64,
    #[prost(message, optional, tag = "3")]
    new: Option<NewFile>,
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
    /// Only journals of format 2 have this.
    #[prost(bool, tag = "13")]
    pub(super) removes: bool,
}

impl Item {
    pub(super) fn create(inode: InodeId, parent: InodeId, name: Bytes, new: NewFile, time: Timestamp) -> Self {
        Self { inode: inode.0, time: nanoseconds(time), new: Some(new), parent: parent.0, name, ..Self::default() }
    }

    pub(super) fn remove(inode: InodeId, name: &Target, time: Timestamp) -> Self {
        Self {
            inode: inode.0,
            time: nanoseconds(time),
            removes: true,
            parent: name.inode.0,
            name: name.path.clone(),
            ..Self::default()
        }
    }

    pub(super) fn change(inode: InodeId, SmallChange { offset, data, set }: SmallChange<'_>, time: Timestamp) -> Self {
        Self {
            inode: inode.0,
            time: nanoseconds(time),
            offset,
            data: Bytes::copy_from_slice(data),
            mode: set.mode,
            uid: set.uid,
            gid: set.gid,
            accessed: set.accessed.map(nanoseconds),
            modified: set.modified.map(nanoseconds),
            ..Self::default()
        }
    }

    pub(super) fn inode(&self) -> InodeId {
        InodeId(self.inode)
    }

    pub(super) fn creates(&self) -> bool {
        self.new.is_some()
    }

    /// The same item under a name that no other host would choose.
    pub(super) fn with_conflict_name(&self) -> Self {
        let ending = format!(".conflict-{}", self.inode);
        let kept = &self.name[..self.name.len().min(NAME_BYTES - ending.len())];
        Self { name: [kept, ending.as_bytes()].concat().into(), ..self.clone() }
    }

    /// Uploads the item's bytes, and gives its changes.
    pub(super) async fn to_commit(&self, volume: &Volume) -> Result<Commit> {
        let mut commit = Commit::default();
        if let Some(new) = &self.new {
            let create = Create { inode: Some(self.inode()), ..new.to_create() };
            commit.create(&Target::below(InodeId(self.parent), self.name.clone()), create, &new.xattrs());
        } else if self.removes {
            // After a lost delegation, another host may have given the name to a file of its own.
            let name = Target::below(InodeId(self.parent), self.name.clone());
            commit.push(name.clone(), Action::RequireInode(self.inode()));
            commit.push(name, Action::RemoveFile);
        } else {
            if !self.data.is_empty() {
                let content = volume.upload(self.offset, self.data.clone()).await?;
                commit.push(self.inode(), Action::Write { offset: Some(self.offset), content });
            }
            let mut set = SetAttributes::default();
            set.mode = self.mode;
            set.uid = self.uid;
            set.gid = self.gid;
            set.accessed = self.accessed.map(timestamp);
            set.modified = self.modified.map(timestamp);
            commit.push(self.inode(), Action::SetAttributes(set));
        }
        commit.set_time(timestamp(self.time));
        Ok(commit)
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    #[test]
    fn items_have_their_released_bytes() {
        let new = NewFile { is_directory: true, symlink: "s".into(), ..NewFile::regular(3, Owner { uid: 4, gid: 5 }) };
        let create = Item::create(InodeId(7), InodeId(1), "n".into(), new, timestamp(9));
        let released = b"\x16\x08\x07\x10\x09\x1a\x0b\x08\x01\x12\x01s\x18\x03\x20\x04\x28\x05\x20\x01\x2a\x01n";
        assert_eq!(create.encode_length_delimited_to_vec(), released);

        let mut set = SetAttributes::default();
        [set.mode, set.uid, set.gid] = [0, 1, 2].map(Some);
        [set.accessed, set.modified] = [3, 4].map(|time| Some(timestamp(time)));
        let change = Item::change(InodeId(7), SmallChange { offset: 6, data: b"d", set }, timestamp(9));
        let released = b"\x13\x08\x07\x10\x09\x30\x06\x3a\x01d\x40\x00\x48\x01\x50\x02\x58\x03\x60\x04";
        assert_eq!(change.encode_length_delimited_to_vec(), released);
    }
}
