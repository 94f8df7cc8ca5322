//! Taking up what was open with the last worker. Other inodes are fetched when the kernel names them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use blobweave_client::Blob;
use futures::{StreamExt, TryStreamExt, stream};

use super::open::OpenFile;
use super::{Access, FILES_AT_ONCE, FileSystem, HandleId};
use crate::error::{Error, Result, if_there};
use crate::holder::{Holder, Locker};
use crate::inode::{Inode, Number};
use crate::journal::{Key, Log};

/// The records of one file.
type Saved = Vec<(Key, [u64; 5])>;

impl FileSystem {
    /// To be done before any request is served.
    pub(crate) async fn resume(&self) -> blobweave_client::Result<()> {
        let mut files: HashMap<Number, Saved> = HashMap::new();
        for (key, value @ [first, second, ..]) in self.committer.journal.records.all() {
            match (key, key.file()) {
                (Key::Past(slot), _) => self.history.lock().resume(slot, first, second),
                (Key::Handle(_), _) => files.entry(Number(first)).or_default().push((key, value)),
                (_, Some(number)) => files.entry(number).or_default().push((key, value)),
                _ => {}
            }
        }
        let resume = |(number, saved): (Number, Saved)| async move {
            match self.resume_file(number, &saved).await {
                Err(Error::Cluster(error)) => return Err(error),
                Err(_) => self.abandon_file(number, &saved).await,
                Ok(()) => {}
            }
            Ok(())
        };
        stream::iter(files).map(resume).buffer_unordered(FILES_AT_ONCE).boxed().try_collect().await
    }

    async fn resume_file(&self, number: Number, saved: &Saved) -> Result<()> {
        if !saved.iter().any(|(key, _)| matches!(key, Key::Handle(_))) {
            return Err(Error::NotOpen);
        }
        let (asked, records) = (Instant::now(), &self.committer.journal.records);
        let (inode, blob, is_gone) = self.reopen(number).await?;
        let (mut file, held) = (self.lock(&inode).await, blob.attributes().clone());
        file.adopt_blob(blob, asked);
        if (is_gone || self.is_scratch()) && records.get(Key::Orphan(number)).is_some() {
            file.orphan(held);
        } else {
            records.remove(Key::Orphan(number));
        }
        for &(key, value) in saved {
            match (key, value) {
                (Key::Handle(handle), [_, access, losses, ..]) => {
                    self.admit(
                        OpenFile::new(inode.clone(), Access::of_bits(access), losses, 0),
                        HandleId(handle),
                        &mut file,
                    );
                }
                (Key::Holder { owner, whole_file, .. }, _) => {
                    let lease = self.committer.lease().await?;
                    let holder = Holder::load(Locker { owner, whole_file }, value, &lease, &self.volume);
                    inode.known.lock().holders.push(holder);
                }
                _ => {}
            }
        }
        // A failure is logged where it happens, and kept for the file's descriptors.
        drop(file.replay().await);
        Ok(())
    }

    /// Also says whether the file has been removed. Its bytes are then those of the version that was being read.
    async fn reopen(&self, number: Number) -> Result<(Arc<Inode>, Blob, bool)> {
        let (asked, (past, id, view)) = (Instant::now(), self.locate(number).await?);
        let newest = if_there(view.open(id).await)?;
        let is_gone = newest.is_none();
        let blob = match (newest, self.committer.journal.records.get(Key::Base(number))) {
            (Some(blob), _) => blob,
            (None, Some([version, ..])) => {
                async { self.volume.at(version).await?.open(id).await }.await.map_err(Error::or_stale)?
            }
            (None, None) => return Err(Error::Stale),
        };
        let inode = self.table.lock().recall(Inode::new(number, past, blob.attributes().clone(), asked));
        Ok((inode, blob, is_gone))
    }

    /// Its descriptors fail as stale from now on, so nothing else would end its locks.
    async fn abandon_file(&self, number: Number, saved: &Saved) {
        let journal = &self.committer.journal;
        journal.folder.iter().for_each(|folder| Log::remove(folder, number));
        for &(key, _) in saved {
            if let Key::Holder { owner, whole_file, .. } = key {
                let lock = self.unlocking(number, Locker { owner, whole_file }, 0..u64::MAX);
                if let Err(error) = async { self.committer.lease().await?.try_lock(lock).await }.await {
                    tracing::debug!("cannot end a lock on a file that is gone: {error:#}");
                }
            }
            journal.records.remove(key);
        }
    }
}
