//! From live extents to every node, list and page that they reach.

use std::collections::HashSet;

use blobweave_core::extent::{Extent, Source};
use blobweave_core::id::ValueRef;
use blobweave_core::tree::{self, NodeSource};
use blobweave_data::TenantValues;
use blobweave_proto::Result;

const NODES_PER_FETCH: usize = 128;
/// Forgetting what was visited only costs visits, so this bounds memory and not correctness.
const MOST_VISITED: usize = 4 << 20;

/// Walks the extents of one tenant, and enters each part of a node or list once.
#[derive(Clone)]
pub struct Marker {
    pub values: TenantValues,
    visited: HashSet<(ValueRef, u64, u64)>,
}

impl Marker {
    pub fn new(values: TenantValues) -> Self {
        Self { values, visited: HashSet::new() }
    }

    /// Tells `found` of each value, with the extent that names it. A value may come up more than once.
    pub async fn mark(
        &mut self,
        mut pending: Vec<Extent>,
        mut found: impl FnMut(ValueRef, &Extent) + Send,
    ) -> Result<()> {
        while !pending.is_empty() {
            let (mut parents, mut wanted) = (Vec::new(), Vec::new());
            while wanted.len() < NODES_PER_FETCH
                && let Some(extent) = pending.pop()
            {
                if let Source::Page { value, .. } = extent.source {
                    found(value, &extent);
                } else if let Some(value) = extent.indirection().filter(|value| self.is_new(*value, &extent)) {
                    found(value, &extent);
                    parents.push(extent);
                    wanted.push(value);
                }
            }
            for (node, parent) in self.values.fetch(&wanted).await?.iter().zip(&parents) {
                pending.extend(node.expand(parent)?);
            }
        }
        Ok(())
    }

    fn is_new(&mut self, value: ValueRef, extent: &Extent) -> bool {
        if self.visited.len() == MOST_VISITED {
            self.visited.clear();
        }
        match extent.source {
            Source::List { offset, .. } => self.visited.insert((value, offset, extent.length)),
            // What a tail has cut seldom comes up again, and leads straight to whole nodes.
            Source::Node { level, .. } if extent.length < tree::span(level) => true,
            _ => self.visited.insert((value, 0, 0)),
        }
    }
}
