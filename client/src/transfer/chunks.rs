//! Reading a local file or a stream, piece by piece, without its holes.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use blobweave_rpc::runtime;
use rustix::fs::{Mode, OFlags, SeekFrom, seek};
use rustix::io::Errno;

use super::{cannot, on_disk};
use crate::{Error, ErrorKind, Piece, Result};

pub(super) const CHUNK_BYTES: u64 = 4 << 20;

/// The most bytes of a file that are not holes.
pub(super) fn allocated_bytes(metadata: &Metadata) -> u64 {
    metadata.len().min(metadata.blocks().saturating_mul(512))
}

/// The rest of a source. It ends where reading does, since files in `/proc` and those that change belie their size.
pub(super) struct Chunks {
    input: Input,
    name: String,
    position: u64,
}

enum Input {
    Stream(Box<dyn Read + Send>),
    File {
        file: File,
        size: u64,
        /// No hole begins before this offset.
        data_end: u64,
    },
}

impl Chunks {
    pub(super) fn of_stream(stream: Box<dyn Read + Send>, name: String) -> Self {
        Self { input: Input::Stream(stream), name, position: 0 }
    }

    /// Opens what was a regular file a moment ago.
    pub(super) async fn open(path: &Path, follow: bool) -> Result<Self> {
        let path = path.to_owned();
        on_disk(move || {
            // If a pipe has taken its place, opening must not wait for a writer.
            let mut flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
            flags.set(OFlags::NOFOLLOW, !follow);
            let file = File::from(rustix::fs::open(&path, flags, Mode::empty()).map_err(cannot("read", &path))?);
            let metadata = file.metadata().map_err(cannot("read", &path))?;
            if !metadata.is_file() {
                return Err(Error::new(ErrorKind::Invalid, format!("{path:?} is no longer a file: try again")));
            }
            let data_end = if allocated_bytes(&metadata) < metadata.len() { 0 } else { u64::MAX };
            let input = Input::File { file, size: metadata.len(), data_end };
            Ok(Self { input, name: format!("{path:?}"), position: 0 })
        })
        .await
    }

    /// The next piece, and what is left after it.
    pub(super) async fn next(mut self) -> Result<(Piece, Option<Self>)> {
        let is_file = matches!(self.input, Input::File { .. });
        let read = move || {
            let (piece, more) = self.read().map_err(|error| Error::io(format!("cannot read {}", self.name), error))?;
            self.position += piece.length();
            Ok((piece, more.then_some(self)))
        };
        if is_file { on_disk(read).await } else { runtime::blocking(read).await }
    }

    fn read(&mut self) -> io::Result<(Piece, bool)> {
        let position = self.position;
        let mut most = CHUNK_BYTES - position % CHUNK_BYTES;
        let (reader, expected): (&mut dyn Read, u64) = match &mut self.input {
            Input::Stream(stream) => (stream, most),
            Input::File { file, size, data_end } => {
                if position >= *data_end {
                    let start;
                    (start, *data_end) = seek_data(file, position, *size)?;
                    if start > position {
                        return Ok((Piece::Hole(start - position), true));
                    }
                }
                most = most.min(*data_end - position);
                (file, size.saturating_sub(position))
            }
        };
        let mut data = Vec::with_capacity(most.min(expected) as usize);
        let more = reader.take(most).read_to_end(&mut data)? as u64 == most;
        Ok((Piece::Data(data.into()), more))
    }
}

/// Moves to the first data at or after `position`, and gives its start and its end.
fn seek_data(file: &File, position: u64, size: u64) -> io::Result<(u64, u64)> {
    let (start, end) = match seek(file, SeekFrom::Data(position)) {
        Ok(start) => (start, seek(file, SeekFrom::Hole(start)).ok().filter(|end| *end > start).unwrap_or(u64::MAX)),
        Err(Errno::NXIO) => (size.max(position), u64::MAX),
        // This file system cannot tell, and has not moved.
        Err(_) => return Ok((position, u64::MAX)),
    };
    seek(file, SeekFrom::Start(start))?;
    Ok((start, end))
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
        let (mut position, mut read, mut marks) = (0, 0, Vec::new());
        let mut rest = Some(Chunks::open(file.path(), false).await.unwrap());
        while let Some(chunks) = rest {
            let piece;
            (piece, rest) = chunks.next().await.unwrap();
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
