//! Gives its first name to a file that was opened without one.
//!
//! Until then the file is an orphan with an empty base, of which the cluster knows nothing.

use std::collections::BTreeMap;

use blobweave_client::{Kind, SetAttributes};
use bytes::Bytes;

use super::{LockedFile, REDO_ATTEMPTS, may_be_swept};
use crate::backend::{Action, Commit, Create, Target};
use crate::base::{Error, Owner, Result};
use crate::writeback::journal::Key;

impl LockedFile<'_> {
    /// Creates the file with all that it holds, in one commit. After a refusal it is an orphan as before.
    pub(crate) async fn commit_unnamed(
        &mut self,
        name: &Target,
        xattrs: &BTreeMap<Bytes, Bytes>,
        idempotency_key: Key,
    ) -> Result<()> {
        let mut attempts = REDO_ATTEMPTS;
        loop {
            let sent = self.send_unnamed(name, xattrs, idempotency_key).await;
            if !(sent.as_ref().is_err_and(may_be_swept) && attempts.next().is_some() && self.try_redo().await?) {
                return sent;
            }
        }
    }

    async fn send_unnamed(
        &mut self,
        name: &Target,
        xattrs: &BTreeMap<Bytes, Bytes>,
        idempotency_key: Key,
    ) -> Result<()> {
        let content = self.upload_whole().await?;
        let shown = self.inode.stat().attributes;
        let create = Create::new(Kind::Blob, shown.mode, Owner { uid: shown.uid, gid: shown.gid });
        let mut set = SetAttributes::default();
        // The directory of the name may hand down a group of its own.
        set.gid = Some(shown.gid);
        set.accessed = Some(shown.accessed);
        set.modified = Some(shown.modified);

        let mut commit = Commit::default();
        commit.create(name, Create { unnamed_inode: Some(shown.inode), ..create }, xattrs);
        commit.push(shown.inode, Action::Write { offset: Some(0), content });
        commit.push(shown.inode, Action::SetAttributes(set));
        let attributes = self.send(commit, Some(idempotency_key)).await.map_err(Error::or_stale)?.last_attributes()?;

        self.file.pending = None;
        self.remove_log();
        self.inode.cache.lock().orphaned_at = None;
        self.record_own_commit(attributes);
        Ok(())
    }
}
