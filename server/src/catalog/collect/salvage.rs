//! Returning the volumes of an ephemeral pool to whole versions, after the pool has lost stores.

use std::collections::BTreeSet;
use std::sync::Arc;

use blobweave_core::id::{Version, VolumeId};
use blobweave_core::tree::Reach;
use blobweave_proto::Result;

use super::branch_scan::BranchScan;
use super::fsck::{LossFinder, Proof};
use super::live_versions::LiveVersions;
use crate::catalog::leader::CatalogLeader;
use crate::replicated::record::command::Action;
use crate::replicated::record::{Recover, Volume};
use crate::rows::Rows;

/// Fails, and changes nothing, while a store that may have one of the volume's values cannot be asked. No sweep of the
/// volume's tenant may run meanwhile.
pub(super) async fn salvage(catalog: &CatalogLeader, id: VolumeId) -> Result<()> {
    let rows = catalog.raft.read().await?;
    let volume = Volume::load_live(&*rows, id)?;
    if !head_has_lost_page(catalog, &rows, &volume).await? {
        return Ok(());
    }
    let whole = newest_whole(catalog, &rows, &volume).await?;

    // The search took a while, in which the lost files may have been written again.
    let rows = catalog.raft.read().await?;
    let volume = Volume::load_live(&*rows, id)?;
    if !head_has_lost_page(catalog, &rows, &volume).await? {
        return Ok(());
    }
    let Some(to) = whole else {
        let message = format!(
            "volume {} lost data with its ephemeral pool, and keeps no whole version: `blobweave fsck` names the files",
            volume.name
        );
        return catalog.cluster.announce(&volume.tenant, message).await;
    };
    tracing::warn!("volume {} lost data with its ephemeral pool, and returns to version {to}", volume.name);
    catalog.raft.propose(Action::Recover(Recover { volume: volume.id, to, unflushed: false })).await
}

/// A pool holds only pages. A node that cannot be read is a fault of the metadata shards, and no reason to go back.
async fn head_has_lost_page(catalog: &CatalogLeader, rows: &Arc<dyn Rows>, volume: &Volume) -> Result<bool> {
    // A clone may have inherited pages that no provider has yet.
    catalog.carried.land_tenant(&**rows, &volume.tenant).await?;
    let mut finder = LossFinder::new(catalog.cluster.values(&volume.tenant), Proof::Denied);
    let mut scan = BranchScan::of_all(rows, Arc::new(LiveVersions::of_version(&**rows, volume, volume.head)?));
    let mut reach = Reach::default();
    while !finder.has_lost_page
        && let Some(batch) = scan.next().await?
    {
        finder.reaches_loss(batch.live, &mut reach).await?;
    }
    Ok(finder.has_lost_page)
}

/// Each try walks a whole version. So the search goes back in steps that double, and tries the tags and the oldest.
async fn newest_whole(catalog: &CatalogLeader, rows: &Arc<dyn Rows>, volume: &Volume) -> Result<Option<Version>> {
    let steps = (1..u64::BITS).filter_map(|step| volume.head.checked_sub((1 << step) - 1));
    let mut candidates: BTreeSet<Version> = steps.chain([volume.oldest]).collect();
    candidates.extend(volume.tagged_versions(&**rows)?);

    let mut finder = LossFinder::new(catalog.cluster.values(&volume.tenant), Proof::Denied);
    'candidates: for version in candidates.into_iter().rev() {
        if version == volume.head || !volume.offers(&**rows, version)? {
            continue;
        }
        let mut scan = BranchScan::of_all(rows, Arc::new(LiveVersions::of_version(&**rows, volume, version)?));
        let mut reach = Reach::default();
        while let Some(batch) = scan.next().await? {
            if finder.reaches_loss(batch.live, &mut reach).await? {
                continue 'candidates;
            }
        }
        return Ok(Some(version));
    }
    Ok(None)
}
