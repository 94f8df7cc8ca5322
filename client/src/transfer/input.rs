//! The input of a put: reading a local file or a stream piece by piece, and skipping a sparse file's holes.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use blobweave_rpc::runtime;
use rustix::fs::{Mode, OFlags, SeekFrom, seek};
use rustix::io::Errno;

use super::{cannot, file_io};
use crate::{Error, ErrorKind, Piece, Result};

/// The longest piece of data. Pieces end at multiples of this size, so that they line up with pages.
pub(super) const PIECE_BYTES: u64 = 4 << 20;
/// The unit of `st_blocks`.
const STAT_BLOCK_BYTES: u64 = 512;

/// An upper bound on the bytes of a file that are not holes.
pub(super) fn allocated_bytes(metadata: &Metadata) -> u64 {
    metadata.len().min(metadata.blocks().saturating_mul(STAT_BLOCK_BYTES))
}

/// What opening a symlink does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Symlinks {
    Follow,
    Refuse,
}

/// A source that is read to its end. A file's size is only a hint: it is wrong in `/proc`, and for a file that changes.
pub(super) struct Input {
    /// `None` at the end, and while a blocking thread is reading.
    cursor: Option<Cursor>,
}

struct Cursor {
    handle: Handle,
    /// What error messages call the source.
    name: String,
    position: u64,
    is_at_end: bool,
}

enum Handle {
    Stream(Box<dyn Read + Send>),
    File {
        file: File,
        size: u64,
        /// No hole begins before this offset.
        data_end: u64,
    },
}

impl Input {
    fn new(handle: Handle, name: String) -> Self {
        Self { cursor: Some(Cursor { handle, name, position: 0, is_at_end: false }) }
    }

    pub(super) fn from_stream(stream: Box<dyn Read + Send>, name: String) -> Self {
        Self::new(Handle::Stream(stream), name)
    }

    /// Opens a path that the caller has just seen to be a regular file.
    pub(super) async fn open(path: &Path, symlinks: Symlinks) -> Result<Self> {
        let path = path.to_owned();
        file_io(move || {
            // If a pipe has taken the file's place, opening must not wait for a writer.
            let mut flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
            flags.set(OFlags::NOFOLLOW, symlinks == Symlinks::Refuse);
            let file = File::from(rustix::fs::open(&path, flags, Mode::empty()).map_err(cannot("read", &path))?);
            let metadata = file.metadata().map_err(cannot("read", &path))?;
            if !metadata.is_file() {
                return Err(Error::new(ErrorKind::Invalid, format!("{path:?} is no longer a file: try again")));
            }
            let is_sparse = allocated_bytes(&metadata) < metadata.len();
            let data_end = if is_sparse { 0 } else { u64::MAX };
            Ok(Self::new(Handle::File { file, size: metadata.len(), data_end }, format!("{path:?}")))
        })
        .await
    }

    /// The next piece, or `None` after the last. The last piece may be empty.
    pub(super) async fn next(&mut self) -> Result<Option<Piece>> {
        let Some(mut cursor) = self.cursor.take() else { return Ok(None) };
        let is_file = matches!(cursor.handle, Handle::File { .. });
        let read = move || {
            let piece = cursor.read().map_err(|error| Error::io(format!("cannot read {}", cursor.name), error))?;
            cursor.position += piece.length();
            // A finished source is closed here, on the blocking thread.
            Ok((piece, if cursor.is_at_end { None } else { Some(cursor) }))
        };
        let (piece, cursor) = if is_file { file_io(read).await? } else { runtime::blocking(read).await? };
        self.cursor = cursor;
        Ok(Some(piece))
    }
}

impl Cursor {
    fn read(&mut self) -> io::Result<Piece> {
        let position = self.position;
        let mut limit = PIECE_BYTES - position % PIECE_BYTES;
        let (reader, expected_bytes): (&mut dyn Read, u64) = match &mut self.handle {
            Handle::Stream(stream) => (stream, limit),
            Handle::File { file, size, data_end } => {
                if position >= *data_end {
                    let data = seek_data(file, position, *size)?;
                    *data_end = data.end;
                    if data.start > position {
                        return Ok(Piece::Hole(data.start - position));
                    }
                }
                limit = limit.min(*data_end - position);
                (file, size.saturating_sub(position))
            }
        };

        let mut data = Vec::with_capacity(limit.min(expected_bytes) as usize);
        self.is_at_end = (reader.take(limit).read_to_end(&mut data)? as u64) < limit;
        Ok(Piece::Data(data.into()))
    }
}

/// Seeks to the first data at or after `position`, and returns its range. The end is `u64::MAX` if no hole is known.
fn seek_data(file: &File, position: u64, size: u64) -> io::Result<Range<u64>> {
    let data = match seek(file, SeekFrom::Data(position)) {
        Ok(start) => start..seek(file, SeekFrom::Hole(start)).ok().filter(|end| *end > start).unwrap_or(u64::MAX),
        // The rest of the file is a hole.
        Err(Errno::NXIO) => size.max(position)..u64::MAX,
        // This file system cannot find holes, and has left the file's offset as it was.
        Err(_) => return Ok(position..u64::MAX),
    };
    seek(file, SeekFrom::Start(data.start))?;
    Ok(data)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[tokio::test]
    async fn holes_are_skipped_and_data_keeps_its_place() {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(3 << 30).unwrap();
        file.as_file().write_all_at(b"x", 1 << 30).unwrap();

        let mut position = 0;
        let mut read = 0;
        let mut marks = Vec::new();
        let mut input = Input::open(file.path(), Symlinks::Refuse).await.unwrap();
        while let Some(piece) = input.next().await.unwrap() {
            if let Piece::Data(data) = &piece {
                read += data.len();
                marks.extend(data.iter().position(|byte| *byte == b'x').map(|at| position + at as u64));
            }
            position += piece.length();
        }
        assert_eq!((position, marks), (3 << 30, vec![1 << 30]));
        assert!(read <= 2 << 20, "{read} bytes were read");
    }
}
