//! The catalog's part of `fsck`: finding the values that no store has, and then the files and versions that need them.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::extent::{Extent, Source};
use blobweave_core::id::{GroupId, InodeId, ValueName, ValueRef, Version, VolumeId};
use blobweave_core::tree::{Layout, Node, NodeSource, Reach, Reached};
use blobweave_data::{Presence, TenantValues};
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::runtime;
use futures::future::{join_all, try_join_all};

use super::branch_scan::BranchScan;
use super::live_versions::LiveVersions;
use super::volume_health;
use crate::catalog::leader::CatalogLeader;
use crate::catalog::tables::{FileKey, ParsedRow, RowKind, Table};
use crate::replicated::record::Volume;
use crate::rows::Rows;

const CONCURRENT_VALUES: usize = 1024;
const MAX_LOSSES: usize = 1000;
const MAX_WARNINGS: usize = 1000;
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(10);
/// Forgetting what was checked only costs repeated questions, where nobody reads the totals.
const MAX_REMEMBERED: usize = 1 << 20;

/// When a value counts as lost.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Proof {
    /// No store that is up has it. This is for a report, which also names the stores that are down.
    Unreachable,
    /// Every member of its group denies having it, or is gone for good. While one cannot be asked, or has its copy set
    /// aside, the search fails (invariant 8).
    Denied,
}

/// Walks extents as a mark does, but counts the copies of every value, and goes on past those that are lost.
pub(super) struct LossFinder {
    values: TenantValues,
    proof: Proof,
    /// Whether a page is among the lost values, as opposed to a node or a list.
    pub(super) has_lost_page: bool,
    checked: HashSet<ValueRef>,
    lost: HashSet<ValueRef>,
    /// How many values have some copies, but too few.
    degraded: u64,
    /// The groups of the values that were reached since the caller last cleared this.
    groups: BTreeSet<GroupId>,
}

impl LossFinder {
    pub(super) fn new(values: TenantValues, proof: Proof) -> Self {
        Self {
            values,
            proof,
            has_lost_page: false,
            checked: HashSet::new(),
            lost: HashSet::new(),
            degraded: 0,
            groups: BTreeSet::new(),
        }
    }

