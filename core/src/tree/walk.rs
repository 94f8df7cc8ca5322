//! The descent from a blob's root and tail to its pages.

use std::collections::VecDeque;
use std::ops::Range;

use super::NodeSource;
use crate::extent::{self, Extent};
use crate::format::DecodeError;

/// Nodes fetched in one round.
const BATCH: usize = 64;
/// More than the tree and the lists of the largest blob need. Only lists that form a loop get here.
const MAX_DEPTH: u8 = 24;

/// Yields the page extents of a range in order. Its memory is bounded however long the range is.
#[derive(Debug)]
pub struct Walk {
    pending: VecDeque<(Extent, u8)>,
}

impl Walk {
    /// `extents` are sorted, as [`Layout::flatten`](super::Layout::flatten) gives them.
    pub fn new(extents: &[Extent], range: Range<u64>) -> Self {
        Self { pending: extent::within(extents, range).map(|extent| (extent, 0)).collect() }
    }

    /// The next page extent. Gaps between them are holes.
    pub async fn next<S: NodeSource>(&mut self, source: &S) -> Result<Option<Extent>, S::Error> {
        while self.front().is_some_and(|extent| extent.indirection().is_some()) {
            self.descend(source, BATCH).await?;
        }
        Ok(self.pending.pop_front().map(|(extent, _)| extent))
    }

    pub(super) fn front(&self) -> Option<Extent> {
        self.pending.front().map(|(extent, _)| *extent)
    }

    /// Drops what lies before `position`, which is not past the first extent.
    pub(super) fn skip_to(&mut self, position: u64) {
        if let Some((extent, depth)) = self.pending.pop_front()
            && let Some(rest) = extent.clip(position..u64::MAX)
        {
            self.pending.push_front((rest, depth));
        }
    }

    /// Replaces the first `count` nodes and lists with what they hold, in one fetch.
    pub(super) async fn descend<S: NodeSource>(&mut self, source: &S, count: usize) -> Result<(), S::Error> {
        let (places, values): (Vec<usize>, Vec<_>) = (self.pending.iter().enumerate())
            .filter_map(|(place, (extent, _))| Some((place, extent.indirection()?)))
            .take(count)
            .unzip();
        let mut nodes = source.fetch(&values).await?;
        let taken: Vec<_> = self.pending.drain(..places.last().map_or(0, |last| last + 1)).collect();
        for (extent, depth) in taken.into_iter().rev() {
            if extent.indirection().is_none() {
                self.pending.push_front((extent, depth));
                continue;
            }
            let node = nodes.pop().filter(|_| depth < MAX_DEPTH).ok_or(DecodeError::Corrupt("lists form a loop"))?;
            for child in node.expand(&extent)?.into_iter().rev() {
                self.pending.push_front((child, depth + 1));
            }
        }
        Ok(())
    }
}
