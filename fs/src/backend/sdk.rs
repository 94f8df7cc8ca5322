//! The real backend: each trait over the SDK's type of the same name.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use blobweave_client as sdk;
use blobweave_client::internal::{
    self, BlobExt, ClientExt, CommitExt, CommittedExt, CreateExt, EarlyRead, InodesExt, Opened, PlacementExt,
    RequestId, RewriteExt, SmallFiles, ViewExt, VolumeExt,
};
use blobweave_client::{InodeId, Kind, Result, Revision, Version, VolumeOptions};
use blobweave_core::id::LeaseId;
use bytes::Bytes;
use futures::future::BoxFuture;

use super::{
    Action, Attributes, Blob, BlobApi, Commit, Committed, ConflictingLock, Content, ContentApi, Create, DirEntry,
    FlushRequest, Lease, LeaseApi, Listing, Lock, Placed, Probed, Response, Rewrite, Target, View, ViewApi, Volume,
    VolumeApi, VolumeUsage, Writer, WriterApi, downcast,
};

struct SdkVolume(sdk::Volume);
struct SdkContent(sdk::Content);
struct SdkWriter(sdk::Writer);
struct SdkLease(internal::Lease);

struct SdkView {
    view: sdk::View,
    small_files: SmallFiles,
}

struct SdkBlob {
    blob: sdk::Blob,
    attributes: Attributes,
    early_read: Option<EarlyRead>,
}

pub(crate) fn volume(volume: sdk::Volume) -> Volume {
    Arc::new(SdkVolume(volume))
}

impl VolumeApi for SdkVolume {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn options(&self) -> &VolumeOptions {
        self.0.options()
    }

    fn usage(&self) -> Response<'_, VolumeUsage> {
        Box::pin(async move {
            let info = self.0.info().await?;
            Ok(VolumeUsage {
                size_bytes: info.size_bytes,
                used_bytes: info.used_bytes,
                used_inodes: info.used_inodes,
                free_inodes: info.free_inodes(),
            })
        })
    }

    fn cluster_free_bytes(&self) -> Response<'_, u64> {
        Box::pin(async move {
            let status = self.0.client().status().await?;
            Ok(status.capacity_bytes.saturating_sub(status.stored_bytes))
        })
    }

    fn head(&self) -> View {
        View::new(SdkView::of(self.0.head()))
    }

    fn at(&self, revision: Revision) -> Response<'_, View> {
        Box::pin(async move { Ok(View::new(SdkView::of(self.0.at(revision).await?))) })
    }

    fn writer(&self, offset: u64) -> Writer {
        Box::new(SdkWriter(self.0.writer(offset)))
    }

    fn upload(&self, offset: u64, data: Bytes) -> Response<'_, Content> {
        Box::pin(async move { self.0.upload(offset, data).await.map(wrap_content) })
    }

    fn copy<'a>(&'a self, blob: &'a Blob, range: Range<u64>) -> Response<'a, Content> {
        Box::pin(async move {
            let SdkBlob { blob, .. } = downcast(&**blob)?;
            self.0.copy(blob, range.start, range.end - range.start).await.map(wrap_content)
        })
    }

    fn concat<'a>(&'a self, parts: &'a [Content]) -> Response<'a, Content> {
        Box::pin(async move {
            let parts = parts.iter().map(|part| sdk_content(part).cloned()).collect::<Result<Vec<_>>>()?;
            self.0.concat(&parts).await.map(wrap_content)
        })
    }

    fn request_id(&self) -> RequestId {
        self.0.client().request_id()
    }

    fn commit(&self, commit: Commit) -> Response<'_, Committed> {
        Box::pin(async move {
            let committed = self.0.commit(sdk_commit(commit)?).await?;
            let keeps_delegation = committed.keeps_delegation();
            let previous_version = committed.previous_version();
            let attributes = committed.outcomes.into_iter().map(|outcome| outcome.attributes.map(Attributes::from));
            Ok(Committed { attributes: attributes.collect(), keeps_delegation, previous_version })
        })
    }

    fn rewrite<'a>(&'a self, rewrite: Rewrite, lease: Option<&'a Lease>) -> Response<'a, usize> {
        let Rewrite { inode, ranges, min_saved_extents } = rewrite;
        Box::pin(
            async move { SdkView::of(self.0.head()).under(lease)?.rewrite(inode, ranges, min_saved_extents).await },
        )
    }

    fn reserve_inodes(&self) -> Response<'_, Range<u64>> {
        Box::pin(self.0.reserve_inodes())
    }

    fn take_lease(&self) -> Response<'_, Lease> {
        Box::pin(async move { Ok(Arc::new(SdkLease(self.0.lease_fenced_by_file().await?)) as Lease) })
    }

    fn resume_lease(&self, id: LeaseId) -> Lease {
        Arc::new(SdkLease(self.0.resume_lease(id)))
    }
}

