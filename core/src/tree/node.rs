//! A node or list, and its stored form.

use super::NODE_EXTENTS;
use crate::extent::{self, Extent, Source};
use crate::format::{self, DecodeError, Reader};
use crate::id::{GroupId, TicketId, ValueName, ValueRef};

/// Sorted extents that do not overlap. Gaps are holes.
///
/// Stored as the format version, then for each extent its start, length and kind, and the fields of its [`Source`] in
/// order, all little-endian. That is in turn stored as a page, which gives it a checksum.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Node {
    pub extents: Vec<Extent>,
}

const PAGE: u8 = 1;
const LIST: u8 = 2;
const NODE: u8 = 3;

impl Node {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = vec![format::NODE.version];
        for extent in &self.extents {
            let mut put = |kind: u8, group: GroupId, fields: &[&[u8]]| {
                out.extend(extent.start.to_le_bytes());
                out.extend(extent.length.to_le_bytes());
                out.push(kind);
                out.extend(group.0.to_le_bytes());
                fields.iter().for_each(|field| out.extend_from_slice(field));
            };
            match extent.source {
                Source::Hole => {}
                Source::Page { value, offset } => put(PAGE, value.group, &[&value.name.0, &offset.to_le_bytes()]),
                Source::List { value, offset, data_bytes } => {
                    put(LIST, value.group, &[&value.name.0, &offset.to_le_bytes(), &data_bytes.to_le_bytes()]);
                }
                Source::Node { group, ticket, level, data_bytes } => {
                    put(NODE, group, &[&ticket.0, &[level], &data_bytes.to_le_bytes()]);
                }
            }
        }
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader(bytes);
        reader.format(format::NODE)?;
        let mut extents: Vec<Extent> = Vec::new();
        while !reader.0.is_empty() {
            let extent = read_extent(&mut reader)?;
            if extents.len() == NODE_EXTENTS || extents.last().is_some_and(|last| last.end() > extent.start) {
                return Err(DecodeError::Corrupt("a node's extents overlap or are too many"));
            }
            extents.push(extent);
        }
        Ok(Self { extents })
    }

    /// What `parent`, an extent that points at this node, stands for.
    pub fn expand(&self, parent: &Extent) -> Result<Vec<Extent>, DecodeError> {
        let (offset, levels_below) = match parent.source {
            Source::List { offset, .. } => (offset, 0),
            Source::Node { level, .. } => (parent.start, level),
            Source::Hole | Source::Page { .. } => return Ok(vec![*parent]),
        };
        extent::within(&self.extents, offset..offset + parent.length)
            .map(|child| match child.source {
                Source::Node { level, .. } if level >= levels_below => {
                    Err(DecodeError::Corrupt("a node points at one that is not below it"))
                }
                _ => Ok(Extent { start: child.start - offset + parent.start, ..child }),
            })
            .collect()
    }
}

fn read_extent(reader: &mut Reader<'_>) -> Result<Extent, DecodeError> {
    let (start, length, kind, group) = (reader.u64()?, reader.u64()?, reader.u8()?, GroupId(reader.u32()?));
    let source = match kind {
        PAGE => Source::Page { value: ValueRef { group, name: ValueName(reader.array()?) }, offset: reader.u64()? },
        LIST => Source::List {
            value: ValueRef { group, name: ValueName(reader.array()?) },
            offset: reader.u64()?,
            data_bytes: reader.u64()?,
        },
        NODE => {
            Source::Node { group, ticket: TicketId(reader.array()?), level: reader.u8()?, data_bytes: reader.u64()? }
        }
        _ => return Err(DecodeError::Corrupt("an extent is of an unknown kind")),
    };
    Extent { start, length, source }.checked()
}
