//! Tests of the weave, the walk and the diff, mostly against a plain array of bytes as the model.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures::executor::block_on;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::extent::Source;
use crate::id::{GroupId, TicketId, ValueName};
use crate::limits::BLOB_BYTES;

/// Nodes in their stored form, so that every test also goes through the encoding.
#[derive(Default)]
struct MemoryShard {
    values: HashMap<ValueRef, Vec<u8>>,
    fetched: AtomicUsize,
    fetch_calls: AtomicUsize,
    names_used: u128,
}

impl NodeSource for MemoryShard {
    type Error = DecodeError;

    async fn fetch(&self, values: &[ValueRef]) -> Result<Vec<Arc<Node>>, DecodeError> {
        self.fetched.fetch_add(values.len(), Ordering::Relaxed);
        self.fetch_calls.fetch_add(1, Ordering::Relaxed);
        values.iter().map(|value| Node::decode(&self.values[value]).map(Arc::new)).collect()
    }
}

impl MemoryShard {
    fn fresh_name(&mut self) -> ValueRef {
        self.names_used += 1;
        let mut name = [0xff; 32];
        name[..16].copy_from_slice(&self.names_used.to_le_bytes());
        ValueRef { group: GroupId(1), name: ValueName(name) }
    }

    fn page(&mut self, start: u64, length: u64) -> Extent {
        Extent { start, length, source: Source::Page { value: self.fresh_name(), offset: 0 } }
    }

    fn weave(&mut self, layout: &mut Layout) {
        self.names_used += 1;
        let ticket = TicketId(self.names_used.to_le_bytes());
        let woven = block_on(weave(self, ticket, GroupId(2), layout)).unwrap();
        for NewNode { value, node } in &woven.nodes {
            assert!(self.values.insert(*value, node.encode()).is_none(), "two nodes share a name");
        }
        *layout = Layout { root: woven.root, tail: Vec::new() };
    }

    fn pages(&self, layout: &Layout, range: Range<u64>) -> Vec<Extent> {
        let mut walk = Walk::new(&layout.flatten(), range);
        std::iter::from_fn(|| block_on(walk.next(self)).unwrap()).collect()
    }

    fn diff(&self, old: &Layout, new: &Layout) -> Vec<Range<u64>> {
        let old = DiffSide { source: self, extents: &old.flatten() };
        let new = DiffSide { source: self, extents: &new.flatten() };
        block_on(diff(old, new)).unwrap()
    }

    fn read(&self, layout: &Layout, range: Range<u64>) -> Vec<Byte> {
        let mut bytes = vec![HOLE; (range.end - range.start) as usize];
        for extent in self.pages(layout, range.clone()) {
            paint(&mut bytes, extent.start - range.start, &extent);
        }
        bytes
    }
}

/// The worked example of `docs/architecture.md`.
#[test]
fn a_weave_of_three_writes_copies_only_the_root_and_one_leaf() {
    const KIB: u64 = 1 << 10;
    const MIB: u64 = 1 << 20;
    let mut shard = MemoryShard::default();
    let mut layout = Layout { root: None, tail: (0..512).map(|page| shard.page(page * MIB, MIB)).collect() };
    shard.weave(&mut layout);
    assert_eq!(shard.values.len(), 33);

    let overwritten = shard.page(17 * MIB + 4 * KIB, 4 * KIB);
    let appended = shard.page(512 * MIB, MIB);
    let overwrite = shard.page(17 * MIB + 4 * KIB, 4 * KIB);
    layout.tail = vec![overwritten, appended, overwrite];
    let woven = block_on(weave(&shard, TicketId([7; 16]), GroupId(2), &layout)).unwrap();

    assert_eq!(shard.fetch_calls.load(Ordering::Relaxed), 2);
    let [leaf, root] = woven.nodes.as_slice() else { panic!("the weave made {} nodes", woven.nodes.len()) };
    assert_eq!((leaf.node.extents.len(), root.node.extents.len()), (18, 33));
    assert!(leaf.node.extents.contains(&overwrite) && !leaf.node.extents.contains(&overwritten));
    assert_eq!(root.node.extents.last(), Some(&appended));
}

/// A byte of the model is its page and its offset there, so that no two writes have one in common.
#[derive(Clone, Copy, PartialEq)]
struct Byte {
    page: u32,
    offset: u32,
}

