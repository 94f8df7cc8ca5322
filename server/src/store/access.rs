//! Holding a caller to its grant: to its tenant, and to its mode.

use std::collections::HashMap;
use std::time::Duration;

use blobweave_core::id::{Epoch, TenantId};
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use tokio::sync::watch;
use tokio::time::Instant;

use super::Store;
use crate::serving::{Caller, denied, no_grant, read_only};

/// A store that has not heard from the version managers for this long cannot know what has been revoked.
const TRUSTED_FOR: Duration = Duration::from_secs(30);
const HEARTBEAT_WAIT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Access(watch::Sender<Known>);

#[derive(Default)]
struct Known {
    /// When the last heartbeat that was answered began.
    as_of: Option<Instant>,
    epoch: Epoch,
    revision: u64,
    /// The tenant of each, and whether it is read-only.
    grants: HashMap<String, (TenantId, bool)>,
}

impl Known {
    fn check(&self, name: &str, tenant: &[u8], stamp: Option<Epoch>) -> Result<()> {
        match self.grants.get(name) {
            None => Err(no_grant(name)),
            Some((own, _)) if own.0 != tenant => Err(denied(format!("grant {name} is for another tenant"))),
            Some((_, true)) if stamp.is_some() => Err(read_only(name)),
            // After a restart, every value would count as stamped with it.
            _ if stamp > Some(self.epoch) => Err(denied("that epoch has not begun: use the one that a manager names")),
            _ => Ok(()),
        }
    }
}

impl Access {
    pub fn revision(&self) -> u64 {
        self.0.borrow().revision
    }

    pub fn learn(&self, as_of: Instant, epoch: Epoch, grants: Option<proto::Grants>) {
        self.0.send_modify(|known| {
            (known.as_of, known.epoch) = (Some(as_of), epoch.max(known.epoch));
            if let Some(proto::Grants { revision, grants }) = grants.filter(|grants| grants.revision > known.revision) {
                let entry = |grant: proto::Grant| (grant.name, (TenantId::of(&grant.tenant), grant.read_only));
                (known.revision, known.grants) = (revision, grants.into_iter().map(entry).collect());
            }
        });
    }
}

impl Store {
    /// `stamp` is the highest epoch that the call would stamp values with, unless it only reads.
    pub(super) async fn admit(&self, caller: Caller, tenant: &[u8], stamp: Option<Epoch>) -> Result<()> {
        let Some(grant) = caller.grant() else { return Ok(()) };
        let (mut known, now) = (self.access.0.subscribe(), Instant::now());
        let allows = |known: &Known| {
            known.as_of.is_some_and(|as_of| now < as_of + TRUSTED_FOR) && known.check(&grant, tenant, stamp).is_ok()
        };
        if allows(&known.borrow()) {
            return Ok(());
        }
        // The grant or the epoch may be newer than our last heartbeat.
        self.membership.hurry.notify_one();
        match tokio::time::timeout(HEARTBEAT_WAIT, known.wait_for(|known| known.as_of >= Some(now))).await {
            Ok(Ok(known)) => known.check(&grant, tenant, stamp),
            _ => Err(Error::new(ErrorKind::Unavailable, "the store cannot ask the version managers about grants")),
        }
    }
}
