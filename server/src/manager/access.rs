//! Holding a caller to its grant: to its volumes, and to its mode.

use blobweave_core::id::TenantId;
use blobweave_proto::convert::extents_from;
use blobweave_proto::v1::change;
use blobweave_proto::v1::submit_request::Action;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use futures::{StreamExt, TryStreamExt, stream};

use super::collect::Marker;
use super::leader::Leader;
use super::state::grants;
use super::state::keys::Table;
use super::state::record::Volume;
use crate::rows::Rows;
use crate::serving::{denied, no_grant, read_only};

const LISTS_AT_ONCE: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Read,
    Write,
}

/// What a call touches.
pub trait Scoped {
    const MODE: Mode;

    fn volumes(&self) -> Vec<u64>;

    /// Those whose newest versions it may read, each with the caller's lease or 0.
    fn heads(&self) -> Vec<(u64, u64)> {
        Vec::new()
    }
}

macro_rules! scoped {
    ($($request:ident: $mode:ident, |$it:ident| $volumes:expr $(, heads $heads:expr)?;)*) => {
        $(impl Scoped for proto::$request {
            const MODE: Mode = Mode::$mode;

            fn volumes(&self) -> Vec<u64> {
                let $it = self;
                $volumes.into_iter().collect()
            }

            $(fn heads(&self) -> Vec<(u64, u64)> {
                let $it = self;
                $heads.into_iter().collect()
            })?
        })*
    };
}

scoped! {
    SubmitRequest: Write, |it| [it.volume];
    KeepLeaseRequest: Write, |it| [it.volume];
    FlushRequest: Write, |it| [it.volume];
    TestLockRequest: Write, |it| [it.volume];
    ListTagsRequest: Read, |it| [it.volume];
    LogRequest: Read, |it| [it.volume], heads [(it.volume, 0)];
    AwaitSafeRequest: Read, |it| [it.volume];
    MeasureRequest: Read, |it| [it.volume];
    StatRequest: Read, |it| it.cut.as_ref().map(|cut| cut.volume), heads it.cut.as_ref().and_then(head);
    GetXattrsRequest: Read, |it| it.cut.as_ref().map(|cut| cut.volume), heads it.cut.as_ref().and_then(head);
    ListRequest: Read, |it| it.cut.as_ref().map(|cut| cut.volume), heads it.cut.as_ref().and_then(head);
    CompareRequest: Read, |it| it.old.iter().chain(&it.new).map(|cut| cut.volume),
        heads it.old.iter().chain(&it.new).filter_map(head);
}

fn head(cut: &proto::Cut) -> Option<(u64, u64)> {
    let by = cut.revision.as_ref().and_then(|revision| revision.by.as_ref());
    matches!(by, None | Some(proto::revision::By::Time(_))).then_some((cut.volume, cut.lease))
}

pub struct Grant(proto::Grant);

impl Grant {
    pub fn load(rows: &dyn Rows, name: &str) -> Result<Self> {
        grants::load(rows, name)?.map(Self).ok_or_else(|| no_grant(name))
    }

    fn covers(&self, volume: &Volume) -> bool {
        volume.tenant == self.0.tenant && self.0.volumes.contains(&volume.name)
    }

    /// It does not say whose the volume is, nor whether there is one.
    fn refusal(&self) -> Error {
        denied(format!("grant {} does not cover that volume: ask for access to it", self.0.name))
    }

    pub fn check<Q: Scoped>(&self, rows: &dyn Rows, request: &Q) -> Result<()> {
        if Q::MODE == Mode::Write && self.0.read_only {
            return Err(read_only(&self.0.name));
        }
        request.volumes().into_iter().try_for_each(|id| self.check_volume(&Volume::load(rows, id)?))
    }

    pub fn check_name(&self, name: &str) -> Result<()> {
        if self.0.volumes.iter().any(|own| own == name) { Ok(()) } else { Err(self.refusal()) }
    }

    pub fn check_volume(&self, volume: &Volume) -> Result<()> {
        if self.covers(volume) { Ok(()) } else { Err(self.refusal()) }
    }

    /// Those of its volumes whose names come after `after`.
    pub fn volumes(&self, rows: &dyn Rows, after: &str) -> Result<Vec<proto::Volume>> {
        let mut volumes = std::collections::BTreeMap::new();
        for name in self.0.volumes.iter().filter(|name| name.as_str() > after) {
            match Volume::named(rows, name).map_err(Error::from) {
                Ok(volume) if self.covers(&volume) => drop(volumes.insert(name, volume.into())),
                Err(error) if error.kind() != ErrorKind::VolumeNotFound => return Err(error),
                _ => {}
            }
        }
        Ok(volumes.into_values().collect())
    }

    /// Leaves a session only the holds on its own volumes.
    pub fn limit_holds(&self, rows: &dyn Rows, request: &mut proto::RenewRequest) {
        let is_own = |hold: &proto::Hold| {
            Table::Volume.of(hold.volume).get(rows).is_ok_and(|volume| volume.is_some_and(|it| self.covers(&it)))
        };
        request.versions.retain(is_own);
        request.drafts.retain(|hold| !self.0.read_only && is_own(hold));
        if self.0.read_only {
            request.held_epoch = 0;
        }
    }

    /// Refuses what only an admin may ask for. The leader weaves for those with a grant, so they report no trees.
    pub fn check_action(&self, request: &proto::SubmitRequest) -> Result<()> {
        use Action::*;
        match request.action {
            Some(Commit(_) | Stage(_) | CreateTag(_) | DeleteTag(_) | Rollback(_))
            | Some(TakeLease(_) | ReleaseLease(_) | Attach(_) | SetLock(_) | UseAlone(_) | Share(_)) => Ok(()),
            _ => Err(denied("a grant covers what is in its volumes: this needs an admin's credentials")),
        }
    }

    /// Refuses a commit that names a list which is not there. No garbage could be collected while it was kept.
    pub async fn check_lists(&self, leader: &Leader, request: &proto::SubmitRequest) -> Result<()> {
        let (Some(Action::Commit(proto::Commit { changes, .. })) | Some(Action::Stage(proto::Stage { changes, .. }))) =
            &request.action
        else {
            return Ok(());
        };
        let (mut extents, mut lists) = (Vec::new(), Vec::new());
        for change in changes {
            if let Some(change::Action::Write(write)) = &change.action {
                // The state refuses those that are malformed.
                extents.extend(extents_from(&write.extents).unwrap_or_default());
            }
        }
        let (values, epoch) = (leader.stores.of_tenant(TenantId::of(&self.0.tenant)), leader.news().epoch);
        let mut marker = Marker::new(values.clone());
        marker.mark(extents, |_, extent| lists.extend(extent.indirection())).await.map_err(|error| {
            let kind = if error.kind() == ErrorKind::Corrupt { ErrorKind::StaleEpoch } else { error.kind() };
            Error::new(kind, "the commit names a list that cannot be read: write the data again").caused_by(error)
        })?;
        let stamp = |list| values.touch(list, epoch);
        stream::iter(lists).map(Ok).try_for_each_concurrent(LISTS_AT_ONCE, stamp).await
    }
}