impl SdkView {
    fn of(view: sdk::View) -> Self {
        Self { view, small_files: SmallFiles::default() }
    }

    fn under(&self, lease: Option<&Lease>) -> Result<sdk::View> {
        Ok(match lease {
            Some(lease) => self.view.clone().on_behalf_of(sdk_lease(lease)?),
            None => self.view.clone(),
        })
    }
}

impl ViewApi for SdkView {
    fn version(&self) -> Option<Version> {
        self.view.version()
    }

    fn stat<'a>(&'a self, target: Target, probe: Option<Target>, lease: Option<&'a Lease>) -> Response<'a, Placed> {
        Box::pin(
            async move { Ok(self.under(lease)?.stat_placed(sdk_target(target), probe.map(sdk_target)).await?.into()) },
        )
    }

    fn open<'a>(&'a self, target: Target, lease: Option<&'a Lease>) -> Response<'a, Blob> {
        Box::pin(async move { self.under(lease)?.open(sdk_target(target)).await.map(|blob| wrap_blob(blob, None)) })
    }

    fn open_placed<'a>(
        &'a self,
        target: Target,
        probe: Option<Target>,
        lease: Option<&'a Lease>,
    ) -> Response<'a, (Placed, Option<Blob>)> {
        Box::pin(async move {
            let Opened { placed, blob, early_read } =
                self.small_files.open(&self.under(lease)?, target.inode, target.path, probe.map(sdk_target)).await?;
            Ok((placed.into(), blob.map(|blob| wrap_blob(blob, early_read))))
        })
    }

    fn list<'a>(&'a self, target: Target, after: Bytes, lease: Option<&'a Lease>) -> Response<'a, Listing> {
        Box::pin(async move {
            let page = self.under(lease)?.list(sdk_target(target), after).await?;
            let convert = |entry: sdk::Entry| DirEntry { name: entry.name, attributes: entry.attributes.into() };
            Ok(Listing { entries: page.entries.into_iter().map(convert).collect(), next: page.next })
        })
    }

    fn xattrs<'a>(&'a self, target: Target, lease: Option<&'a Lease>) -> Response<'a, BTreeMap<Bytes, Bytes>> {
        Box::pin(async move { self.under(lease)?.xattrs(sdk_target(target)).await })
    }
}

impl BlobApi for SdkBlob {
    fn attributes(&self) -> &Attributes {
        &self.attributes
    }

    fn version(&self) -> Version {
        self.blob.version()
    }

    fn tail_extents(&self) -> usize {
        self.blob.tail_extents()
    }

    fn read(&self, offset: u64, length: u64) -> Response<'_, Bytes> {
        Box::pin(async move {
            if let Some(early_read) = &self.early_read
                && let Some(bytes) = early_read.bytes().await
            {
                let clamp = |position: u64| position.min(bytes.len() as u64) as usize;
                return Ok(bytes.slice(clamp(offset)..clamp(offset.saturating_add(length))));
            }
            self.blob.read(offset, length).await
        })
    }

    fn next_data(&self, offset: u64) -> Response<'_, Option<u64>> {
        Box::pin(self.blob.next_data(offset))
    }

    fn next_hole(&self, offset: u64) -> Response<'_, u64> {
        Box::pin(self.blob.next_hole(offset))
    }
}

