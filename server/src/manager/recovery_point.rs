//! The leader's task that runs rounds of archiving, each of which ends with a recovery point.
//!
//! 1. A snapshot of the rows is pinned, so that garbage collection spares its values, and is marked.
//! 2. The stores pack what they have, and confirm that every marked value is in a pack.
//! 3. The snapshot is written with the tables of packs as they are by then, and last the manifest.
//! 4. Older points are removed, and then the packs that only they needed.
//!
//! A tenant whose nodes cannot be read, or whose stores are down, does not cost the others their point (invariant 11).
//! That point is *partial*: it may lack data of such a tenant, so step 4 waits for a whole one. Its manifest names those
//! tenants for whoever restores it, which takes feature level 2.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use blobweave_core::id::{TenantId, ValueRef};
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::runtime;
use tokio::time::Instant;

use super::leader::Leader;
use crate::catalog::collect::garbage_rows::GarbageRows;
use crate::catalog::collect::mark;
use crate::catalog::tables::RECOVERY_TABLES;
use crate::cluster::GRANT_TABLE;
use crate::cluster::archiver::point::{ArchivedSnapshot, PointWriter};
use crate::cluster::archiver::rounds::{self, Round, Schedule};
use crate::cluster::marks::{Marks, Split};

/// A restore takes the newest point. So a fault must last this long before a partial point comes after a whole one.
const PARTIAL_POINT_AFTER: Duration = Duration::from_secs(30);

/// Returns if the cluster has no archive, and no longer depends on one that it was restored from.
pub async fn run(leader: &Leader) {
    let mut schedule = Schedule::new(&leader.cluster);
    let mut maker = PointMaker { leader, is_pruned: false, next_partial_point: None, partial_point: None };
    while let Some(round) = schedule.next().await {
        let result = rounds::run(&leader.cluster, &round, maker.make_point(&round)).await;
        schedule.finish(round, result);
    }
}

struct PointMaker<'a> {
    leader: &'a Leader,
    /// The archive holds nothing but the newest point and the packs in the tables.
    is_pruned: bool,
    /// Failed rounds are repeated quickly, and until this time they write nothing but a whole point.
    next_partial_point: Option<Instant>,
    /// The newest point, if this leader wrote it and it is partial.
    partial_point: Option<PartialPoint>,
}

struct PartialPoint {
    round: u64,
    lacking: BTreeSet<TenantId>,
}

/// The tenants of which some values may not be in the archive, each with the reason.
type Gaps = BTreeMap<TenantId, Error>;

impl PointMaker<'_> {
    async fn make_point(&mut self, round: &Round) -> Result<()> {
        let mut writer = PointWriter::new(&self.leader.cluster)?;
        if self.is_pruned && !round.is_thorough && writer.extend_newest_point().await? {
            return Ok(());
        }
        self.is_pruned = false;

        let listed = writer.list_packs().await?;
        let (snapshot, gaps) = self.archive_snapshot(&writer).await?;
        let failure = describe(&gaps);
        match &failure {
            Some(failure) if !snapshot.can_record_gaps()? || !self.take_turn_for_partial_point(round) => {
                return Err(failure.clone());
            }
            Some(_) => {}
            None => self.next_partial_point = None,
        }

        let mut tables = RECOVERY_TABLES.to_vec();
        tables.push(GRANT_TABLE);
        tables.sort();
        let earlier = self.partial_point.take();
        writer.write(&snapshot, &tables).await?;
        let Some(failure) = failure else {
            self.is_pruned = writer.prune(snapshot, listed).await?;
            return Ok(());
        };

        // The earlier partial point stays if it is the newest to have all of some tenant.
        let lacking: BTreeSet<TenantId> = gaps.into_keys().collect();
        let superseded = earlier.filter(|earlier| lacking.is_subset(&earlier.lacking));
        self.partial_point = Some(PartialPoint { round: writer.round(), lacking });
        if let Some(earlier) = superseded {
            writer.remove_points(earlier.round..earlier.round + 1).await?;
        }
        Err(failure)
    }

    fn take_turn_for_partial_point(&mut self, round: &Round) -> bool {
        let interval = self.leader.config.archive_interval;
        let now = Instant::now();
        let due_at = *self.next_partial_point.get_or_insert(now + PARTIAL_POINT_AFTER.min(interval));
        let is_due = round.is_thorough || due_at <= now;
        if is_due {
            self.next_partial_point = Some(now + interval);
        }
        is_due
    }

    /// Collection spares the snapshot's values until this returns. It fails if every tenant has a gap.
    async fn archive_snapshot(&self, writer: &PointWriter<'_>) -> Result<(ArchivedSnapshot, Gaps)> {
        let Leader { catalog, collector, config, .. } = self.leader;
        let pinned = collector.snapshots.pin(self.leader).await?;
        let snapshot = &*pinned.snapshot;
        let mut gaps = Gaps::new();
        for (id, tenant) in &snapshot.tenants {
            if let Err(error) = catalog.carried.land_tenant(&*snapshot.rows, &tenant.name).await {
                gaps.insert(*id, gap(&tenant.name, error));
            }
        }
        let mut lost_values = 0;
        let mut pass = Some(Marks::first_pass(runtime::random(), config.marks_per_pass, Split::Anywhere));
        while let Some(mut marks) = pass {
            let mut groups_used = Vec::new();
            for (id, tenant) in &snapshot.tenants {
                let mut groups = BTreeSet::new();
                let mut insert = |value: ValueRef| {
                    groups.insert(value.group);
                    marks.insert(*id, value);
                };
                let marked =
                    Box::pin(mark::mark(catalog, &snapshot.rows, tenant, GarbageRows::Leave, &mut insert)).await;
                if let Err(error) = marked {
                    gaps.entry(*id).or_insert_with(|| gap(&tenant.name, error));
                }
                groups_used.push(groups);
            }

            for (group, archived) in writer.archive_values(&marks).await {
                match archived {
                    Ok(lost) => lost_values += lost,
                    Err(error) => {
                        for ((id, tenant), groups) in snapshot.tenants.iter().zip(&groups_used) {
                            if groups.contains(&group) {
                                gaps.entry(*id).or_insert_with(|| gap(&tenant.name, error.clone()));
                            }
                        }
                    }
                }
            }
            if let Some(error) = gaps.values().next().filter(|_| gaps.len() == snapshot.tenants.len()) {
                return Err(error.clone());
            }
            pass = marks.next_pass();
        }
        let incomplete = snapshot.tenants.iter().filter(|(id, _)| gaps.contains_key(id));
        let incomplete = incomplete.map(|(_, tenant)| tenant.name.clone()).collect();
        Ok((writer.seal(snapshot.rows.clone(), lost_values, incomplete).await?, gaps))
    }
}

fn gap(tenant: &str, cause: Error) -> Error {
    Error::new(cause.kind(), format!("not all data of tenant {tenant} could be archived")).caused_by(cause)
}

/// `None` means that the point is whole.
fn describe(gaps: &Gaps) -> Option<Error> {
    let first = gaps.values().next()?;
    let message =
        format!("new recovery points may lack data of {} of the tenants, so earlier ones are kept", gaps.len());
    Some(Error::new(ErrorKind::Internal, message).caused_by(first.clone()))
}
