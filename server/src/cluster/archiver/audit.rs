//! Comparing the tables of packs with a listing of the archive, to notice packs that the archive has lost.
//!
//! Such a pack is only flagged as missing, since it may come back. Stores pack again what they still have of it.

use std::collections::BTreeSet;

use blobweave_core::id::GroupId;
use blobweave_proto::Result;
use blobweave_proto::v1::Pack;
use futures::TryStreamExt;

use super::Origin;
use crate::archive::pack;
use crate::cluster::{ClusterLeader, map, packs};
use crate::replicated::record::command::Action;
use crate::replicated::record::{ChangePacks, PackIds};

/// A pack as a listing of the archive shows it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PackObject {
    pub group: GroupId,
    pub id: u64,
}

/// Updates the `missing` flags of the packs of one archive, and returns all packs that the archive has.
pub(super) async fn audit(leader: &ClusterLeader, origin: Origin) -> Result<BTreeSet<PackObject>> {
    let archive = leader.archiver.archive(origin)?;
    // The tables are read first, so that every pack in them was written before the listing.
    let rows = leader.raft.read().await?;
    let mut listed = BTreeSet::new();
    let mut names = archive.list(pack::DIRECTORY).await?;
    while let Some(name) = names.try_next().await? {
        if let Some((group, id)) = pack::parse(&name) {
            listed.insert(PackObject { group, id });
        }
    }
    archive.check_presence().await?;

    let mut newly_missing = 0;
    for group in map::load(&*rows)?.groups {
        let group = GroupId(group.id);
        let packs = packs::of_group(&*rows, group)?;
        let is_missing = |pack: &Pack| {
            let is_audited = pack.foreign == (origin == Origin::Foreign);
            if is_audited { !listed.contains(&PackObject { group, id: pack.id }) } else { pack.missing }
        };
        if packs.iter().all(|pack| is_missing(pack) == pack.missing) {
            continue;
        }
        newly_missing += packs.iter().filter(|pack| is_missing(pack) && !pack.missing).count();
        let missing = PackIds { packs: packs.iter().filter(|pack| is_missing(pack)).map(|pack| pack.id).collect() };
        let round = leader.archiver.current_round()?;
        let change = ChangePacks { round, group: group.0, missing: Some(missing), ..Default::default() };
        leader.raft.propose(Action::ChangePacks(change)).await?;
    }

    if newly_missing > 0 {
        let url = archive.url();
        let message =
            format!("the archive {url} has lost {newly_missing} of its packs: put them back, or run `blobweave fsck`");
        leader.announce(message).await?;
    }
    Ok(listed)
}