const HOLE: Byte = Byte { page: 0, offset: 0 };

fn paint(bytes: &mut [Byte], at: u64, extent: &Extent) {
    for (index, byte) in bytes[at as usize..][..extent.length as usize].iter_mut().enumerate() {
        *byte = match extent.source {
            Source::Page { value, offset } => {
                let page = u32::from_le_bytes(value.name.0[..4].try_into().unwrap());
                Byte { page, offset: offset as u32 + index as u32 }
            }
            _ => HOLE,
        };
    }
}

#[derive(Debug, Clone)]
enum Operation {
    Write {
        start: u64,
        length: u64,
    },
    /// Many pages with gaps between them, written one by one or as a list.
    Scatter {
        start: u64,
        count: u64,
        stride: u64,
        listed: bool,
    },
    Punch {
        start: u64,
        length: u64,
    },
    Weave,
}

const SIZE: u64 = 24_000;

fn operation() -> impl Strategy<Value = Operation> {
    prop_oneof![
        4 => (0..16_000u64, 1..300u64).prop_map(|(start, length)| Operation::Write { start, length }),
        1 => (0..16_000u64, 1..8000u64).prop_map(|(start, length)| Operation::Write { start, length }),
        5 => (0..16_000u64, 1..=256u64, 1..30u64, any::<bool>())
            .prop_map(|(start, count, stride, listed)| Operation::Scatter { start, count, stride, listed }),
        1 => (0..16_000u64, 1..8000u64).prop_map(|(start, length)| Operation::Punch { start, length }),
        4 => Just(Operation::Weave),
    ]
}

/// Every version that the operations make from `base` on, each with the model's bytes.
fn replay(shard: &mut MemoryShard, base: u64, operations: &[Operation]) -> Vec<(Layout, Vec<Byte>)> {
    let mut layout = Layout::default();
    let mut model = vec![HOLE; SIZE as usize];
    let mut versions = Vec::new();
    for operation in operations {
        let mut apply = |extent: Extent| {
            paint(&mut model, extent.start, &extent);
            Extent { start: base + extent.start, ..extent }
        };
        match *operation {
            Operation::Write { start, length } => layout.tail.push(apply(shard.page(start, length))),
            Operation::Punch { start, length } => layout.tail.push(apply(Extent::hole(start..start + length))),
            Operation::Scatter { start, count, stride, listed: false } => {
                layout
                    .tail
                    .extend((0..count).map(|index| apply(shard.page(start + index * stride, stride.div_ceil(2)))));
            }
            Operation::Scatter { start, count, stride, listed: true } => {
                let hole = apply(Extent::hole(start..start + count * stride));
                let extents: Vec<_> = (0..count).map(|index| shard.page(index * stride, stride.div_ceil(2))).collect();
                for extent in &extents {
                    apply(Extent { start: start + extent.start, ..*extent });
                }
                let value = shard.fresh_name();
                let data_bytes = count * stride.div_ceil(2);
                shard.values.insert(value, Node { extents }.encode());
                layout.tail.push(Extent { source: Source::List { value, offset: 0, data_bytes }, ..hole });
            }
            Operation::Weave => shard.weave(&mut layout),
        }
        versions.push((layout.clone(), model.clone()));
    }
    versions
}

