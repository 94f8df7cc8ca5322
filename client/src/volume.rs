//! The handle of a volume: its settings, tags, clones and rollbacks. Reading begins in `view.rs`, and writing in
//! `writer.rs`.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{TenantId, Version, VolumeId};
use blobweave_core::options::{Durability, KEYS, VolumeOptions};
use blobweave_core::place::Revision;
use blobweave_data::{PageUploader, TenantValues};
use blobweave_proto::convert::required;
use blobweave_proto::v1::submit_request::Action;
use blobweave_proto::v1::{self as proto, get_volume_request};
use blobweave_rpc::LONG_POLL;

use crate::request::call_leader;
use crate::session::{HeldEpoch, Hold, HoldTarget};
use crate::small_writes::LastDecline;
use crate::{Client, NewVolume, Result, Space, Tag, View, VolumeInfo};

/// A tree of named blobs with one history. Clones of the handle are cheap.
///
/// The handle stays with the volume that it was made for: it does not follow the name to a later volume.
#[derive(Clone)]
pub struct Volume(Arc<Shared>);

struct Shared {
    client: Client,
    id: VolumeId,
    name: String,
    uploader: PageUploader,
    last_decline: LastDecline,
    _tenant_hold: Hold,
}

impl fmt::Debug for Volume {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Volume").field("id", &self.0.id).field("name", &self.0.name).finish_non_exhaustive()
    }
}

/// Parses a volume's options, and skips the keys that only a newer cluster knows. A newer cluster lists all of its
/// options for every volume. If clients must obey one of them, that cluster has to refuse the volume to older clients.
fn known_options(all: &BTreeMap<String, String>) -> Result<VolumeOptions> {
    Ok(VolumeOptions::default().with(all.iter().filter(|(key, _)| KEYS.contains(&key.as_str())))?)
}

impl Volume {
    pub(crate) fn new(client: Client, volume: proto::Volume) -> Result<Self> {
        let options = known_options(&volume.options)?;
        let id = VolumeId(volume.id);
        let tenant = TenantId::of(&volume.tenant);
        let uploader = PageUploader::new(client.stores(), tenant, id, options);
        let _tenant_hold = client.session().hold(HoldTarget::Tenant(tenant));
        Ok(Self(Arc::new(Shared {
            client,
            id,
            name: volume.name,
            uploader,
            last_decline: LastDecline::default(),
            _tenant_hold,
        })))
    }

    /// Returns once every mount has committed what was written to it before the call. A mount that has died is waited
    /// for until its lease lapses.
    pub async fn flush_mounts(&self) -> Result<()> {
        let mut request = proto::FlushRequest { volume: self.id().0, pending: 0 };
        loop {
            request.pending = call_leader!(self.client(), flush, request, LONG_POLL).await?.pending;
            if request.pending == 0 {
                return Ok(());
            }
        }
    }

    pub fn client(&self) -> &Client {
        &self.0.client
    }

