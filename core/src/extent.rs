//! Extents, and the arithmetic on them: clipping, joining, and laying later ones over earlier ones.
//!
//! A write becomes extents, a commit adds them to a blob's tail, and the nodes of the [tree](crate::tree) hold them.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::format::DecodeError;
use crate::id::{GroupId, TicketId, ValueName, ValueRef};
use crate::limits::{BLOB_BYTES, MAX_PAGE_BYTES};
use crate::tree;

/// A byte range of a blob, and where its bytes are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Extent {
    pub start: u64,
    pub length: u64,
    pub source: Source,
}

/// Where an extent's bytes are. `data_bytes` is an upper bound on the bytes of the extent that are not holes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Source {
    /// Zeros that are stored nowhere.
    Hole,
    /// The raw bytes of a page, from `offset` on.
    Page { value: ValueRef, offset: u64 },
    /// The bytes that a stored list of extents describes, from `offset` on. A list fits at any position in any blob.
    List { value: ValueRef, offset: u64, data_bytes: u64 },
    /// The bytes that a tree node describes. The node's name follows from `ticket`, `level` and the extent's position,
    /// so such an extent cannot be moved.
    Node { group: GroupId, ticket: TicketId, level: u8, data_bytes: u64 },
}

impl Extent {
    pub fn hole(range: Range<u64>) -> Self {
        Self { start: range.start, length: range.end - range.start, source: Source::Hole }
    }

    pub fn end(&self) -> u64 {
        self.start + self.length
    }

    pub fn range(&self) -> Range<u64> {
        self.start..self.end()
    }

    /// An upper bound on the bytes that are not holes. The bound is exact unless a list or node with holes was clipped.
    pub fn data_bytes(&self) -> u64 {
        match self.source {
            Source::Hole => 0,
            Source::Page { .. } => self.length,
            Source::List { data_bytes, .. } | Source::Node { data_bytes, .. } => data_bytes,
        }
    }

    /// The page, list or node that the extent names, or `None` for a hole.
    pub fn value(&self) -> Option<ValueRef> {
        if let Source::Page { value, .. } = self.source { Some(value) } else { self.indirection() }
    }

    /// The list or node that must be fetched to find the extent's pages, or `None` for a page or a hole.
    pub fn indirection(&self) -> Option<ValueRef> {
        match self.source {
            Source::Hole | Source::Page { .. } => None,
            Source::List { value, .. } => Some(value),
            Source::Node { group, ticket, level, .. } => {
                Some(ValueRef { group, name: ValueName::of_node(ticket, level, self.start / tree::span(level)) })
            }
        }
    }

    /// The part of the extent that lies within `range`, or `None` if no part does.
    pub fn clip(&self, range: Range<u64>) -> Option<Self> {
        let start = self.start.max(range.start);
        let length = self.end().min(range.end).checked_sub(start).filter(|length| *length > 0)?;
        let mut source = self.source;
        if let Source::Page { offset, .. } | Source::List { offset, .. } = &mut source {
            *offset += start - self.start;
        }
        if let Source::List { data_bytes, .. } | Source::Node { data_bytes, .. } = &mut source {
            *data_bytes = length.min(*data_bytes);
        }
        Some(Self { start, length, source })
    }

    /// Both extents as one, if `next` continues this one in the blob and also in the same page, list or hole.
    pub fn join(&self, next: &Self) -> Option<Self> {
        if self.end() != next.start {
            return None;
        }
        let source = match (self.source, next.source) {
            (Source::Hole, Source::Hole) => Source::Hole,
            (Source::Page { value, offset }, Source::Page { value: other, offset: next_offset })
                if value == other && offset + self.length == next_offset =>
            {
                self.source
            }
            (Source::List { value, offset, .. }, Source::List { value: other, offset: next_offset, .. })
                if value == other && offset + self.length == next_offset =>
            {
                Source::List { value, offset, data_bytes: self.data_bytes() + next.data_bytes() }
            }
            _ => return None,
        };
        Some(Self { start: self.start, length: self.length + next.length, source })
    }

    /// Validates an extent from a disk or the network, so that no arithmetic on it can overflow.
    pub fn checked(self) -> Result<Self, DecodeError> {
        let fits = |offset: u64, limit: u64| offset.checked_add(self.length).is_some_and(|end| end <= limit);
        let is_valid = self.length > 0
            && fits(self.start, BLOB_BYTES)
            && self.data_bytes() <= self.length
            && match self.source {
                Source::Hole => true,
                Source::Page { offset, .. } => fits(offset, MAX_PAGE_BYTES),
                Source::List { offset, .. } => fits(offset, BLOB_BYTES),
                Source::Node { level, .. } => {
                    level <= tree::TOP_LEVEL && fits(self.start % tree::span(level), tree::span(level))
                }
            };
        if is_valid { Ok(self) } else { Err(DecodeError::Corrupt("an extent is empty or out of range")) }
    }
}

/// Appends an extent to sorted extents, and joins it to the last one if possible.
pub fn push_joined(extents: &mut Vec<Extent>, extent: Extent) {
    if let Some(last) = extents.last_mut()
        && let Some(joined) = last.join(&extent)
    {
        *last = joined;
    } else {
        extents.push(extent);
    }
}

/// The parts of sorted extents that lie within `range`.
pub fn within(extents: &[Extent], range: Range<u64>) -> impl Iterator<Item = Extent> + '_ {
    let first = extents.partition_point(|extent| extent.end() <= range.start);
    extents[first..].iter().map_while(move |extent| extent.clip(range.clone()))
}

/// Lays each extent over those before it. The result is sorted, and has gaps for holes.
pub fn overlay(layers: impl IntoIterator<Item = Extent>) -> Vec<Extent> {
    // Keyed by end, so that the first key past a layer's start is the first extent that the layer may overlap.
    let mut by_end: BTreeMap<u64, Extent> = BTreeMap::new();
    for layer in layers {
        while let Some((&end, &covered)) = by_end.range(layer.start + 1..).next()
            && covered.start < layer.end()
        {
            by_end.remove(&end);
            if let Some(before) = covered.clip(0..layer.start) {
                by_end.insert(before.end(), before);
            }
            if let Some(after) = covered.clip(layer.end()..end) {
                by_end.insert(after.end(), after);
            }
        }
        if layer.source != Source::Hole {
            by_end.insert(layer.end(), layer);
        }
    }
    by_end.into_values().collect()
}
