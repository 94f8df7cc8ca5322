//! Extended attributes. Each change is one commit, made before the call returns.

use std::collections::BTreeMap;

use blobweave_client::{Commit, ErrorKind};
use bytes::Bytes;

use super::FileSystem;
use crate::error::{Error, Result, if_there};
use crate::history::VERSIONS;
use crate::inode::Number;
use crate::journal::{Call, Key};

/// ACLs are in this namespace, and storing one would promise checks that nobody makes.
fn check_name(name: &[u8]) -> Result<()> {
    if name.starts_with(b"system.") { Err(Error::Unsupported) } else { Ok(()) }
}

impl FileSystem {
    /// The kernel asks before writes, and `ls` for every file, so those that have none cost no call to the cluster.
    pub(crate) async fn xattrs(&self, number: Number) -> Result<BTreeMap<Bytes, Bytes>> {
        if number == VERSIONS || self.stat(number).await?.attributes.xattr_digest == 0 {
            return Ok(BTreeMap::new());
        }
        let inode = self.inode(number).await?;
        Ok(if_there(self.view(&inode).await?.xattrs(inode.id).await)?.unwrap_or_default())
    }

    pub(crate) async fn xattr(&self, number: Number, name: &[u8]) -> Result<Option<Bytes>> {
        check_name(name)?;
        Ok(self.xattrs(number).await?.remove(name))
    }

    /// Without a value it removes. With `exists`, it fails unless that says rightly whether the attribute is there.
    pub(crate) async fn set_xattr(
        &self,
        number: Number,
        name: &[u8],
        value: Option<&[u8]>,
        exists: Option<bool>,
        call: Call,
    ) -> Result<()> {
        check_name(name)?;
        let inode = self.inode(number).await?;
        let commit = match value {
            Some(value) => Commit::new().set_xattr(inode.id, name, value, exists),
            None => Commit::new().remove_xattr(inode.id, name),
        };
        match self.lock_to_change(&inode).await?.commit_alone(commit, Some(Key::Call(call))).await {
            Err(Error::Cluster(error)) if error.kind() == ErrorKind::TooLarge => Err(Error::NoRoomForXattr),
            outcome => outcome,
        }
    }
}
