//! All that a catalog may know of the cluster. `catalog` imports nothing else from `cluster`, and a test checks that.
//!
//! [`ApplyView`] serves a catalog's state machine, and [`LeaderView`] its leader. Ids come from the cluster, so that
//! they stay unique however many catalogs there are.

use std::sync::Arc;

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::{Epoch, GroupId, LeaseId, TenantId, ValueName, VolumeId};
use blobweave_core::options::VolumeOptions;
use blobweave_data::TenantValues;
use blobweave_proto::Result;
use blobweave_proto::convert::nanoseconds;
use blobweave_proto::v1::Store;
use blobweave_rpc::runtime;

pub use super::copies::{Fault, GroupStates, Promise};
use super::{ClusterLeader, ClusterState, map};
use crate::replicated::ApplyResult;
use crate::rows::{Overlay, Rows};

/// The count of the last request that is applied in `rows`. It only rises.
pub fn request_count(rows: &dyn Rows) -> Result<u64> {
    Ok(ClusterState::load(rows)?.request_count())
}

/// The cluster while a command is applied. Every method is deterministic, and is undone if the command is refused.
pub trait ApplyView {
    /// The command's time in nanoseconds. It never runs backwards.
    fn now(&self) -> i64;

    /// A rule that the first release lacks holds only from its level on, so that old logs replay alike.
    fn feature_level(&self) -> FeatureLevel;

    fn epoch(&self) -> Epoch;

    /// The tenant's values that were last stamped before this epoch may be swept, unless a version needs them.
    fn horizon(&self, rows: &dyn Rows, tenant: TenantId) -> Result<Epoch>;

    /// How many requests the log has applied. While a request is applied, this is its sequence number.
    fn request_count(&self) -> u64;

    fn count_requests(&mut self, requests: u64);

    /// How many steps of flattening the log has applied.
    fn flatten_steps(&self) -> u64;

    fn count_flatten_step(&mut self);

    fn allocate_volume_id(&mut self) -> VolumeId;

    /// Each number is higher than all before it.
    fn allocate_branch_number(&mut self) -> u64;

    fn allocate_lease_id(&mut self) -> LeaseId;

    /// Whether a volume with these options keeps its pages in an ephemeral pool.
    fn is_ephemeral(&self, rows: &dyn Rows, options: &VolumeOptions) -> Result<bool>;

    /// Makes sure that groups exist for the pages and nodes of a volume with these options.
    fn ensure_groups(&self, txn: &mut Overlay<'_>, options: &VolumeOptions) -> ApplyResult<()>;

    /// Adds an event about a tenant to those that `blobweave status` shows. The empty tenant stands for the cluster.
    fn announce(&self, txn: &mut Overlay<'_>, tenant: &str, message: String) -> Result<()>;
}

impl ApplyView for ClusterState {
    fn now(&self) -> i64 {
        self.row.time
    }

    fn feature_level(&self) -> FeatureLevel {
        ClusterState::feature_level(self)
    }

    fn epoch(&self) -> Epoch {
        self.current_epoch()
    }

    fn horizon(&self, rows: &dyn Rows, tenant: TenantId) -> Result<Epoch> {
        self.tenant_horizon(rows, tenant)
    }

    fn request_count(&self) -> u64 {
        self.row.count
    }

    fn count_requests(&mut self, requests: u64) {
        self.row.count += requests;
    }

    fn flatten_steps(&self) -> u64 {
        self.row.flatten_steps
    }

    fn count_flatten_step(&mut self) {
        self.row.flatten_steps += 1;
    }

    fn allocate_volume_id(&mut self) -> VolumeId {
        self.row.last_volume += 1;
        VolumeId(self.row.last_volume)
    }

    fn allocate_branch_number(&mut self) -> u64 {
        self.row.last_branch += 1;
        self.row.last_branch
    }

    fn allocate_lease_id(&mut self) -> LeaseId {
        self.row.last_lease += 1;
        LeaseId(self.row.last_lease)
    }

    fn is_ephemeral(&self, rows: &dyn Rows, options: &VolumeOptions) -> Result<bool> {
        let map = map::load(rows)?;
        let mut stores = map.stores.iter().filter_map(|store| store.profile.as_ref());
        Ok(stores.any(|store| store.ephemeral && Some(&store.pool) == options.pool.as_ref()))
    }

    fn ensure_groups(&self, txn: &mut Overlay<'_>, options: &VolumeOptions) -> ApplyResult<()> {
        map::ensure_groups(txn, options)
    }

    fn announce(&self, txn: &mut Overlay<'_>, tenant: &str, message: String) -> Result<()> {
        self.add_tenant_event(txn, tenant, message)
    }
}

/// The cluster as the leader of a catalog sees it.
#[derive(Clone)]
pub struct LeaderView(pub(super) Arc<ClusterLeader>);

impl LeaderView {
    /// The time in nanoseconds. It is not before the time of any command that has been applied.
    pub fn now(&self) -> Result<i64> {
        Ok(nanoseconds(runtime::now()).max(self.0.local_state()?.now()))
    }

    pub fn feature_level(&self) -> Result<FeatureLevel> {
        Ok(self.0.local_state()?.feature_level())
    }

    /// How many steps of flattening this member has applied.
    pub fn flatten_steps(&self) -> Result<u64> {
        Ok(self.0.local_state()?.flatten_steps())
    }

    pub fn epoch(&self) -> Epoch {
        self.0.epoch()
    }

    /// Reads and writes a tenant's pages, nodes and lists on the stores.
    pub fn values(&self, tenant: &str) -> TenantValues {
        self.0.stores.of_tenant(TenantId::of(tenant))
    }

    /// A group of metadata shards that has a quorum up, chosen by `seed`. `None` means that there is no such group.
    pub fn choose_node_group(&self, seed: &ValueName) -> Option<GroupId> {
        self.0.stores.map().node_choices().best(seed, |_| true)
    }

    /// Whether the leader can expect to put a page on this group, without waiting for a store or for space.
    pub fn takes_pages(&self, group: GroupId) -> bool {
        self.0.stores.map().takes_pages(group) && self.0.has_space_for_write_back(false)
    }

    pub fn has_space_for_rewrites(&self) -> bool {
        self.0.has_space_for_rewrites()
    }

    /// The providers' groups. With `surveyed`, those stores say who is up in place of the map.
    pub fn group_states(&self, surveyed: Option<&[Store]>) -> GroupStates {
        GroupStates::new(&self.0.map(), surveyed)
    }

    /// Logs a warning, and adds it to the tenant's events that `blobweave status` shows.
    pub async fn announce(&self, tenant: &str, message: String) -> Result<()> {
        self.0.announce_about(tenant, message).await
    }
}

/// Space that a catalog has set aside for a volume with `reserve`.
pub struct Reservation {
    pub volume: VolumeId,
    pub tenant: TenantId,
    pub options: VolumeOptions,
    /// The bytes of one copy that the volume has not used yet.
    pub bytes: u64,
}