impl ContentApi for SdkContent {
    fn length(&self) -> u64 {
        self.0.length()
    }

    fn slice(&self, range: Range<u64>) -> Content {
        wrap_content(self.0.slice(range))
    }

    fn read_all(&self) -> Response<'_, Bytes> {
        Box::pin(self.0.read(0, self.0.length()))
    }
}

impl WriterApi for SdkWriter {
    fn write(&mut self, data: Bytes) -> Response<'_, ()> {
        Box::pin(self.0.write(data))
    }

    fn skip(&mut self, length: u64) -> Response<'_, ()> {
        Box::pin(self.0.skip(length))
    }

    fn finish(self: Box<Self>) -> Response<'static, Content> {
        Box::pin(async move { self.0.finish().await.map(wrap_content) })
    }
}

impl LeaseApi for SdkLease {
    fn id(&self) -> LeaseId {
        self.0.id()
    }

    fn next_flush_request(&self) -> BoxFuture<'_, Option<FlushRequest>> {
        Box::pin(async move { Some(Box::new(self.0.next_flush_request().await?) as FlushRequest) })
    }

    fn release(&self) -> Response<'_, ()> {
        Box::pin(self.0.release())
    }

    fn attach(&self) -> Response<'_, ()> {
        Box::pin(self.0.attach())
    }

    fn hold_version(&self, inode: InodeId, version: Option<Version>) -> Response<'_, ()> {
        Box::pin(self.0.hold_version(inode, version))
    }

    fn acquire_delegation(&self, renew: bool) -> Response<'_, Option<Range<u64>>> {
        Box::pin(self.0.acquire_delegation(renew))
    }

    fn return_delegation(&self) -> Response<'_, ()> {
        Box::pin(self.0.return_delegation())
    }

    fn try_lock(&self, lock: Lock) -> Response<'_, Option<ConflictingLock>> {
        Box::pin(async move { Ok(self.0.try_lock(sdk_lock(lock)).await?.map(ConflictingLock::from)) })
    }

    fn test_lock(&self, lock: Lock) -> Response<'_, Option<ConflictingLock>> {
        Box::pin(async move { Ok(self.0.test_lock(sdk_lock(lock)).await?.map(ConflictingLock::from)) })
    }

    fn wait_until_free(&self, lock: Lock) -> Response<'_, ()> {
        Box::pin(self.0.wait_until_lockable(sdk_lock(lock)))
    }
}

fn wrap_blob(blob: sdk::Blob, early_read: Option<EarlyRead>) -> Blob {
    Arc::new(SdkBlob { attributes: blob.attributes().clone().into(), blob, early_read })
}

fn wrap_content(content: sdk::Content) -> Content {
    Arc::new(SdkContent(content))
}

fn sdk_content(content: &Content) -> Result<&sdk::Content> {
    downcast(&**content).map(|SdkContent(content)| content)
}

fn sdk_lease(lease: &Lease) -> Result<&internal::Lease> {
    downcast(&**lease).map(|SdkLease(lease)| lease)
}

fn sdk_target(target: Target) -> sdk::Target {
    sdk::Target::below(target.inode, target.path)
}

fn sdk_lock(Lock { inode, owner, whole_file, range, mode, pid }: Lock) -> internal::Lock {
    if whole_file {
        internal::Lock::whole_file(inode, owner, mode).pid(pid)
    } else {
        internal::Lock::range(inode, owner, range, mode).pid(pid)
    }
}

fn sdk_create(Create { kind, mode, owner, symlink, device, inode, unnamed_inode }: Create) -> sdk::Create {
    let create = match kind {
        Kind::Blob => sdk::Create::blob(),
        Kind::Directory => sdk::Create::directory(),
        Kind::Symlink => sdk::Create::symlink(symlink),
        special => sdk::Create::special(special, device),
    };
    let create = create.mode(mode).owner(owner.uid, owner.gid);
    match (inode, unnamed_inode) {
        (Some(inode), _) => create.inode(inode),
        (None, Some(inode)) => create.unnamed_inode(inode),
        (None, None) => create,
    }
}

