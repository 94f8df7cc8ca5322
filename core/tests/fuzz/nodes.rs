//! Fuzzing the decoding of nodes and lists, and walks and weaves through corrupt ones.

use std::sync::Arc;

use blobweave_core::extent::{Extent, Source};
use blobweave_core::format::DecodeError;
use blobweave_core::id::{GroupId, TicketId, ValueName, ValueRef};
use blobweave_core::tree::{self, Layout, NewNode, Node, NodeSource, Walk};
use futures::executor::block_on;

use crate::mutator::{Mutator, cases};

fn node(mutator: &mut Mutator) -> Node {
    let mut extents = Vec::new();
    let mut start = 0;
    for _ in 0..1 + mutator.below(6) {
        let group = GroupId(1);
        let byte = mutator.below(4) as u8;
        let level = mutator.below(4) as u8;
        let value = ValueRef { group, name: ValueName([byte; 32]) };
        let length = tree::span(level);
        let offset = mutator.small(100);
        let source = match mutator.below(4) {
            0 => Source::List { value, offset, data_bytes: length },
            1 => Source::Node { group, ticket: TicketId([byte; 16]), level, data_bytes: length },
            _ => Source::Page { value, offset },
        };
        start = u64::next_multiple_of(start, length);
        extents.push(Extent { start, length, source });
        start += length;
    }
    Node { extents }
}

/// A mutated node that still decodes, though no weave would make it.
fn forged(mutator: &mut Mutator) -> Node {
    let valid = node(mutator);
    Node::decode(&mutator.bytes(&valid.encode())).unwrap_or(valid)
}

/// Answers for any value, so that nodes point at one another in every way.
struct CyclicSource([Arc<Node>; 4]);

impl NodeSource for CyclicSource {
    type Error = DecodeError;

    async fn fetch(&self, values: &[ValueRef]) -> Result<Vec<Arc<Node>>, DecodeError> {
        Ok(values.iter().map(|value| self.0[usize::from(value.name.0[0] % 4)].clone()).collect())
    }
}

#[test]
fn a_node_that_decodes_is_in_order_and_encodes_to_the_same_bytes() {
    for mut mutator in cases(100_000) {
        let valid = node(&mut mutator);
        assert_eq!(Node::decode(&valid.encode()).as_ref(), Ok(&valid));
        let bytes = mutator.bytes(&valid.encode());
        let Ok(node) = Node::decode(&bytes) else {
            continue;
        };
        assert_eq!(node.encode(), bytes);
        assert!(node.extents.is_sorted_by(|earlier, later| earlier.end() <= later.start));
    }
}

#[test]
fn a_walk_through_forged_nodes_stays_in_order_and_in_its_range() {
    let mut pages = 0;
    for mut mutator in cases(5000) {
        let source = CyclicSource(std::array::from_fn(|_| Arc::new(forged(&mut mutator))));
        let layout = Layout { root: forged(&mut mutator).extents.pop(), tail: forged(&mut mutator).extents };
        let mut range = mutator.small(5000)..mutator.number();
        let mut walk = Walk::new(&layout.flatten(), range.clone());
        for _ in 0..100 {
            let Ok(Some(extent)) = block_on(walk.next(&source)) else {
                break;
            };
            assert!(matches!(extent.checked(), Ok(Extent { source: Source::Page { .. }, .. })), "{extent:?}");
            assert!(range.start <= extent.start && extent.end() <= range.end, "{extent:?} is outside {range:?}");
            range.start = extent.end();
            pages += 1;
        }
        if let Ok(woven) = block_on(tree::weave(&source, TicketId([9; 16]), GroupId(1), &layout)) {
            assert!(woven.root.is_none_or(|root| root.checked().is_ok()));
            for NewNode { node, .. } in woven.nodes {
                assert_eq!(Node::decode(&node.encode()), Ok(node));
            }
        }
    }
    assert!(pages > 0);
}
