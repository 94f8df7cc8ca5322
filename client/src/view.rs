//! Reading names and attributes, at one version or at the newest.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use blobweave_core::id::{InodeId, LeaseId, Version};
use blobweave_core::place::Revision;
use blobweave_core::tree::Layout;
use blobweave_proto::convert::required;
use blobweave_proto::v1 as proto;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::request::call_leader;
use crate::session::{Hold, HoldTarget};
use crate::{Attributes, Blob, Entry, Error, ErrorKind, Kind, Result, Target, Volume};

/// A volume's files, from [`Volume::at`] or [`Volume::head`].
#[derive(Clone)]
pub struct View {
    pub(crate) volume: Volume,
    /// `None` if the view follows the newest version.
    fixed: Option<FixedVersion>,
    /// The lease that reads, whose write delegation is therefore not recalled.
    pub(crate) lease: Option<LeaseId>,
}

#[derive(Clone)]
struct FixedVersion {
    version: Version,
    _hold: Arc<Hold>,
}

impl fmt::Debug for View {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("View").field("volume", &self.volume).field("version", &self.version()).finish()
    }
}

/// One page of a directory.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Listing {
    /// Sorted by name.
    pub entries: Vec<Entry>,
    /// The `after` of the next page, if there is one.
    pub next: Option<Bytes>,
}

impl Volume {
    /// A view in which each call sees whatever is newest at the time.
    pub fn head(&self) -> View {
        View { volume: self.clone(), fixed: None, lease: None }
    }

    /// A view of one version. The version is kept for as long as the view is, even if it expires meanwhile.
    pub async fn at(&self, revision: impl Into<Revision>) -> Result<View> {
        let cut = proto::Cut { volume: self.id().0, revision: Some(revision.into().into()), lease: 0 };
        let (reply, hold) = self.stat_and_hold(stat_request(cut, InodeId::ROOT.into(), false)).await?;
        Ok(View {
            volume: self.clone(),
            fixed: Some(FixedVersion { version: reply.version, _hold: hold }),
            lease: None,
        })
    }

    /// The present tree and tail of a blob, in a version that the caller holds.
    pub(crate) async fn layout_at(&self, version: Version, inode: InodeId) -> Result<Layout> {
        let revision = proto::Revision { by: Some(proto::revision::By::Held(version)) };
        let cut = proto::Cut { volume: self.id().0, revision: Some(revision), lease: 0 };
        let reply = self.client().stat(&stat_request(cut, inode.into(), true)).await?;
        Ok(Layout::try_from(&required(reply.layout, "layout")?)?)
    }

    /// Makes a `Stat` call, and holds the version that it answered for.
    pub(crate) async fn stat_and_hold(&self, request: proto::StatRequest) -> Result<(proto::StatReply, Arc<Hold>)> {
        let session = self.client().session();
        let open = || async {
            let reply = self.client().stat(&request).await?;
            let hold = session.hold(HoldTarget::Version(self.id(), reply.version));
            Ok((reply, Arc::new(hold)))
        };
        session.epoch_pins().run(open).await
    }
}

pub(crate) fn stat_request(cut: proto::Cut, target: Target, want_layout: bool) -> proto::StatRequest {
    proto::StatRequest {
        cut: Some(cut),
        target: Some(target.into_proto()),
        want_layout,
        probe: None,
        takes_carried: want_layout,
    }
}

impl View {
    /// The version that the view shows, or `None` if it follows the newest.
    pub fn version(&self) -> Option<Version> {
        self.fixed.as_ref().map(|fixed| fixed.version)
    }

    pub async fn stat(&self, target: impl Into<Target>) -> Result<Attributes> {
        let reply = self.volume.client().stat(&stat_request(self.to_proto(), target.into(), false)).await?;
        Attributes::from_proto(required(reply.attributes, "attributes")?)
    }

    pub(crate) fn list_request(&self, target: Target, after: Bytes) -> proto::ListRequest {
        let target = Some(target.into_proto());
        proto::ListRequest { cut: Some(self.to_proto()), target, after, want_only_extents: false }
    }

    /// The entries of a directory whose names sort after `after`, as many as one call brings.
    pub async fn list(&self, target: impl Into<Target>, after: Bytes) -> Result<Listing> {
        let reply = call_leader!(self.volume.client(), list, self.list_request(target.into(), after)).await?;
        let entry = |entry: proto::Entry| {
            Ok(Entry {
                name: entry.name,
                attributes: Attributes::from_proto(required(entry.attributes, "attributes")?)?,
            })
        };
        Ok(Listing { entries: reply.entries.into_iter().map(entry).collect::<Result<_>>()?, next: reply.next })
    }

    /// All entries of a directory, sorted by name.
    pub fn entries(&self, target: impl Into<Target>) -> BoxStream<'static, Result<Entry>> {
        let pages =
            stream::try_unfold((self.clone(), target.into(), Some(Bytes::new())), |(view, target, after)| async move {
                let Some(after) = after else { return Ok::<_, Error>(None) };
                let page = view.list(target.clone(), after).await?;
                Ok(Some((stream::iter(page.entries).map(Ok), (view, target, page.next))))
            });
        pages.try_flatten().boxed()
    }

    /// Opens a blob as it is in this view now. Later commits do not change what the handle reads.
    pub async fn open(&self, target: impl Into<Target>) -> Result<Blob> {
        let target = target.into();
        let (mut reply, hold) = self.volume.stat_and_hold(stat_request(self.to_proto(), target.clone(), true)).await?;
        let attributes = Attributes::from_proto(required(reply.attributes.take(), "attributes")?)?;
        match attributes.kind {
            Kind::Blob => Blob::new(self.volume.clone(), attributes, reply, hold),
            Kind::Directory => Err(Error::new(ErrorKind::IsDirectory, format!("{target} is a directory: name a file"))),
            _ => Err(Error::new(
                ErrorKind::Invalid,
                format!("{target} is a symlink or a special file: name a regular file"),
            )),
        }
    }

    /// A file's extended attributes, by name.
    pub async fn xattrs(&self, target: impl Into<Target>) -> Result<BTreeMap<Bytes, Bytes>> {
        let target: Target = target.into();
        let request = proto::GetXattrsRequest { cut: Some(self.to_proto()), target: Some(target.into_proto()) };
        let reply = call_leader!(self.volume.client(), get_xattrs, request).await?;
        Ok(reply.xattrs.into_iter().map(|xattr| (xattr.name, xattr.value)).collect())
    }

    pub(crate) fn to_proto(&self) -> proto::Cut {
        let revision = proto::Revision { by: self.version().map(proto::revision::By::Held) };
        proto::Cut {
            volume: self.volume.id().0,
            revision: Some(revision),
            lease: self.lease.map_or(0, |lease| lease.0),
        }
    }
}
