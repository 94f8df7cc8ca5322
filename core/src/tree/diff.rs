//! Comparing two layouts without reading data, by walking both and skipping the subtrees that they share.

use std::ops::Range;

use super::{NodeSource, Walk};
use crate::extent::{Extent, Source};

/// One of the two blobs in a [`diff`].
pub struct DiffSide<'a, S> {
    pub source: &'a S,
    /// Sorted, as [`Layout::flatten`](super::Layout::flatten) returns them.
    pub extents: &'a [Extent],
}

/// The ranges at which `old` and `new` name different bytes. Nodes and lists that both share are never fetched.
///
/// The comparison is by name, not by content: bytes that were written again as part of a different page count as
/// changed.
pub async fn diff<S: NodeSource>(old: DiffSide<'_, S>, new: DiffSide<'_, S>) -> Result<Vec<Range<u64>>, S::Error> {
    let mut old_walk = Walk::new(old.extents, 0..u64::MAX);
    let mut new_walk = Walk::new(new.extents, 0..u64::MAX);
    let mut changed: Vec<Range<u64>> = Vec::new();

    while let Some(range) = next_range(old_walk.front(), new_walk.front()) {
        // On each side, the range is now a hole (`None`) or lies within one extent.
        let old_front = old_walk.front().filter(|front| front.start == range.start);
        let new_front = new_walk.front().filter(|front| front.start == range.start);

        if !have_same_bytes(old_front, new_front) {
            // The extents may still agree further down. The taller one may contain the other, so it is expanded first.
            let (front, walk, source) = if height(new_front) > height(old_front) {
                (new_front, &mut new_walk, new.source)
            } else {
                (old_front, &mut old_walk, old.source)
            };
            if front.is_some_and(|front| front.indirection().is_some()) {
                walk.descend(source, 1).await?;
                continue;
            }
            match changed.last_mut() {
                Some(last) if last.end == range.start => last.end = range.end,
                _ => changed.push(range.clone()),
            }
        }
        old_walk.skip_to(range.end);
        new_walk.skip_to(range.end);
    }
    Ok(changed)
}

/// The range from the earlier start to the next boundary of either extent, or `None` when both sides have ended.
fn next_range(old: Option<Extent>, new: Option<Extent>) -> Option<Range<u64>> {
    let fronts = [old, new];
    let start = fronts.iter().flatten().map(|extent| extent.start).min()?;
    let next_boundary = |extent: &Extent| if extent.start == start { extent.end() } else { extent.start };
    Some(start..fronts.iter().flatten().map(next_boundary).min()?)
}

/// How much an extent may contain, from the least to the most.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Height {
    PageOrHole,
    List { length: u64 },
    Node { level: u8 },
}

fn height(extent: Option<Extent>) -> Height {
    match extent {
        Some(Extent { source: Source::Node { level, .. }, .. }) => Height::Node { level },
        Some(Extent { source: Source::List { .. }, length, .. }) => Height::List { length },
        _ => Height::PageOrHole,
    }
}

/// Whether two extents with the same start name the same bytes, as far as both reach.
fn have_same_bytes(old: Option<Extent>, new: Option<Extent>) -> bool {
    let (Some(old), Some(new)) = (old, new) else { return false };
    match (old.source, new.source) {
        // Pages and lists are named by their content, so their groups do not matter.
        (Source::Page { value, offset }, Source::Page { value: other, offset: other_offset })
        | (Source::List { value, offset, .. }, Source::List { value: other, offset: other_offset, .. }) => {
            value.name == other.name && offset == other_offset
        }
        (Source::Node { .. }, Source::Node { .. }) => old.indirection() == new.indirection(),
        _ => false,
    }
}
