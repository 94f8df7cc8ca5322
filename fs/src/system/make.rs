//! Making files: through the pipeline if it takes them, and otherwise by a commit before the call returns.

use std::sync::Arc;
use std::time::Instant;

use blobweave_client::{Attributes, Commit, Create, InodeId, Kind};
use bytes::Bytes;
use futures::TryStreamExt;

use super::{FileSystem, Found};
use crate::committer::Role;
use crate::error::{Error, Result, if_there};
use crate::file::last_attributes;
use crate::inode::Inode;
use crate::journal::{Call, Key};
use crate::pipeline::{Directory, New};
use crate::table::Name;

/// A larger directory is not listed for the pipeline's sake.
const LISTED_NAMES: u64 = 8192;

impl FileSystem {
    pub(crate) async fn make(&self, name: Name, new: New, call: Call) -> Result<(Arc<Inode>, Found)> {
        match self.pipeline_new(&name, &new, call).await? {
            Some(attributes) => self.enter(name, None, attributes, Instant::now()),
            None => self.make_now(name, new.create(), call).await,
        }
    }

    pub(crate) async fn make_now(&self, name: Name, create: Create, call: Call) -> Result<(Arc<Inode>, Found)> {
        let place = self.place(&name).await?;
        let attributes = last_attributes(self.commit_for(call, Commit::new().create(&place.target, create)).await?)?;
        place.touch(attributes.changed, attributes.kind == Kind::Directory);
        self.enter(name, None, attributes, Instant::now())
    }

    async fn pipeline_new(&self, name: &Name, new: &New, call: Call) -> Result<Option<Attributes>> {
        let (pipeline, records) = (&self.committer.pipeline, &self.committer.journal.records);
        // An earlier worker may have served the call, and died before it could answer.
        if self.committer.role != Role::Writer || records.get(Key::Call(call)).is_some() {
            return Ok(None);
        } else if let Some([inode, ..]) = records.get(Key::Made(call)) {
            return if_there(self.mounted().await.stat(InodeId(inode)).await);
        }
        let place = self.unnoted_place(name).await?;
        if let Some((term, Directory::Met)) = pipeline.prepare(self.committer.held_lease(), place.parent.id).await {
            pipeline.learn(term, place.parent.id, Box::pin(self.names_in(&place.parent)).await?.as_deref());
        }
        let parent = place.parent.stat().attributes;
        Ok(pipeline.make(&parent, &name.bytes, new, call).inspect(|made| {
            place.touch(made.changed, false);
            place.parent.known.lock().committed.links += u32::from(new.is_directory);
        }))
    }

    /// Also makes sure of the way to the directory, and of its attributes. The kernel lets nobody change it meanwhile.
    async fn names_in(&self, directory: &Inode) -> Result<Option<Vec<Bytes>>> {
        if self.stat_in_place(directory).await?.ok_or_else(|| self.stale(directory))?.size > LISTED_NAMES {
            return Ok(None);
        }
        let view = self.mounted().await;
        view.entries(directory.id).map_ok(|entry| entry.name).try_collect().await.map(Some).map_err(Error::or_stale)
    }
}
