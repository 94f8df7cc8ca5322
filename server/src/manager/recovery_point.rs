//! The leader's task that runs rounds of archiving, each of which ends with a recovery point.
//!
//! 1. The catalog marks a snapshot of the rows, and garbage collection spares those marks from then on.
//! 2. The stores pack what they have, and confirm that every marked value is in a pack.
//! 3. The snapshot is written with the tables of packs as they are by then, and last the manifest.
//! 4. Older points are removed, and then the packs that only they needed.

use blobweave_proto::Result;

use super::cycle;
use super::leader::Leader;
use crate::catalog::tables::RECOVERY_TABLES;
use crate::cluster::GRANT_TABLE;
use crate::cluster::archiver::point::PointWriter;
use crate::cluster::archiver::rounds::{self, Round, Schedule};

/// Returns if the cluster has no archive, and no longer depends on one that it was restored from.
pub async fn run(leader: &Leader) {
    let mut schedule = Schedule::new(&leader.cluster);
    let mut maker = PointMaker { leader, is_pruned: false };
    while let Some(round) = schedule.next().await {
        let result = rounds::run(&leader.cluster, &round, maker.make_point(&round)).await;
        schedule.finish(round, result);
    }
}

struct PointMaker<'a> {
    leader: &'a Leader,
    /// The archive holds nothing but the newest point and the packs in the tables.
    is_pruned: bool,
}

impl PointMaker<'_> {
    async fn make_point(&mut self, round: &Round) -> Result<()> {
        let mut writer = PointWriter::new(&self.leader.cluster)?;
        if self.is_pruned && !round.is_thorough && writer.extend_newest_point().await? {
            return Ok(());
        }
        self.is_pruned = false;

        let listed = writer.list_packs().await?;
        let marked = cycle::mark_and_pin(self.leader).await?;
        let snapshot = writer.archive_values(marked).await?;
        let mut tables = RECOVERY_TABLES.to_vec();
        tables.push(GRANT_TABLE);
        tables.sort();
        writer.write(&snapshot, &tables).await?;
        self.is_pruned = writer.prune(snapshot, listed).await?;
        Ok(())
    }
}