    pub fn id(&self) -> VolumeId {
        self.0.id
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub fn options(&self) -> &VolumeOptions {
        self.0.uploader.options()
    }

    pub async fn info(&self) -> Result<VolumeInfo> {
        let request = proto::GetVolumeRequest { by: Some(get_volume_request::By::Id(self.id().0)) };
        call_leader!(self.client(), get_volume, request).await.map(VolumeInfo::from_proto)
    }

    /// Measures what the volume stores. The time that this takes grows with the number of pages.
    pub async fn space(&self) -> Result<Space> {
        call_leader!(self.client(), measure, proto::MeasureRequest { volume: self.id().0 }, Duration::MAX)
            .await
            .map(Space::from_proto)
    }

    /// Sets the limit on the volume's bytes, or lifts it with 0. A limit below what the volume holds is refused.
    pub async fn resize(&self, size_bytes: u64) -> Result<VolumeInfo> {
        let reply = self.submit(Action::ResizeVolume(proto::ResizeVolume { size_bytes })).await?;
        required(reply.volume, "volume").map(VolumeInfo::from_proto)
    }

    /// Deletes the volume with all its versions and tags. Its clones are not affected.
    pub async fn delete(&self) -> Result<()> {
        self.submit(Action::DeleteVolume(proto::DeleteVolume { keep_tags: false })).await.map(drop)
    }

    /// Deletes all versions except the tagged ones, which can still be read and cloned. The volume goes with its last
    /// tag.
    pub async fn delete_keeping_tags(&self) -> Result<()> {
        self.submit(Action::DeleteVolume(proto::DeleteVolume { keep_tags: true })).await.map(drop)
    }

    /// Names a version, and keeps it. A name that is taken is refused with `AlreadyExists`.
    ///
    /// With `Revision::Head`, every mount first commits what has been written to it, as for [`Volume::clone_to`].
    /// Both return only once the version is safe on disk.
    pub async fn tag(&self, revision: impl Into<Revision>, name: &str) -> Result<Tag> {
        let revision = revision.into();
        let _held = self.make_durable(&revision).await?;
        let tag = proto::CreateTag { name: name.to_owned(), revision: Some(revision.into()) };
        required(self.submit(Action::CreateTag(tag)).await?.tag, "tag").map(Tag::from_proto)
    }

    /// Removes a tag. Its version is then subject to retention.
    pub async fn untag(&self, name: &str) -> Result<()> {
        self.submit(Action::DeleteTag(proto::DeleteTag { name: name.to_owned() })).await.map(drop)
    }

    /// All the volume's tags, sorted by name.
    pub async fn tags(&self) -> Result<Vec<Tag>> {
        let mut tags: Vec<Tag> = Vec::new();
        loop {
            let after = tags.last().map(|last| last.name.clone()).unwrap_or_default();
            let page = call_leader!(self.client(), list_tags, proto::ListTagsRequest { volume: self.id().0, after })
                .await?
                .tags;
            if page.is_empty() {
                return Ok(tags);
            }
            tags.extend(page.into_iter().map(Tag::from_proto));
        }
    }

    /// Makes a writable copy of a version, in one small commit. The clone counts its versions on from that one.
    pub async fn clone_to(&self, revision: impl Into<Revision>, new: NewVolume) -> Result<Self> {
        let proto::CreateVolume { name, size_bytes, options, claim, kind, .. } = new.0;
        let mut revision = revision.into();
        // The clone must be of the very version that was flushed. A newer one may have come since, and is not on disk.
        let held = self.make_durable(&revision).await?;
        if let Some(version) = held.as_ref().and_then(View::version).filter(|_| !matches!(revision, Revision::Tag(_))) {
            revision = Revision::Number(version);
        }
        let clone = proto::CloneVolume { revision: Some(revision.into()), name, size_bytes, options, claim, kind };
        Self::new(self.client().clone(), required(self.submit(Action::CloneVolume(clone)).await?.volume, "volume")?)
    }

    /// Makes a new version that equals an old one. The versions between them stay in the history.
    pub async fn rollback(&self, revision: impl Into<Revision>) -> Result<Version> {
        Ok(self.submit(Action::Rollback(proto::Rollback { revision: Some(revision.into().into()) })).await?.version)
    }

    /// Has the providers flush now, and returns once the version is safe on disk. With `durability: disk`, every
    /// version is.
    ///
    /// Fails with `VersionNotFound` if the version was lost.
    pub async fn wait_until_safe(&self, version: Version) -> Result<()> {
        let request = proto::AwaitSafeRequest { volume: self.id().0, version };
        while !call_leader!(self.client(), await_safe, request, LONG_POLL).await?.safe {}
        Ok(())
    }

    /// Flushes a revision from the mounts and the providers' buffers to disk. Returns a view of the version that it
    /// waited for, or `None` if the volume's commits are durable anyway.
    pub(crate) async fn make_durable(&self, revision: &Revision) -> Result<Option<View>> {
        if *revision == Revision::Head {
            self.flush_mounts().await?;
        }
        if self.options().durability != Durability::Memory {
            return Ok(None);
        }
        let view = self.at(revision.clone()).await?;
        self.wait_until_safe(required(view.version(), "version")?).await?;
        Ok(Some(view))
    }

    pub(crate) async fn submit(&self, action: Action) -> Result<proto::SubmitReply> {
        self.client().submit_to(self.id(), action).await
    }

    pub(crate) fn values(&self) -> &TenantValues {
        self.0.uploader.values()
    }

    pub(crate) fn uploader(&self) -> &PageUploader {
        &self.0.uploader
    }

    pub(crate) fn last_decline(&self) -> &LastDecline {
        &self.0.last_decline
    }

    pub(crate) fn hold_current_epoch(&self) -> HeldEpoch {
        self.client().session().hold_current_epoch(self.values().tenant())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_option_from_a_newer_release_does_not_close_the_volume() {
        let mut all = VolumeOptions::default().to_map();
        all.insert("replicas".into(), "2".into());
        all.insert("yetToCome".into(), "off".into());
        assert_eq!(known_options(&all).unwrap().replicas, 2);
        all.insert("durability".into(), "yetToCome".into());
        assert!(known_options(&all).is_err());
    }
}
