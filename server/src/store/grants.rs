//! Authorization: an application may use only the tenant of its grant, and may write only if the grant allows it.
//!
//! The grants come with the replies to heartbeats.

use std::collections::HashMap;
use std::time::Duration;

use blobweave_core::id::{Epoch, TenantId};
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use tokio::sync::watch;
use tokio::time::Instant;

use super::membership::Membership;
use crate::serving::{Caller, denied, no_grant, read_only};

/// A store that has not heard from the version managers for this long cannot know what has been revoked.
const MAX_AGE: Duration = Duration::from_secs(30);
/// How long a call waits for a heartbeat that may bring its grant.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(2);

/// What a call is about to do.
#[derive(Debug, Clone, Copy)]
pub enum Access {
    Read,
    /// It puts or touches values, and this is the highest epoch that it stamps them with.
    Stamp(Epoch),
}

#[derive(Default)]
pub struct Grants(watch::Sender<GrantTable>);

#[derive(Default)]
struct GrantTable {
    /// When the last heartbeat that was answered began.
    as_of: Option<Instant>,
    current_epoch: Epoch,
    revision: u64,
    by_name: HashMap<String, Grant>,
}

struct Grant {
    tenant: TenantId,
    read_only: bool,
}

impl GrantTable {
    fn is_fresh_at(&self, now: Instant) -> bool {
        self.as_of.is_some_and(|as_of| now < as_of + MAX_AGE)
    }

    fn check(&self, name: &str, tenant: &[u8], access: Access) -> Result<()> {
        let grant = self.by_name.get(name).ok_or_else(|| no_grant(name))?;
        if grant.tenant.0 != tenant {
            return Err(denied(format!("grant {name} is for another tenant")));
        }
        let Access::Stamp(epoch) = access else { return Ok(()) };
        if grant.read_only {
            return Err(read_only(name));
        }
        // A future epoch would become the floor at the next restart, and every value would count as stamped with it.
        if epoch > self.current_epoch {
            return Err(denied("that epoch has not begun: use the one that a manager names"));
        }
        Ok(())
    }
}

impl Grants {
    pub fn revision(&self) -> u64 {
        self.0.borrow().revision
    }

    /// Takes the reply to a heartbeat that began at `as_of`. It has no grants if they have not changed.
    pub fn update(&self, as_of: Instant, epoch: Epoch, grants: Option<proto::Grants>) {
        self.0.send_modify(|table| {
            table.as_of = Some(as_of);
            table.current_epoch = table.current_epoch.max(epoch);
            if let Some(newer) = grants.filter(|grants| grants.revision > table.revision) {
                let by_name = newer.grants.into_iter().map(|grant| {
                    (grant.name, Grant { tenant: TenantId::of(&grant.tenant), read_only: grant.read_only })
                });
                table.revision = newer.revision;
                table.by_name = by_name.collect();
            }
        });
    }

    /// Refuses a call that the caller's grant does not allow. A caller that is not bound to a grant may do anything.
    pub async fn authorize(
        &self,
        membership: &Membership,
        caller: Caller,
        tenant: &[u8],
        access: Access,
    ) -> Result<()> {
        let Some(name) = caller.grant() else { return Ok(()) };
        let mut tables = self.0.subscribe();
        let now = Instant::now();
        let allows = |table: &GrantTable| table.is_fresh_at(now) && table.check(&name, tenant, access).is_ok();
        if allows(&tables.borrow()) {
            return Ok(());
        }

        // The grant or the epoch may be newer than the last heartbeat.
        membership.request_heartbeat();
        match tokio::time::timeout(REFRESH_TIMEOUT, tables.wait_for(|table| table.as_of >= Some(now))).await {
            Ok(Ok(table)) => table.check(&name, tenant, access),
            _ => Err(Error::new(ErrorKind::Unavailable, "the store cannot ask the version managers about grants")),
        }
    }
}
