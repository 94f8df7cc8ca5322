//! The replicated grants, which say what volumes the holder of a certificate may use. `manager/access.rs` enforces them.

use blobweave_core::limits::{self, GRANTS, VOLUMES_PER_GRANT};
use blobweave_proto::v1::Grant;
use blobweave_proto::{ErrorKind, Result, v1 as proto};

use super::ClusterState;
use super::tables::Table;
use crate::replicated::keys::{self, Key};
use crate::replicated::{ApplyResult, refusal};
use crate::rows::{Overlay, Rows};

const GRANTS_PER_PAGE: usize = 128;

fn key(name: &str) -> Key {
    Table::Grant.key().bytes(name.as_bytes())
}

/// A malformed name is not looked up, since it may be too long for a key.
pub fn load(rows: &dyn Rows, name: &str) -> Result<Option<Grant>> {
    if limits::check_label("grant", name).is_ok() { key(name).get(rows) } else { Ok(None) }
}

pub fn list(rows: &dyn Rows, request: proto::ListGrantsRequest) -> Result<proto::ListGrantsReply> {
    let grants = keys::values(Table::Grant.key().scan_names_after(rows, &request.after));
    Ok(proto::ListGrantsReply { grants: grants.take(GRANTS_PER_PAGE).collect::<Result<_>>()? })
}

/// All grants without their volumes, which stores do not need. `None` means that `known_revision` is current.
pub(super) fn for_stores(rows: &dyn Rows, known_revision: u64) -> Result<Option<proto::Grants>> {
    let revision = ClusterState::load(rows)?.row.grants_revision;
    if revision == known_revision {
        return Ok(None);
    }
    let grants = keys::values(Table::Grant.key().scan(rows)).map(|grant| Ok(Grant { volumes: Vec::new(), ..grant? }));
    Ok(Some(proto::Grants { revision, grants: grants.collect::<Result<_>>()? }))
}

impl ClusterState {
    /// Adds a grant, or replaces the one of the same name.
    pub fn set_grant(&mut self, txn: &mut Overlay<'_>, grant: Grant) -> ApplyResult<()> {
        limits::check_label("grant", &grant.name)?;
        limits::check_label("tenant", &grant.tenant)?;
        for volume in &grant.volumes {
            limits::check_label("volume", volume)?;
        }
        if grant.volumes.len() > VOLUMES_PER_GRANT {
            let message = format!("a grant names at most {VOLUMES_PER_GRANT} volumes: make several");
            return Err(refusal(ErrorKind::TooLarge, message));
        }

        if load(txn, &grant.name)?.is_none() {
            if self.row.grants >= GRANTS {
                let message = format!("the cluster has its limit of {GRANTS} grants: revoke some");
                return Err(refusal(ErrorKind::TooLarge, message));
            }
            self.row.grants += 1;
        }
        txn.put(key(&grant.name), keys::encode(&grant));
        self.row.grants_revision += 1;
        Ok(())
    }

    /// Does nothing if there is no such grant.
    pub fn revoke_grant(&mut self, txn: &mut Overlay<'_>, name: &str) -> Result<()> {
        if load(txn, name)?.is_some() {
            debug_assert!(self.row.grants > 0, "grant {name} was never counted");
            txn.delete(key(name));
            self.row.grants = self.row.grants.saturating_sub(1);
            self.row.grants_revision += 1;
        }
        Ok(())
    }
}