    /// Whether the extents reach a value that is lost, or lists that no reader can follow. What `reach` has entered
    /// before is not entered again.
    pub(super) async fn reaches_loss(&mut self, extents: Vec<Extent>, reach: &mut Reach) -> Result<bool> {
        let mut found_loss = false;
        reach.add(extents);
        while !reach.is_done() {
            let batch: Vec<Reached> = std::iter::from_fn(|| reach.pop()).take(CONCURRENT_VALUES).collect();
            self.count_copies(&batch).await?;

            let mut parents = Vec::new();
            let mut to_fetch = Vec::new();
            for reached in batch {
                if reached.extent.value().is_some_and(|value| self.lost.contains(&value)) {
                    found_loss = true;
                    self.has_lost_page |= reached.extent.indirection().is_none();
                } else if let Some(value) = reached.extent.indirection() {
                    parents.push(reached);
                    to_fetch.push([value]);
                }
            }
            // Each is fetched by itself, so that one that is corrupt does not fail the others.
            let fetches: Vec<_> = to_fetch.iter().map(|value| self.values.fetch(value)).collect();
            let fetched = join_all(fetches).await;
            for ((parent, [value]), nodes) in parents.into_iter().zip(to_fetch).zip(fetched) {
                match nodes {
                    Ok(nodes) => {
                        for node in nodes {
                            found_loss |= is_misnamed(&parent.extent, &node) || reach.enter(&parent, &node).is_err();
                        }
                    }
                    Err(error) if error.kind() == ErrorKind::Corrupt => {
                        // The fetch may have set the only copy aside. A value that a store has is malformed for good.
                        if self.proof == Proof::Denied {
                            let is_final = |presence| matches!(presence, Presence::Absent | Presence::Present(_));
                            confirm_loss(&self.values, value, is_final).await?;
                        }
                        found_loss |= self.lost.insert(value);
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(found_loss)
    }

    async fn count_copies(&mut self, batch: &[Reached]) -> Result<()> {
        if self.proof == Proof::Denied && self.checked.len() >= MAX_REMEMBERED {
            self.checked.clear();
            self.lost.clear();
        }
        let values = batch.iter().filter_map(|reached| reached.extent.value());
        self.groups.extend(values.clone().map(|value| value.group));
        let unchecked: Vec<ValueRef> = values.filter(|value| self.checked.insert(*value)).collect();
        let asked: Vec<_> = unchecked.iter().map(|value| self.values.count_copies(*value)).collect();
        let counts = try_join_all(asked).await?;
        let mut missing = Vec::new();
        for (value, copies) in unchecked.into_iter().zip(counts) {
            if copies.found == 0 {
                missing.push(value);
            } else if copies.found < copies.wanted {
                self.degraded += 1;
            }
        }
        if self.proof == Proof::Denied {
            let is_final = |presence| presence == Presence::Absent;
            let confirmations: Vec<_> =
                missing.iter().map(|value| confirm_loss(&self.values, *value, is_final)).collect();
            try_join_all(confirmations).await?;
        }
        self.lost.extend(missing);
        Ok(())
    }
}

/// Fails unless the answer of every member is final.
async fn confirm_loss(values: &TenantValues, value: ValueRef, is_final: fn(Presence) -> bool) -> Result<()> {
    // Only when it is asked to flush does a store tell a copy that is set aside from none.
    let answers = values.presence(value, true, CONFIRM_TIMEOUT).await?;
    match answers.iter().find(|(_, presence)| !is_final(*presence)) {
        Some((store, _)) => {
            let message = format!("store {store} may have {value}: start it, mend its disk, or drain it as lost");
            Err(Error::new(ErrorKind::Unavailable, message))
        }
        None => Ok(()),
    }
}

/// Whether a list has other content than its name says. Every loop has such a list, and a search, which enters a list
/// once, would not notice the loop.
fn is_misnamed(extent: &Extent, node: &Node) -> bool {
    matches!(extent.source, Source::List { value, .. } if value.name != ValueName::of_content(&node.encode()))
}

/// Checks every kept version of every volume, and adds the findings to `reply`.
pub async fn check(catalog: &CatalogLeader, reply: &mut proto::CheckReply) -> Result<()> {
    let rows = catalog.raft.read().await?;
    let mut by_tenant: BTreeMap<String, LossFinder> = BTreeMap::new();
    for volume in Volume::all(&*rows).collect::<Result<Vec<_>>>()? {
        let finder = by_tenant
            .entry(volume.tenant.clone())
            .or_insert_with(|| LossFinder::new(catalog.cluster.values(&volume.tenant), Proof::Unreachable));
        // A page that only the version managers have lacks its copies, and is not lost.
        for page in catalog.carried.try_land_tenant(&*rows, &volume.tenant).await? {
            finder.degraded += u64::from(finder.checked.insert(page));
        }
        let mut live = LiveVersions::default();
        live.add_volume(&*rows, &volume)?;
        let live = Arc::new(live);

        let mut reach = Reach::default();
        let mut is_damaged = false;
        finder.groups.clear();
        let mut scan = BranchScan::of_all(&rows, live.clone());
        while let Some(batch) = scan.next().await? {
            is_damaged |= finder.reaches_loss(batch.live, &mut reach).await?;
        }
        reply.warnings.extend(volume_health::warnings(catalog, &volume, &finder.groups)?);
        reply.warnings.truncate(MAX_WARNINGS);
        if is_damaged {
            list_losses(catalog, Arc::new(VolumeSnapshot { rows: rows.clone(), volume, live }), finder, reply).await?;
        }
    }

    for finder in by_tenant.values() {
        reply.checked_values += finder.checked.len() as u64;
        reply.degraded_values += finder.degraded;
        // A value that a collection has swept since the snapshot is absent too, but no kept version needs it.
        if !reply.losses.is_empty() {
            reply.lost_values += finder.lost.len() as u64;
        }
    }
    Ok(())
}

struct VolumeSnapshot {
    rows: Arc<dyn Rows>,
    volume: Volume,
    live: Arc<LiveVersions>,
}

/// A file during a run of kept versions in which it does not change.
struct FileState {
    path: Vec<u8>,
    versions: RangeInclusive<Version>,
    extents: Vec<Extent>,
}

/// Adds the damaged files of a volume to `reply`. Consecutive damaged states of one path make one entry.
async fn list_losses(
    catalog: &CatalogLeader,
    snapshot: Arc<VolumeSnapshot>,
    finder: &mut LossFinder,
    reply: &mut proto::CheckReply,
) -> Result<()> {
    let shared = snapshot.clone();
    for (inode, changes) in runtime::blocking(move || shared.changes_by_inode()).await? {
        let shared = snapshot.clone();
        let states = runtime::blocking(move || shared.file_states(inode, changes)).await?;
        let mut follows_loss = false;
        for FileState { path, versions, extents } in states {
            let is_damaged = finder.reaches_loss(extents, &mut Reach::default()).await?
                && is_still_offered(catalog, snapshot.volume.id(), &versions)?;
            if is_damaged {
                let (first, last) = versions.into_inner();
                match reply.losses.last_mut() {
                    Some(loss) if follows_loss && loss.path == path => loss.last = last,
                    _ => reply.losses.push(proto::Loss {
                        volume: snapshot.volume.name.clone(),
                        path: path.into(),
                        first,
                        last,
                    }),
                }
            }
            follows_loss = is_damaged;
            if reply.losses.len() > MAX_LOSSES {
                reply.losses.truncate(MAX_LOSSES);
                reply.more_losses = true;
                return Ok(());
            }
        }
    }
    Ok(())
}

/// Whether any of the versions can still be opened. They may have expired since the snapshot.
fn is_still_offered(catalog: &CatalogLeader, id: VolumeId, versions: &RangeInclusive<Version>) -> Result<bool> {
    let rows = catalog.raft.local_rows();
    let Some(volume) = Volume::find(&*rows, id)? else { return Ok(false) };
    let is_tagged = volume.tags(&*rows).any(|tag| tag.is_ok_and(|tag| versions.contains(&tag.version)));
    Ok(is_tagged || volume.offers(&*rows, *versions.end())?)
}

impl VolumeSnapshot {
    /// For every inode, the versions at which any of the volume's branches wrote it.
    fn changes_by_inode(&self) -> Result<BTreeMap<InodeId, BTreeSet<Version>>> {
        let mut changes: BTreeMap<InodeId, BTreeSet<Version>> = BTreeMap::new();
        for row in self.live.branches.keys().flat_map(|id| Table::File.of(*id).scan(&*self.rows)) {
            let (key, _) = row?;
            let FileKey { row, version } = FileKey::parse(&key)?;
            if let ParsedRow { inode, kind: RowKind::Inode, .. } = row.parse()? {
                changes.entry(inode).or_default().insert(version);
            }
        }
        Ok(changes)
    }

    /// Oldest first. A state in which no path leads to the inode has no extents.
    fn file_states(&self, inode: InodeId, mut changes: BTreeSet<Version>) -> Result<Vec<FileState>> {
        let volume = &self.volume;
        // A rollback can change any file without writing its row.
        changes.extend(volume.spans.iter().map(|span| span.first));
        let ends: Vec<Version> = changes.iter().skip(1).copied().chain([Version::MAX]).collect();
        let mut states = Vec::new();
        for (start, end) in changes.into_iter().zip(ends) {
            let Some(versions) = self.live.bounds_within(start..end.min(volume.head + 1)) else { continue };
            let last = *versions.end();
            let chain = volume.chain(&*self.rows, last)?;
            let files = volume.files(&*self.rows, &chain);
            let mut state = FileState { path: Vec::new(), versions, extents: Vec::new() };
            if let (Some(path), Some(file)) = (files.paths(inode)?.pop(), files.get(inode)?) {
                state.path = path;
                state.extents = Layout::try_from(&files.layout(&file, last)?)?.flatten();
            }
            states.push(state);
        }
        Ok(states)
    }
}
