//! The mark phase for one catalog: every value that a kept version of a snapshot reaches is reported to the caller, who
//! sweeps only when it has the marks of all catalogs.

use std::collections::BTreeMap;
use std::sync::Arc;

use blobweave_core::extent::Extent;
use blobweave_core::id::{TenantId, ValueRef, VolumeId};
use blobweave_proto::convert::extents_from;
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::runtime;
use bytes::Bytes;

use super::ExtentWalker;
use super::branch_scan::BranchScan;
use super::live_versions::LiveVersions;
use crate::catalog::leader::CatalogLeader;
use crate::catalog::state::unflushed;
use crate::catalog::tables::{BranchId, Table};
use crate::replicated::keys::{self, Key};
use crate::replicated::record::command::Action;
use crate::replicated::record::{Branch, Forget, Volume};
use crate::rows::Rows;

const KEYS_PER_COMMAND: usize = 4096;
/// The tables whose keys begin with a volume, and whose rows outlast a deleted volume.
const PER_VOLUME_TABLES: [Table; 8] = [
    Table::Log,
    Table::Tag,
    Table::Tagged,
    Table::Lease,
    Table::Delegation,
    Table::Lock,
    Table::Unflushed,
    Table::Flushing,
];

/// What becomes of the rows that no version needs.
#[derive(Clone, Copy)]
pub enum GarbageRows {
    Leave,
    /// `flatten_steps` is the snapshot's count. The deletion is refused if flattening has moved rows since.
    Delete {
        flatten_steps: u64,
    },
}

/// Calls `on_live` with every value that the snapshot's versions reach. After an error, the marks are incomplete.
pub async fn mark(
    catalog: &CatalogLeader,
    rows: Arc<dyn Rows>,
    garbage: GarbageRows,
    on_live: &mut (dyn FnMut(TenantId, ValueRef) + Send),
) -> Result<()> {
    let snapshot = rows.clone();
    let (live, branches) = runtime::blocking(move || {
        let mut live = LiveVersions::default();
        for volume in Volume::all(&*snapshot) {
            live.add_volume(&*snapshot, &volume?)?;
        }
        Ok((Arc::new(live), Branch::all(&*snapshot).collect::<Result<Vec<_>>>()?))
    })
    .await?;

    let mut marker = Marker { catalog, walkers: BTreeMap::new(), on_live };
    let mut deleter = RowDeleter { catalog, garbage, keys: Vec::new() };
    // Children go first, so that no branch outlasts its parent.
    for (id, branch) in branches.into_iter().rev() {
        let mut scan = BranchScan::of_branch(rows.clone(), live.clone(), id, branch.parent() != BranchId::NONE);
        while let Some(batch) = scan.next().await? {
            marker.mark(&branch.tenant, batch.live).await?;
            deleter.add(batch.garbage).await?;
        }
        if !live.branches.contains_key(&id) {
            deleter.add(vec![Table::Branch.of(id).into()]).await?;
        }
    }

    // An unflushed page must stay even if no version needs it, or it would be taken for lost.
    for volume in unflushed::volumes(&*rows)? {
        let mut extents = Vec::new();
        for request in volume.unflushed_requests(&*rows) {
            extents.extend(extents_from(&request?.written.extents)?);
        }
        marker.mark(&volume.tenant, extents).await?;
    }

    for table in PER_VOLUME_TABLES {
        let mut next = Some(table.key());
        while let Some(from) = next {
            let rows = rows.clone();
            let stale = runtime::blocking(move || find_stale_rows(&*rows, table, from)).await?;
            next = stale.next;
            deleter.add(stale.keys).await?;
        }
    }
    deleter.drain_to(0).await
}

struct Marker<'a> {
    catalog: &'a CatalogLeader,
    walkers: BTreeMap<TenantId, ExtentWalker>,
    on_live: &'a mut (dyn FnMut(TenantId, ValueRef) + Send),
}

impl Marker<'_> {
    async fn mark(&mut self, tenant_name: &str, extents: Vec<Extent>) -> Result<()> {
        let tenant = TenantId::of(tenant_name);
        let walker =
            self.walkers.entry(tenant).or_insert_with(|| ExtentWalker::new(self.catalog.cluster.values(tenant_name)));
        walker.walk(extents, |value, _| (self.on_live)(tenant, value)).await.map_err(|error| {
            Error::new(ErrorKind::Internal, "nothing was swept, since not all metadata could be read").caused_by(error)
        })
    }
}

/// Deletes rows in batches, in the order given.
struct RowDeleter<'a> {
    catalog: &'a CatalogLeader,
    garbage: GarbageRows,
    keys: Vec<Bytes>,
}

impl RowDeleter<'_> {
    async fn add(&mut self, keys: Vec<Bytes>) -> Result<()> {
        self.keys.extend(keys);
        self.drain_to(KEYS_PER_COMMAND).await
    }

    async fn drain_to(&mut self, remaining: usize) -> Result<()> {
        while self.keys.len() > remaining {
            let keys = self.keys.drain(..self.keys.len().min(KEYS_PER_COMMAND)).collect();
            if let GarbageRows::Delete { flatten_steps } = self.garbage {
                self.catalog.raft.propose(Action::Forget(Forget { keys, flatten_steps })).await?;
            }
        }
        Ok(())
    }
}

struct StaleRows {
    keys: Vec<Bytes>,
    /// Where to go on, unless the table is finished.
    next: Option<Key>,
}

/// The next rows of a table that belong to a deleted volume, a version that is not kept, or a flushed request.
fn find_stale_rows(rows: &dyn Rows, table: Table, mut from: Key) -> Result<StaleRows> {
    let mut stale = Vec::new();
    while let Some((first, _)) = table.key().scan_from(rows, &from).next().transpose()? {
        let id = VolumeId(keys::number_in(&first, 0)?);
        let volume = Volume::find(rows, id)?;
        let prefix = table.of(id);
        from = prefix.end();
        let stale_until = match (&volume, table) {
            (None, _) => prefix.end(),
            (Some(volume), Table::Log) => prefix.number(volume.kept_from),
            (Some(volume), Table::Unflushed) => {
                prefix.number(volume.first_unflushed.map_or(u64::MAX, |first| first.count))
            }
            (Some(_), _) => continue,
        };
        for row in rows.scan(&first, stale_until.as_bytes()) {
            let (key, _) = row?;
            if stale.len() == KEYS_PER_COMMAND {
                return Ok(StaleRows { keys: stale, next: Some(key.into()) });
            }
            match &volume {
                Some(volume) if table == Table::Log && volume.keeps(rows, keys::number_in(&key, 1)?)? => {}
                _ => stale.push(key),
            }
        }
    }
    Ok(StaleRows { keys: stale, next: None })
}
