//! Grants: which volumes the holder of a certificate may use.

use blobweave_core::limits::{self, GRANTS, VOLUMES_PER_GRANT};
use blobweave_proto::v1::Grant;
use blobweave_proto::{ErrorKind, Result, v1 as proto};

use super::Step;
use super::failure::{Outcome, refusal};
use super::keys::{self, Key, Table};
use super::record::Cluster;
use crate::rows::Rows;

fn key(name: &str) -> Key {
    Table::Grant.key().bytes(name.as_bytes())
}

pub fn load(rows: &dyn Rows, name: &str) -> Result<Option<Grant>> {
    if limits::check_label("grant", name).is_ok() { key(name).get(rows) } else { Ok(None) }
}

/// All grants as stores need them, which is without their volumes, unless `known` is their revision.
pub fn for_stores(rows: &dyn Rows, known: u64) -> Result<Option<proto::Grants>> {
    let revision = Cluster::load(rows)?.grants_revision;
    if revision == known {
        return Ok(None);
    }
    let grants = Table::Grant.key().scan(rows).map(|row| Ok(Grant { volumes: Vec::new(), ..keys::decode(row?.1)? }));
    Ok(Some(proto::Grants { revision, grants: grants.collect::<Result<_>>()? }))
}

impl Step<'_, '_> {
    pub fn grant(&mut self, grant: Grant) -> Outcome<()> {
        limits::check_label("grant", &grant.name)?;
        limits::check_label("tenant", &grant.tenant)?;
        grant.volumes.iter().try_for_each(|volume| limits::check_label("volume", volume))?;
        if grant.volumes.len() > VOLUMES_PER_GRANT {
            let message = format!("a grant names at most {VOLUMES_PER_GRANT} volumes: make several");
            return Err(refusal(ErrorKind::TooLarge, message));
        }
        if load(self.txn, &grant.name)?.is_none() {
            if self.cluster.grants >= GRANTS {
                let message = format!("the cluster has its limit of {GRANTS} grants: revoke some");
                return Err(refusal(ErrorKind::TooLarge, message));
            }
            self.cluster.grants += 1;
        }
        self.txn.put(key(&grant.name), keys::encode(&grant));
        self.cluster.grants_revision += 1;
        Ok(())
    }

    pub fn revoke(&mut self, name: &str) -> Outcome<()> {
        if load(self.txn, name)?.is_some() {
            self.txn.delete(key(name));
            self.cluster.grants = self.cluster.grants.saturating_sub(1);
            self.cluster.grants_revision += 1;
        }
        Ok(())
    }
}
