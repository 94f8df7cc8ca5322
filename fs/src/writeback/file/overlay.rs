//! Puts a range of a file together from layers. They come from the newest down, and each fills only what is still open.

use std::ops::Range;

use super::ReadSource;

pub(super) struct Overlay {
    /// What no layer has taken yet.
    gaps: Vec<Range<u64>>,
    /// Each source with its offset in the file.
    parts: Vec<(u64, ReadSource)>,
}

pub(super) fn overlap(one: &Range<u64>, other: &Range<u64>) -> Option<Range<u64>> {
    Some(one.start.max(other.start)..one.end.min(other.end)).filter(|both| !both.is_empty())
}

impl Overlay {
    pub(super) fn new(range: Range<u64>) -> Self {
        Self { gaps: Vec::from_iter((!range.is_empty()).then_some(range)), parts: Vec::new() }
    }

    /// Returns the open parts within `cover`. The caller must [`put`](Self::put) a source for each.
    pub(super) fn take(&mut self, cover: &Range<u64>) -> Vec<Range<u64>> {
        let taken: Vec<_> = self.gaps.iter().filter_map(|gap| overlap(gap, cover)).collect();
        if !taken.is_empty() {
            let outside = [0..cover.start, cover.end..u64::MAX];
            self.gaps = self.gaps.iter().flat_map(|gap| outside.iter().filter_map(|side| overlap(gap, side))).collect();
        }
        taken
    }

    pub(super) fn put(&mut self, offset: u64, source: ReadSource) {
        self.parts.push((offset, source));
    }

    /// The sources in order. What no layer has filled reads as zeros.
    pub(super) fn into_sources(mut self) -> Vec<ReadSource> {
        self.parts.extend(self.gaps.into_iter().map(|gap| (gap.start, ReadSource::Zeros(gap.end - gap.start))));
        self.parts.sort_unstable_by_key(|(start, _)| *start);
        self.parts.into_iter().map(|(_, source)| source).collect()
    }
}
