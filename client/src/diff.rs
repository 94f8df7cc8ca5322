//! Comparing two directory trees. The comparison of two blobs is in `blob.rs`.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use blobweave_core::id::InodeId;
use blobweave_proto::v1 as proto;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::request::call_leader;
use crate::{Attributes, Error, ErrorKind, Kind, Result, Target, View};

const CALLS_IN_FLIGHT: usize = 32;
/// How long the leader may take to list the names that changed.
const COMPARE_SERVER_TIME: Duration = Duration::from_secs(30);

/// One path that was added, removed or changed.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Difference {
    /// The path below the two targets, which is empty for the targets themselves.
    pub path: Vec<u8>,
    /// `None` if the path was added.
    pub old: Option<Attributes>,
    /// `None` if the path was removed.
    pub new: Option<Attributes>,
    /// The bytes that differ, if the path is a blob on both sides. See [`Blob::diff`](crate::Blob::diff).
    pub ranges: Vec<Range<u64>>,
}

impl View {
    /// What differs between `target` here and `new_target` in `new`, in the order of the paths. Times do not count.
    ///
    /// Between versions of one volume or of its recent clones, the cost follows what changed. Otherwise both trees are
    /// walked in full. Both views should come from [`Volume::at`](crate::Volume::at), so that they do not change.
    pub async fn diff(
        &self,
        target: impl Into<Target>,
        new: &Self,
        new_target: impl Into<Target>,
    ) -> Result<BoxStream<'static, Result<Difference>>> {
        let views = Pair { old: self.clone(), new: new.clone() };
        let target = target.into();
        let new_target = new_target.into();
        let top =
            Pair { old: stat_if_exists(self, target.clone()).await?, new: stat_if_exists(new, new_target).await? };
        if top.old.is_none() && top.new.is_none() {
            return Err(Error::new(ErrorKind::PathNotFound, format!("{target} is in neither version: check the path")));
        }

        let request = proto::CompareRequest { old: Some(self.to_proto()), new: Some(new.to_proto()) };
        let reply = call_leader!(self.volume.client(), compare, request, COMPARE_SERVER_TIME).await?;
        let mut changed_names = ChangedNames::new();
        for name in reply.names {
            changed_names.entry(InodeId(name.inode)).or_default().insert(name.path);
        }

        let walk = PairWalk {
            views: views.clone(),
            changed_names: reply.related.then_some(changed_names),
            pending: vec![Candidate { path: Vec::new(), files: top }],
        };
        let candidates =
            stream::try_unfold(
                walk,
                |mut walk| async move { Ok(walk.next().await?.map(|candidate| (candidate, walk))) },
            );
        let compared =
            candidates.map_ok(move |candidate| candidate.compare(views.clone())).try_buffered(CALLS_IN_FLIGHT);
        Ok(compared.try_filter_map(|difference| async { Ok(difference) }).boxed())
    }
}

#[derive(Clone, Default)]
struct Pair<T> {
    old: T,
    new: T,
}

/// What is at one path on each side. `None` means that nothing is.
type Files = Pair<Option<Attributes>>;

/// By directory, the names that may differ.
type ChangedNames = BTreeMap<InodeId, BTreeSet<Bytes>>;

/// A path that may differ.
struct Candidate {
    path: Vec<u8>,
    files: Files,
}

/// Walks two trees side by side, depth first.
struct PairWalk {
    views: Pair<View>,
    /// If the trees are related, a directory that both have can differ only at these names.
    changed_names: Option<ChangedNames>,
    /// A stack, with the next path on top.
    pending: Vec<Candidate>,
}

impl PairWalk {
    async fn next(&mut self) -> Result<Option<Candidate>> {
        let Some(candidate) = self.pending.pop() else { return Ok(None) };
        for (name, files) in self.children(&candidate.files).await?.into_iter().rev() {
            let path =
                if candidate.path.is_empty() { name.into() } else { [&candidate.path[..], b"/", &name].concat() };
            self.pending.push(Candidate { path, files });
        }
        Ok(Some(candidate))
    }

    /// The entries that may differ, of whichever of the two files are directories.
    async fn children(&self, files: &Files) -> Result<BTreeMap<Bytes, Files>> {
        let old_directory = directory_inode(files.old.as_ref());
        let new_directory = directory_inode(files.new.as_ref());
        if let Some(changed_names) = &self.changed_names
            && let Some(directory) = old_directory
            && new_directory == old_directory
        {
            let names = changed_names.get(&directory).cloned().unwrap_or_default();
            let Pair { old, new } = &self.views;
            let look_up = |name: Bytes| async move {
                let target = Target::below(directory, &name);
                let files =
                    Pair { old: stat_if_exists(old, target.clone()).await?, new: stat_if_exists(new, target).await? };
                Ok((name, files))
            };
            return stream::iter(names).map(look_up).buffered(CALLS_IN_FLIGHT).boxed().try_collect().await;
        }

        let mut children: BTreeMap<Bytes, Files> = BTreeMap::new();
        if let Some(directory) = old_directory {
            let mut entries = self.views.old.entries(directory);
            while let Some(entry) = entries.try_next().await? {
                children.entry(entry.name).or_default().old = Some(entry.attributes);
            }
        }
        if let Some(directory) = new_directory {
            let mut entries = self.views.new.entries(directory);
            while let Some(entry) = entries.try_next().await? {
                children.entry(entry.name).or_default().new = Some(entry.attributes);
            }
        }
        Ok(children)
    }
}

impl Candidate {
    /// Returns `None` if the two sides turn out to be equal.
    async fn compare(self, views: Pair<View>) -> Result<Option<Difference>> {
        let Pair { old, new } = self.files;
        let mut ranges = Vec::new();
        if let (Some(old), Some(new)) = (&old, &new) {
            if old.kind == Kind::Blob && new.kind == Kind::Blob {
                ranges = views.old.open(old.inode).await?.diff(&views.new.open(new.inode).await?).await?;
            }
            if ranges.is_empty() && have_same_metadata(old, new) {
                return Ok(None);
            }
        } else if old.is_none() && new.is_none() {
            // The name came and went between the two versions.
            return Ok(None);
        }
        Ok(Some(Difference { path: self.path, old, new, ranges }))
    }
}

fn have_same_metadata(old: &Attributes, new: &Attributes) -> bool {
    old.kind == new.kind
        && old.mode == new.mode
        && old.uid == new.uid
        && old.gid == new.gid
        && old.symlink == new.symlink
        && old.device == new.device
        && old.xattr_digest == new.xattr_digest
}

fn directory_inode(file: Option<&Attributes>) -> Option<InodeId> {
    file.filter(|file| file.kind == Kind::Directory).map(|directory| directory.inode)
}

async fn stat_if_exists(view: &View, target: Target) -> Result<Option<Attributes>> {
    match view.stat(target).await {
        Err(error) if error.kind() == ErrorKind::PathNotFound => Ok(None),
        result => result.map(Some),
    }
}
