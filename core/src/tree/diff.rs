//! The byte ranges in which two layouts differ.

use std::ops::Range;

use super::{NodeSource, Walk};
use crate::extent::{Extent, Source};

/// The ranges at which sorted extents `old` and `new` name different bytes. What they share is never fetched.
///
/// It compares names, not content: bytes that were written again as part of a different page count as changed.
pub async fn diff<S: NodeSource>(
    (old_source, old): (&S, &[Extent]),
    (new_source, new): (&S, &[Extent]),
) -> Result<Vec<Range<u64>>, S::Error> {
    let mut sides = [(old_source, Walk::new(old, 0..u64::MAX)), (new_source, Walk::new(new, 0..u64::MAX))];
    let mut changed: Vec<Range<u64>> = Vec::new();
    loop {
        let fronts = [sides[0].1.front(), sides[1].1.front()];
        let Some(start) = fronts.iter().flatten().map(|extent| extent.start).min() else { return Ok(changed) };
        let border = |extent: &Extent| if extent.start == start { extent.end() } else { extent.start };
        let end = fronts.iter().flatten().map(border).min().unwrap_or(start);
        let [left, right] = fronts.map(|front| front.and_then(|extent| extent.clip(start..end)));
        if !left.zip(right).is_some_and(|(left, right)| same_bytes(&left, &right)) {
            let side = usize::from(
                height(fronts[1].filter(|_| right.is_some())) > height(fronts[0].filter(|_| left.is_some())),
            );
            if [left, right][side].is_some_and(|extent| extent.indirection().is_some()) {
                let (source, walk) = &mut sides[side];
                walk.descend(*source, 1).await?;
                continue;
            }
            match changed.last_mut() {
                Some(last) if last.end == start => last.end = end,
                _ => changed.push(start..end),
            }
        }
        sides.iter_mut().for_each(|(_, walk)| walk.skip_to(end));
    }
}

/// Orders extents so that the one which may hold the other is opened first.
fn height(extent: Option<Extent>) -> (u8, u64) {
    match extent {
        Some(Extent { source: Source::Node { level, .. }, .. }) => (2 + level, 0),
        Some(Extent { source: Source::List { .. }, length, .. }) => (1, length),
        _ => (0, 0),
    }
}

fn same_bytes(left: &Extent, right: &Extent) -> bool {
    match (left.source, right.source) {
        (Source::Page { value, offset }, Source::Page { value: other, offset: other_offset })
        | (Source::List { value, offset, .. }, Source::List { value: other, offset: other_offset, .. }) => {
            value.name == other.name && offset == other_offset
        }
        (Source::Node { .. }, Source::Node { .. }) => left.indirection() == right.indirection(),
        _ => false,
    }
}
