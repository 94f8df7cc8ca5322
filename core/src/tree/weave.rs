//! The weave: building a blob's next tree from its root and its tail.
//!
//! The weave is copy-on-write. It replaces only the nodes on the paths that the tail touches, and the new tree points
//! at all other subtrees of the old one. There are three steps:
//!
//! 1. Lay the tail over the root. What stays visible of the root is a set of clipped pointers to the root node.
//! 2. Going down, replace each clipped pointer with the visible part of that node's children. Repeat until every
//!    pointer covers its node's whole span. Those nodes are untouched, and will be shared.
//! 3. Going up, group the resulting extents into new nodes.
//!
//! For example, take a root `R` with three leaves, and a tail of one write `w` that falls into the second leaf:
//!
//! ```text
//! before    [ R                           ]   tail: w
//! step 1    [ R, clipped ][w][ R, clipped ]
//! step 2    [ A     ][ b ][w][ b ][ C     ]   b: the visible extents of leaf B
//! step 3    [ A     ][ B'        ][ C     ]   new nodes: B', and a root R' over A, B' and C
//! ```

use super::{Layout, NODE_EXTENTS, Node, NodeSource, TOP_LEVEL, span};
use crate::extent::{self, Extent, Source};
use crate::id::{GroupId, TicketId, ValueName, ValueRef};

/// The result of a weave. All of `nodes` must be stored before anyone is told of `root`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Weave {
    /// `None` if the blob is all holes. A blob of one extent has that extent as its root, and needs no node.
    pub root: Option<Extent>,
    pub nodes: Vec<NewNode>,
}

/// A node that a weave made, and where to store it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NewNode {
    pub value: ValueRef,
    pub node: Node,
}

/// Builds a tree with the same bytes as `layout`. New nodes are named after `ticket`, and belong in `group`.
///
/// The result depends on the arguments alone, so anyone who holds the ticket can finish a weave, or repeat it.
pub async fn weave<S: NodeSource>(
    source: &S,
    ticket: TicketId,
    group: GroupId,
    layout: &Layout,
) -> Result<Weave, S::Error> {
    let extents = expand_clipped_nodes(source, layout.flatten()).await?;

    // The root is at the lowest level whose span reaches the last byte of data.
    let end = extents.last().map_or(0, Extent::end);
    let root_level = (0..TOP_LEVEL).find(|level| span(*level) >= end).unwrap_or(TOP_LEVEL);
    let mut builder = TreeBuilder { ticket, group, nodes: Vec::new() };
    let root = builder.build_subtree(root_level, 0, extents);
    Ok(Weave { root, nodes: builder.nodes })
}

/// Whether an extent points at a node, but covers only a part of that node's span.
fn is_clipped_node(extent: &Extent) -> bool {
    matches!(extent.source, Source::Node { level, .. } if extent.length < span(level))
}

/// Replaces clipped nodes with their children until none is left, with one fetch for each level.
///
/// Lists are never expanded: a clipped list is still a valid extent, since it carries an offset.
async fn expand_clipped_nodes<S: NodeSource>(source: &S, mut extents: Vec<Extent>) -> Result<Vec<Extent>, S::Error> {
    loop {
        let clipped: Vec<ValueRef> =
            extents.iter().filter(|extent| is_clipped_node(extent)).filter_map(Extent::indirection).collect();
        if clipped.is_empty() {
            return Ok(extents);
        }
        let nodes = source.fetch(&clipped).await?;
        debug_assert_eq!(nodes.len(), clipped.len(), "a source returns one node for each value");

        let mut nodes = nodes.into_iter();
        let mut expanded = Vec::new();
        for extent in extents {
            if is_clipped_node(&extent)
                && let Some(node) = nodes.next()
            {
                expanded.extend(node.expand(&extent)?);
            } else {
                expanded.push(extent);
            }
        }
        extents = expanded;
    }
}

/// Collects the nodes of one weave, children before their parents.
struct TreeBuilder {
    ticket: TicketId,
    group: GroupId,
    nodes: Vec<NewNode>,
}

impl TreeBuilder {
    /// Builds the subtree over the span of `level` that begins at `start`, from the sorted extents within that span.
    /// Returns the one extent that stands for them all, or `None` if the span is a hole.
    fn build_subtree(&mut self, level: u8, start: u64, extents: Vec<Extent>) -> Option<Extent> {
        let extents = join_neighbours(extents);
        let contents =
            if level > 0 && needs_children(&extents) { self.build_children(level, start, &extents) } else { extents };

        match contents[..] {
            [] => None,
            // A single extent needs no node, because the parent can hold it. That is also how an untouched subtree
            // comes to be shared: its pointer is the only extent in its span.
            [only] => Some(only),
            _ => Some(self.add_node(level, start, contents)),
        }
    }

    /// Divides a span among the level below, and returns one extent for each part that has data.
    fn build_children(&mut self, level: u8, start: u64, extents: &[Extent]) -> Vec<Extent> {
        let child_span = span(level - 1);
        let mut children = Vec::new();
        for child_start in (start..start + span(level)).step_by(child_span as usize) {
            let within = extent::within(extents, child_start..child_start + child_span).collect();
            if let Some(child) = self.build_subtree(level - 1, child_start, within) {
                children.push(child);
            }
        }
        children
    }

    /// Records a new node, and returns the extent that points at it.
    fn add_node(&mut self, level: u8, start: u64, extents: Vec<Extent>) -> Extent {
        debug_assert!(extents.len() <= NODE_EXTENTS, "a node of {} extents would not decode", extents.len());
        let data_bytes = extents.iter().map(Extent::data_bytes).sum();
        let value = ValueRef { group: self.group, name: ValueName::of_node(self.ticket, level, start / span(level)) };
        self.nodes.push(NewNode { value, node: Node { extents } });

        let source = Source::Node { group: self.group, ticket: self.ticket, level, data_bytes };
        Extent { start, length: span(level), source }
    }
}

/// Whether a span must be divided. It must if its extents are too many for a leaf, or if one of several points at a
/// node, since a leaf holds only pages and lists.
fn needs_children(extents: &[Extent]) -> bool {
    let points_at_node = |extent: &Extent| matches!(extent.source, Source::Node { .. });
    extents.len() > NODE_EXTENTS || (extents.len() > 1 && extents.iter().any(points_at_node))
}

fn join_neighbours(extents: Vec<Extent>) -> Vec<Extent> {
    let mut joined = Vec::with_capacity(extents.len());
    for extent in extents {
        extent::push_joined(&mut joined, extent);
    }
    joined
}
