//! A database as a series of bounded parts, and back. Everything here blocks.

use blobweave_core::format::{self, DecodeError};
use blobweave_proto::Result;

use super::proto::{Row, SnapshotPart};
use crate::disk::Database;
use crate::rows::Rows;

/// A part has about this much, plus one row.
const PART_BYTES: usize = 1 << 20;
/// No key begins with this.
const END: &[u8] = &[0xff];

fn checksum(rows: &[Row]) -> u32 {
    format::checksum(&rows.iter().flat_map(|row| [&row.key[..], &row.value[..]]).collect::<Vec<_>>())
}

/// Where the next part begins.
pub struct Cursor(Vec<u8>);

impl Cursor {
    pub fn start() -> Self {
        Self(vec![0])
    }

    /// The part here, and where the next begins unless it is the last.
    pub fn read(self, source: &dyn Rows) -> Result<(SnapshotPart, Option<Self>)> {
        let (mut rows, mut bytes, mut next) = (Vec::new(), 0, None);
        for row in source.scan(&self.0, END) {
            let (key, value) = row?;
            if bytes >= PART_BYTES {
                next = Some(Self(key.to_vec()));
                break;
            }
            bytes += size_of::<Row>() + key.len() + value.len();
            rows.push(Row { key, value });
        }
        Ok((SnapshotPart { checksum: checksum(&rows), rows, last: next.is_none(), ..Default::default() }, next))
    }
}

pub fn write(database: &dyn Database, part: SnapshotPart) -> Result<()> {
    let storable = |row: &Row| (1..=u16::MAX.into()).contains(&row.key.len());
    if part.checksum != checksum(&part.rows) || !part.rows.iter().all(storable) {
        return Err(DecodeError::Corrupt("a snapshot was damaged on its way").into());
    }
    database.write(part.rows.into_iter().map(|row| (row.key, Some(row.value))).collect())
}

pub fn copy(source: &dyn Rows, database: &dyn Database) -> Result<()> {
    let mut cursor = Some(Cursor::start());
    while let Some(here) = cursor {
        let (part, next) = here.read(source)?;
        write(database, part)?;
        cursor = next;
    }
    Ok(())
}
