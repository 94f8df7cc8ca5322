//! Noticing packs that the archive has lost.
//!
//! Such a pack is only marked, since it may come back. Stores pack anew what they still have of it.

use std::collections::BTreeSet;

use blobweave_core::id::GroupId;
use blobweave_proto::Result;
use futures::TryStreamExt;

use crate::archive::pack;
use crate::manager::leader::Leader;
use crate::manager::state::record::{ChangePacks, PackIds};
use crate::manager::state::{map, packs};

/// Gives the packs that are in the cluster's own archive, or in the one that it was restored from.
pub async fn audit(leader: &Leader, foreign: bool) -> Result<BTreeSet<(GroupId, u64)>> {
    // The tables first: all that they list was written before the listing.
    let (archive, rows) = (leader.archiver.archives.get(foreign)?, leader.consensus.read().await?);
    let names = archive.list(pack::FOLDER).await?;
    let found: BTreeSet<_> =
        names.try_filter_map(|name| std::future::ready(Ok(pack::parse(&name)))).try_collect().await?;
    archive.check_presence().await?;
    let mut newly_missing = 0;
    for group in map::load(&*rows)?.groups.into_iter().map(|group| group.id) {
        let packs = packs::of_group(&*rows, group)?;
        let is_missing = |pack: &&blobweave_proto::v1::Pack| {
            if pack.foreign == foreign { !found.contains(&(GroupId(group), pack.id)) } else { pack.missing }
        };
        if packs.iter().any(|pack| is_missing(&pack) != pack.missing) {
            newly_missing += packs.iter().filter(is_missing).filter(|pack| !pack.missing).count();
            let missing = Some(PackIds { packs: packs.iter().filter(is_missing).map(|pack| pack.id).collect() });
            leader
                .change_packs(ChangePacks { round: leader.archiver.round()?, group, missing, ..Default::default() })
                .await?;
        }
    }
    if newly_missing > 0 {
        let url = archive.url();
        let message =
            format!("the archive {url} has lost {newly_missing} of its packs: put them back, or run `blobweave fsck`");
        leader.announce(message).await?;
    }
    Ok(found)
}
