//! What a mount asks about inodes beyond their attributes: where they are, and numbers for new ones.

use std::ops::Range;

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::InodeId;
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::submit_request::Action;

use crate::view::stat_request;
use crate::{Attributes, Blob, Kind, Result, Target, View, Volume};

/// The reply to [`PlacementExt::stat_placed`].
#[derive(Debug, Clone)]
pub struct Placed {
    /// `None` if the target is missing. Without a probe, and to servers of the first release, that is an error.
    pub attributes: Option<Attributes>,
    /// The parent of a directory other than the root, if no probe was given. Servers of the first release do not tell.
    pub parent: Option<InodeId>,
    pub probed: Probed,
}

/// Where a second path leads.
#[derive(Debug, Clone)]
pub enum Probed {
    /// No path was given, or the server is of the first release.
    Unknown,
    Nowhere,
    To(Attributes),
}

pub trait PlacementExt {
    /// Like [`View::stat`], and resolves `probe` in the same version.
    async fn stat_placed(&self, target: Target, probe: Option<Target>) -> Result<Placed>;

    /// Like [`Self::stat_placed`], and the same call opens the target if it is a blob.
    async fn open_placed(&self, target: Target, probe: Option<Target>) -> Result<(Placed, Option<Blob>)>;
}

impl PlacementExt for View {
    async fn stat_placed(&self, target: Target, probe: Option<Target>) -> Result<Placed> {
        let probe = probe.map(Target::into_proto);
        let request = proto::StatRequest { probe, ..stat_request(self.to_proto(), target, false) };
        Placed::take_from(&mut self.volume.client().stat(&request).await?)
    }

    async fn open_placed(&self, target: Target, probe: Option<Target>) -> Result<(Placed, Option<Blob>)> {
        let probe = probe.map(Target::into_proto);
        let request = proto::StatRequest { probe, ..stat_request(self.to_proto(), target, true) };
        let (mut reply, hold) = self.volume.stat_and_hold(request).await?;
        let placed = Placed::take_from(&mut reply)?;
        let of_blob = placed.attributes.clone().filter(|attributes| attributes.kind == Kind::Blob);
        let blob = of_blob.map(|attributes| Blob::new(self.volume.clone(), attributes, reply, hold)).transpose()?;
        Ok((placed, blob))
    }
}

impl Placed {
    fn take_from(reply: &mut proto::StatReply) -> Result<Self> {
        Ok(Self {
            attributes: reply.attributes.take().map(Attributes::from_proto).transpose()?,
            parent: (reply.parent != 0).then_some(InodeId(reply.parent)),
            probed: match reply.probed.take().map(|probed| probed.attributes) {
                None => Probed::Unknown,
                Some(None) => Probed::Nowhere,
                Some(Some(attributes)) => Probed::To(Attributes::from_proto(attributes)?),
            },
        })
    }
}

pub trait InodesExt {
    /// Gives numbers for [`CreateExt::unnamed_inode`](super::CreateExt::unnamed_inode). Below feature level 2 it fails
    /// with `Invalid`.
    async fn reserve_inodes(&self) -> Result<Range<u64>>;

    /// The cluster's feature level, which says what a mount may ask of it. Unlike the cluster's status, a grant shows it.
    async fn feature_level(&self) -> Result<FeatureLevel>;
}

impl InodesExt for Volume {
    async fn reserve_inodes(&self) -> Result<Range<u64>> {
        let reply = self.submit_idempotent(Action::ReserveInodes(proto::ReserveInodes {})).await?;
        Ok(reply.first_inode..reply.end_inode)
    }

    async fn feature_level(&self) -> Result<FeatureLevel> {
        Ok(FeatureLevel::from_wire(self.described().await?.feature_level))
    }
}
