//! The paths at which two trees differ.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use blobweave_core::id::InodeId;
use blobweave_proto::v1 as proto;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::client::ask;
use crate::{Attributes, Error, ErrorKind, Kind, Result, Target, View};

const CALLS_IN_FLIGHT: usize = 32;

/// One path that was added, removed or changed.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Difference {
    /// Below the two targets. It is empty for the targets themselves.
    pub path: Vec<u8>,
    /// `None` if it was added.
    pub old: Option<Attributes>,
    /// `None` if it was removed.
    pub new: Option<Attributes>,
    /// The bytes that differ, if it is a blob on both sides. See [`Blob::diff`](crate::Blob::diff).
    pub ranges: Vec<Range<u64>>,
}

impl View {
    /// What differs between `target` here and `new_target` in `new`, in the order of the paths. Times do not count.
    ///
    /// Between versions of one volume or of its recent clones, it costs what changed. Otherwise it walks both trees.
    /// Both views should come from [`Volume::at`](crate::Volume::at), so that they stand still.
    pub async fn diff(
        &self,
        target: impl Into<Target>,
        new: &Self,
        new_target: impl Into<Target>,
    ) -> Result<BoxStream<'static, Result<Difference>>> {
        let views = [self.clone(), new.clone()];
        let (target, new_target) = (target.into(), new_target.into());
        let top = [find(self, target.clone()).await?, find(new, new_target).await?];
        if top == [None, None] {
            return Err(Error::new(ErrorKind::PathNotFound, format!("{target} is in neither version: check the path")));
        }
        let request = proto::CompareRequest { old: Some(self.cut()), new: Some(new.cut()) };
        let reply = ask!(self.volume.client(), compare, request, Duration::from_secs(30)).await?;
        let mut suspects: BTreeMap<InodeId, BTreeSet<Bytes>> = BTreeMap::new();
        for name in reply.names {
            suspects.entry(InodeId(name.inode)).or_default().insert(name.path);
        }
        let walk = Pairs {
            views: views.clone(),
            suspects: reply.related.then_some(suspects),
            pending: vec![(Vec::new(), top)],
        };
        let pairs = stream::try_unfold(walk, |mut walk| async move { Ok(walk.next().await?.map(|pair| (pair, walk))) });
        let compared = pairs.map_ok(move |pair| compare(views.clone(), pair)).try_buffered(CALLS_IN_FLIGHT);
        Ok(compared.try_filter_map(|difference| async { Ok(difference) }).boxed())
    }
}

type Sides = [Option<Attributes>; 2];

/// Walks two trees side by side.
struct Pairs {
    views: [View; 2],
    /// If the trees are related, the only names at which a directory that both have can differ.
    suspects: Option<BTreeMap<InodeId, BTreeSet<Bytes>>>,
    pending: Vec<(Vec<u8>, Sides)>,
}

impl Pairs {
    async fn next(&mut self) -> Result<Option<(Vec<u8>, Sides)>> {
        let Some((path, sides)) = self.pending.pop() else { return Ok(None) };
        let directories = sides
            .each_ref()
            .map(|side| side.as_ref().filter(|side| side.kind == Kind::Directory).map(|side| side.inode));
        for (name, children) in self.children(directories).await?.into_iter().rev() {
            self.pending
                .push((if path.is_empty() { name.into() } else { [&path[..], b"/", &name].concat() }, children));
        }
        Ok(Some((path, sides)))
    }

    async fn children(&self, directories: [Option<InodeId>; 2]) -> Result<BTreeMap<Bytes, Sides>> {
        if let ([Some(directory), Some(same)], Some(suspects)) = (directories, &self.suspects)
            && directory == same
        {
            let names = suspects.get(&directory).cloned().unwrap_or_default();
            let [old, new] = &self.views;
            let look_up = |name: Bytes| async move {
                let target = Target::below(directory, &name);
                Ok((name, [find(old, target.clone()).await?, find(new, target).await?]))
            };
            return stream::iter(names).map(look_up).buffered(CALLS_IN_FLIGHT).boxed().try_collect().await;
        }
        let mut children: BTreeMap<Bytes, Sides> = BTreeMap::new();
        for (side, directory) in directories.into_iter().enumerate() {
            let Some(mut entries) = directory.map(|directory| self.views[side].entries(directory)) else { continue };
            while let Some(entry) = entries.try_next().await? {
                children.entry(entry.name).or_default()[side] = Some(entry.attributes);
            }
        }
        Ok(children)
    }
}

async fn find(view: &View, target: Target) -> Result<Option<Attributes>> {
    match view.stat(target).await {
        Err(error) if error.kind() == ErrorKind::PathNotFound => Ok(None),
        found => found.map(Some),
    }
}

async fn compare(views: [View; 2], (path, [old, new]): (Vec<u8>, Sides)) -> Result<Option<Difference>> {
    let ranges = match (&old, &new) {
        (Some(old), Some(new)) if old.kind == Kind::Blob && new.kind == Kind::Blob => {
            views[0].open(old.inode).await?.diff(&views[1].open(new.inode).await?).await?
        }
        _ => Vec::new(),
    };
    let traits = |side: &Option<Attributes>| {
        side.as_ref().map(|side| {
            (side.kind, side.mode, side.uid, side.gid, side.symlink.clone(), side.device, side.xattr_digest)
        })
    };
    Ok((!ranges.is_empty() || traits(&old) != traits(&new)).then_some(Difference { path, old, new, ranges }))
}