fn sdk_commit(commit: Commit) -> Result<sdk::Commit> {
    let mut converted = sdk::Commit::new();
    for change in commit.changes {
        let target = sdk_target(change.target);
        converted = match change.time {
            // `acknowledged_at` applies to all of a commit's changes, so this one gets a commit of its own first.
            Some(time) => converted.then(add_change(sdk::Commit::new(), target, change.action)?.acknowledged_at(time)),
            None => add_change(converted, target, change.action)?,
        };
    }
    if let Some(time) = commit.shown_time {
        converted = converted.shown_at(time);
    }
    if commit.is_urgent {
        converted = converted.urgent();
    }
    if let Some(id) = commit.id {
        converted = converted.with_id(id);
    }
    if let Some(lease) = &commit.on_behalf_of {
        converted = converted.on_behalf_of(sdk_lease(lease)?).repeatable_since(commit.repeatable_since);
    }
    Ok(converted)
}

fn add_change(commit: sdk::Commit, target: sdk::Target, action: Action) -> Result<sdk::Commit> {
    Ok(match action {
        Action::Create(create) => commit.create(target, sdk_create(create)),
        Action::Write { offset: Some(offset), content } => commit.write(target, offset, sdk_content(&content)?),
        Action::Write { offset: None, content } => commit.append(target, sdk_content(&content)?),
        Action::WriteSmall { offset, data } => commit.write_small(target, offset, data),
        Action::Punch(range) => commit.punch(target, range.start, range.end - range.start),
        Action::SetAttributes(set) => commit.set_attributes(target, set),
        Action::RemoveFile => commit.remove_file(target),
        Action::RemoveDirectory => commit.remove_directory(target),
        Action::Rename { to, replace: true } => commit.rename(target, sdk_target(to)),
        Action::Rename { to, replace: false } => commit.rename_no_replace(target, sdk_target(to)),
        Action::Exchange(other) => commit.exchange(target, sdk_target(other)),
        Action::Link(new_name) => commit.link(target, sdk_target(new_name)),
        Action::SetXattr { name, value, exists } => commit.set_xattr(target, &name, &value, exists),
        Action::RemoveXattr(name) => commit.remove_xattr(target, &name),
        Action::RequireUnchanged(version) => commit.require(target, version),
        Action::RequireInode(inode) => commit.require_inode(target, inode),
        Action::RequireLocks(lease, inode) => commit.require_locks(sdk_lease(&lease)?, inode),
        Action::RequireLease(lease) => commit.require_lease(sdk_lease(&lease)?),
    })
}

impl From<internal::Placed> for Placed {
    fn from(placed: internal::Placed) -> Self {
        let probed = match placed.probed {
            internal::Probed::Unknown => Probed::Unknown,
            internal::Probed::Nowhere => Probed::Nowhere,
            internal::Probed::To(attributes) => Probed::To(attributes.into()),
        };
        Self { attributes: placed.attributes.map(Attributes::from), parent: placed.parent, probed }
    }
}

impl From<internal::HeldLock> for ConflictingLock {
    fn from(held: internal::HeldLock) -> Self {
        Self { lease: held.lease, range: held.range, mode: held.mode, pid: held.pid }
    }
}

impl From<sdk::Attributes> for Attributes {
    fn from(from: sdk::Attributes) -> Self {
        Self {
            inode: from.inode,
            kind: from.kind,
            size: from.size,
            used_bytes: from.used_bytes,
            mode: from.mode,
            uid: from.uid,
            gid: from.gid,
            links: from.links,
            accessed: from.accessed,
            modified: from.modified,
            changed: from.changed,
            version: from.version,
            symlink: from.symlink,
            device: from.device,
            xattr_digest: from.xattr_digest,
        }
    }
}
