//! What tells one version of a tree node from another, remembered from walk to walk.
//!
//! A small overwrite copies a whole leaf, so the history of a much overwritten file has many large nodes that differ in an
//! extent or two. A walk that has entered one of them needs only those extents of the next, and need not fetch it.

use std::sync::Arc;

use blobweave_core::id::{TenantId, ValueRef};
use blobweave_core::tree::Node;
use blobweave_rpc::memory;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

const MAX_CACHE_BYTES: usize = 32 << 20;
const EXPECTED_DELTAS: usize = 1 << 16;
/// What a delta costs besides its extents.
const OVERHEAD_BYTES: usize = 256;

/// A node, less the extents that it has in common with `base`, which covers the same span.
#[derive(Clone)]
pub(super) struct Delta {
    pub base: ValueRef,
    pub rest: Arc<Node>,
}

impl Delta {
    pub fn between(base: ValueRef, base_node: &Node, node: &Node) -> Self {
        let mut extents = Vec::new();
        let mut common = &base_node.extents[..];
        for extent in &node.extents {
            while let [first, later @ ..] = common
                && first.start < extent.start
            {
                common = later;
            }
            if common.first() != Some(extent) {
                extents.push(*extent);
            }
        }
        extents.shrink_to_fit();
        Self { base, rest: Arc::new(Node { extents }) }
    }
}

#[derive(Clone)]
struct DeltaWeight;

impl Weighter<(TenantId, ValueRef), Delta> for DeltaWeight {
    fn weight(&self, _: &(TenantId, ValueRef), delta: &Delta) -> u64 {
        (OVERHEAD_BYTES + size_of_val(&delta.rest.extents[..])) as u64
    }
}

/// A cache for all tenants. Nodes never change, so no delta goes stale.
pub struct NodeDeltas(Cache<(TenantId, ValueRef), Delta, DeltaWeight>);

impl Default for NodeDeltas {
    fn default() -> Self {
        Self(Cache::with_weighter(EXPECTED_DELTAS, memory::share(MAX_CACHE_BYTES, 32) as u64, DeltaWeight))
    }
}

impl NodeDeltas {
    pub(super) fn get(&self, tenant: TenantId, node: ValueRef) -> Option<Delta> {
        self.0.get(&(tenant, node))
    }

    pub(super) fn insert(&self, tenant: TenantId, node: ValueRef, delta: Delta) {
        self.0.insert((tenant, node), delta);
    }
}
