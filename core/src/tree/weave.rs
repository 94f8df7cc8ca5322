//! Weaving a tail into a tree.

use super::{Layout, NODE_EXTENTS, Node, NodeSource, TOP_LEVEL, span};
use crate::extent::{self, Extent, Source};
use crate::id::{GroupId, TicketId, ValueRef};

/// A new root, and the nodes that must be stored before anyone is told of it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Weave {
    pub root: Option<Extent>,
    pub nodes: Vec<(ValueRef, Node)>,
}

/// Builds a tree with the same bytes as `layout`, sharing every subtree that the tail does not reach.
///
/// The result depends on the arguments alone, so anyone who holds the ticket can finish a weave.
pub async fn weave<S: NodeSource>(
    source: &S,
    ticket: TicketId,
    group: GroupId,
    layout: &Layout,
) -> Result<Weave, S::Error> {
    let extents = open_cut_nodes(source, layout.flatten()).await?;
    let end = extents.last().map_or(0, Extent::end);
    let level = (0..TOP_LEVEL).find(|level| span(*level) >= end).unwrap_or(TOP_LEVEL);
    let mut builder = Builder { ticket, group, nodes: Vec::new() };
    let root = builder.build(level, 0, extents);
    Ok(Weave { root, nodes: builder.nodes })
}

/// Replaces every node that the tail cuts into with its children, a level at a time, until only whole nodes are left.
async fn open_cut_nodes<S: NodeSource>(source: &S, mut extents: Vec<Extent>) -> Result<Vec<Extent>, S::Error> {
    let is_cut = |extent: &Extent| matches!(extent.source, Source::Node { level, .. } if extent.length < span(level));
    loop {
        let values: Vec<ValueRef> = extents.iter().filter(|e| is_cut(e)).filter_map(Extent::indirection).collect();
        if values.is_empty() {
            return Ok(extents);
        }
        let mut nodes = source.fetch(&values).await?.into_iter();
        let mut opened = Vec::new();
        for extent in extents {
            match is_cut(&extent).then(|| nodes.next()).flatten() {
                Some(node) => opened.extend(node.expand(&extent)?),
                None => opened.push(extent),
            }
        }
        extents = opened;
    }
}

struct Builder {
    ticket: TicketId,
    group: GroupId,
    nodes: Vec<(ValueRef, Node)>,
}

impl Builder {
    /// One extent that stands for all of `extents`, which lie in the span at `start`.
    fn build(&mut self, level: u8, start: u64, extents: Vec<Extent>) -> Option<Extent> {
        let mut joined = Vec::with_capacity(extents.len());
        extents.into_iter().for_each(|extent| extent::push_joined(&mut joined, extent));
        let is_leaf = joined.len() <= NODE_EXTENTS && !joined.iter().any(|e| matches!(e.source, Source::Node { .. }));
        let extents = match level.checked_sub(1) {
            Some(below) if !is_leaf && joined.len() > 1 => (start..start + span(level))
                .step_by(span(below) as usize)
                .filter_map(|child| {
                    self.build(below, child, extent::within(&joined, child..child + span(below)).collect())
                })
                .collect(),
            _ => joined,
        };
        // A lone extent needs no node: its parent holds it.
        if extents.len() <= 1 {
            return extents.first().copied();
        }
        let data_bytes = extents.iter().map(Extent::data_bytes).sum();
        let source = Source::Node { group: self.group, ticket: self.ticket, level, data_bytes };
        let pointer = Extent { start, length: span(level), source };
        self.nodes.extend(pointer.indirection().map(|value| (value, Node { extents })));
        Some(pointer)
    }
}
