//! Extended attributes. Each change is one commit, made before the call returns.

use std::collections::BTreeMap;

use blobweave_client::ErrorKind;
use bytes::Bytes;

use super::{FileSystem, VERSIONS_DIR};
use crate::backend::{Action, Commit};
use crate::base::{CallId, Error, InodeNumber, Result, if_exists};
use crate::writeback::journal::Key;

/// ACLs are in the `system` namespace, and storing one would promise checks that nobody makes.
fn check_name(name: &[u8]) -> Result<()> {
    if name.starts_with(b"system.") { Err(Error::Unsupported) } else { Ok(()) }
}

impl FileSystem {
    /// The kernel asks before each write, and `ls` for every file, so a file that has none costs no request.
    pub(crate) async fn xattrs(&self, number: InodeNumber) -> Result<BTreeMap<Bytes, Bytes>> {
        if number == VERSIONS_DIR || self.stat(number).await?.attributes.xattr_digest == 0 {
            return Ok(BTreeMap::new());
        }
        let inode = self.inode(number).await?;
        Ok(if_exists(self.view(&inode).await?.xattrs(inode.id).await)?.unwrap_or_default())
    }

    pub(crate) async fn xattr(&self, number: InodeNumber, name: &[u8]) -> Result<Option<Bytes>> {
        check_name(name)?;
        Ok(self.xattrs(number).await?.remove(name))
    }

    /// Without a value it removes the attribute. With `exists`, it fails unless that says rightly whether the attribute
    /// is there.
    pub(crate) async fn set_xattr(
        &self,
        number: InodeNumber,
        name: &[u8],
        value: Option<&[u8]>,
        exists: Option<bool>,
        call: CallId,
    ) -> Result<()> {
        check_name(name)?;
        let inode = self.inode(number).await?;
        let name = Bytes::copy_from_slice(name);
        let action = match value {
            Some(value) => Action::SetXattr { name, value: Bytes::copy_from_slice(value), exists },
            None => Action::RemoveXattr(name),
        };
        let mut file = self.lock_for_write(&inode).await?;
        match file.commit_separately(Commit::of(inode.id, action), Some(Key::CallCommit(call))).await {
            Err(Error::Cluster(error)) if error.kind() == ErrorKind::TooLarge => Err(Error::NoSpaceForXattr),
            outcome => outcome,
        }
    }
}
