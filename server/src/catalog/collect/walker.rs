//! Walking from extents to every node, list and page that they reach.

use std::collections::HashSet;

use blobweave_core::extent::{Extent, Source};
use blobweave_core::id::ValueRef;
use blobweave_core::tree::{self, NodeSource};
use blobweave_data::TenantValues;
use blobweave_proto::Result;

const NODES_PER_FETCH: usize = 128;
/// Forgetting what was visited only costs repeated visits, so this bounds memory without harming correctness.
const MAX_VISITED: usize = 4 << 20;

/// A range of a list, or with a length of 0 a whole node.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Visited {
    value: ValueRef,
    offset: u64,
    length: u64,
}

/// Walks the extents of one tenant, and enters each node and each range of a list once.
#[derive(Clone)]
pub struct ExtentWalker {
    values: TenantValues,
    visited: HashSet<Visited>,
}

impl ExtentWalker {
    pub fn new(values: TenantValues) -> Self {
        Self { values, visited: HashSet::new() }
    }

    /// Calls `visit` with each value and the extent that names it. A value may come up more than once.
    pub async fn walk(
        &mut self,
        mut pending: Vec<Extent>,
        mut visit: impl FnMut(ValueRef, &Extent) + Send,
    ) -> Result<()> {
        while !pending.is_empty() {
            let mut parents = Vec::new();
            let mut to_fetch = Vec::new();
            while to_fetch.len() < NODES_PER_FETCH
                && let Some(extent) = pending.pop()
            {
                if let Source::Page { value, .. } = extent.source {
                    visit(value, &extent);
                } else if let Some(value) = extent.indirection()
                    && self.record_visit(value, &extent)
                {
                    visit(value, &extent);
                    parents.push(extent);
                    to_fetch.push(value);
                }
            }
            for (node, parent) in self.values.fetch(&to_fetch).await?.iter().zip(&parents) {
                pending.extend(node.expand(parent)?);
            }
        }
        Ok(())
    }

    /// Returns whether the extent has to be entered.
    fn record_visit(&mut self, value: ValueRef, extent: &Extent) -> bool {
        if self.visited.len() == MAX_VISITED {
            self.visited.clear();
        }
        match extent.source {
            Source::List { offset, .. } => self.visited.insert(Visited { value, offset, length: extent.length }),
            // A part of a node, which a tail has cut, seldom comes up again, and leads straight to whole nodes.
            Source::Node { level, .. } if extent.length < tree::span(level) => true,
            _ => self.visited.insert(Visited { value, offset: 0, length: 0 }),
        }
    }
}
