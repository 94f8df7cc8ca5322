//! After an ephemeral pool has lost data: returning its volumes to whole versions.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use blobweave_core::id::{TenantId, Version};
use blobweave_proto::Result;

use super::check::Inspector;
use super::cuts::Cuts;
use super::sift::Sifting;
use super::unless_deleted;
use crate::manager::leader::Leader;
use crate::manager::state::keys::Table;
use crate::manager::state::map::{find, is_ephemeral};
use crate::manager::state::record::command::Action;
use crate::manager::state::record::{Cluster, Recover, Volume};
use crate::rows::Rows;

pub async fn salvage(leader: &Leader) -> Result<()> {
    let Cluster { losses, losses_checked, .. } = Cluster::load(&*leader.consensus.local())?;
    let map = leader.news().map;
    // Until the groups have been rebuilt, what seems lost may be on a member that is away.
    let is_away = |member: &u64| find(&map, *member).is_some_and(|store| !store.up && is_ephemeral(store));
    if losses == losses_checked || map.groups.iter().any(|group| group.members.iter().any(is_away)) {
        return Ok(());
    }
    let rows = leader.consensus.read().await?;
    for volume in Volume::all(&*rows).collect::<Result<Vec<_>>>()? {
        if !volume.ephemeral || volume.retired {
            continue;
        }
        if newest_whole(leader, &rows, &volume).await? == Some(volume.head) {
            continue;
        }
        // That took a while, in which the lost files may have been written again.
        let rows = leader.consensus.read().await?;
        let Some(volume) = Table::Volume.of(volume.id).get::<Volume>(&*rows)? else { continue };
        match newest_whole(leader, &rows, &volume).await? {
            Some(to) if to == volume.head => {}
            Some(to) => {
                tracing::warn!("volume {} lost data with its ephemeral pool, and returns to version {to}", volume.name);
                let recover = Recover { volume: volume.id, to, unflushed: false };
                unless_deleted(leader.propose(Action::Recover(recover)).await)?;
            }
            None => {
                let (name, remedy) = (&volume.name, "`blobweave fsck` names the files");
                let message =
                    format!("volume {name} lost data with its ephemeral pool, and keeps no whole version: {remedy}");
                leader.announce(message).await?;
            }
        }
    }
    leader.propose(Action::LossesChecked(losses)).await.map(drop)
}

/// Each try walks a whole version, so it goes back in ever longer steps, and by the tags.
async fn newest_whole(leader: &Leader, rows: &Arc<dyn Rows>, volume: &Volume) -> Result<Option<Version>> {
    let steps = (0..u64::BITS).filter_map(|step| volume.head.checked_sub((1 << step) - 1));
    let mut versions: BTreeSet<Version> = steps.chain([volume.oldest]).collect();
    versions.extend(volume.tags(&**rows).map(|tag| Ok(tag?.version)).collect::<Result<Vec<_>>>()?);
    let mut inspector = Inspector::new(leader.stores.of_tenant(TenantId::of(&volume.tenant)));
    'versions: for version in versions.into_iter().rev() {
        if !volume.offers(&**rows, version)? {
            continue;
        }
        let mut cuts = Cuts::default();
        cuts.add(&**rows, volume, version..version + 1)?;
        let (mut sifting, mut entered) = (Sifting::all(rows.clone(), Arc::new(cuts)), HashSet::new());
        while let Some(sifted) = sifting.next().await? {
            if inspector.reaches_loss(sifted.live, &mut entered).await? {
                continue 'versions;
            }
        }
        return Ok(Some(version));
    }
    Ok(None)
}