/// Where the model lies in the blob: at its start, across the boundaries of high nodes, or at its very end.
fn base() -> impl Strategy<Value = u64> {
    prop_oneof![Just(0), Just(span(2) - 9000), Just(span(6) - 5000), Just(BLOB_BYTES - SIZE)]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn every_version_reads_like_a_byte_array(
        base in base(), operations in prop::collection::vec(operation(), 1..50), from in 0..SIZE, length in 0..SIZE,
    ) {
        let mut shard = MemoryShard::default();
        let to = SIZE.min(from + length);
        for (layout, model) in replay(&mut shard, base, &operations) {
            prop_assert!(shard.read(&layout, base..base + SIZE) == model);
            prop_assert!(shard.read(&layout, base + from..base + to) == model[from as usize..to as usize]);
            let counted: u64 = layout.flatten().iter().map(Extent::data_bytes).sum();
            prop_assert!(counted >= model.iter().filter(|byte| **byte != HOLE).count() as u64);
        }
    }

    #[test]
    fn a_diff_is_exactly_the_bytes_that_differ(
        base in base(), operations in prop::collection::vec(operation(), 1..50),
        picks in any::<[prop::sample::Index; 2]>(),
    ) {
        let mut shard = MemoryShard::default();
        let versions = replay(&mut shard, base, &operations);
        let [(old, old_model), (new, new_model)] = picks.map(|pick| pick.get(&versions));
        let ranges = shard.diff(old, new);
        let found: Vec<u64> = ranges.into_iter().flatten().map(|position| position - base).collect();
        let expected: Vec<u64> = (0..SIZE).filter(|at| old_model[*at as usize] != new_model[*at as usize]).collect();
        prop_assert!(found == expected);
    }

    #[test]
    fn a_damaged_node_is_an_error_or_still_valid(place in any::<prop::sample::Index>(), byte in any::<u8>()) {
        let mut shard = MemoryShard::default();
        let mut bytes = Node { extents: vec![shard.page(0, 10), shard.page(20, 5)] }.encode();
        let place = place.index(bytes.len());
        bytes[place] = byte;
        if let Ok(node) = Node::decode(&bytes) {
            prop_assert!(node.extents.is_sorted_by(|a, b| a.end() <= b.start));
        }
    }
}

fn many_pages(shard: &mut MemoryShard, count: u64, page_bytes: u64) -> Layout {
    let tail = (0..count).map(|index| shard.page(index * page_bytes, page_bytes)).collect();
    let mut layout = Layout { root: None, tail };
    shard.weave(&mut layout);
    layout
}

#[test]
fn one_ticket_always_gives_the_same_nodes() {
    let mut shard = MemoryShard::default();
    let mut layout = many_pages(&mut shard, 5000, 4096);
    layout.tail = vec![shard.page(70_001, 9000), Extent::hole(5..3_000_000)];
    let run = || block_on(weave(&shard, TicketId([7; 16]), GroupId(3), &layout)).unwrap();
    assert!(!run().nodes.is_empty());
    assert_eq!(run(), run());
}

#[test]
fn a_small_change_to_a_large_blob_touches_one_path() {
    let mut shard = MemoryShard::default();
    let old = many_pages(&mut shard, 200_000, 1 << 20);
    let before = shard.values.len();
    let mut new = Layout { root: old.root, tail: vec![shard.page(5_000_000_001, 10)] };
    shard.weave(&mut new);
    assert!(shard.values.len() - before <= 4);

    shard.fetched.store(0, Ordering::Relaxed);
    let ranges = shard.diff(&old, &new);
    assert_eq!(ranges, vec![Range { start: 5_000_000_001, end: 5_000_000_011 }]);
    assert!(shard.fetched.load(Ordering::Relaxed) <= 8);
}

#[test]
fn a_million_small_overwrites_leave_leaves_and_reads_bounded() {
    const BLOB: u64 = 64 << 20;
    let mut random = StdRng::seed_from_u64(3);
    let mut shard = MemoryShard::default();
    let mut layout = many_pages(&mut shard, 64, 1 << 20);
    for _ in 0..4 {
        let mut overwrite = |_| shard.page(random.random_range(0..BLOB - 64), random.random_range(1..64));
        layout.tail = (0..250_000).map(&mut overwrite).collect();
        shard.weave(&mut layout);
    }
    assert!(shard.pages(&layout, 0..BLOB).len() > 1_000_000);
    assert!(shard.values.values().all(|bytes| Node::decode(bytes).unwrap().extents.len() <= NODE_EXTENTS));
    for _ in 0..100 {
        let start = random.random_range(0..BLOB - 4096);
        shard.fetched.store(0, Ordering::Relaxed);
        shard.fetch_calls.store(0, Ordering::Relaxed);
        shard.pages(&layout, start..start + 4096);
        assert!(shard.fetch_calls.load(Ordering::Relaxed) <= 5 && shard.fetched.load(Ordering::Relaxed) <= 8);
    }
}

#[test]
fn lists_that_form_a_loop_are_an_error() {
    let mut shard = MemoryShard::default();
    let value = shard.fresh_name();
    let extent = Extent { start: 0, length: 9, source: Source::List { value, offset: 0, data_bytes: 9 } };
    shard.values.insert(value, Node { extents: vec![extent] }.encode());
    assert!(block_on(Walk::new(&[extent], 0..9).next(&shard)).is_err());
}
