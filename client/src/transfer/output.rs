//! The output of a get: writing the pieces of a blob to a local file or a stream.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::PathBuf;

use blobweave_rpc::runtime;

use super::{cannot, file_io};
use crate::{Error, Piece, Result};

pub(super) enum Output {
    /// A new file, in which holes stay holes.
    File { file: File, path: PathBuf },
    /// A stream, which gets zeros for holes.
    Stream(Box<dyn Write + Send>),
}

impl Output {
    /// Writes on a blocking thread, which takes the output and hands it back.
    pub(super) async fn write(self, pieces: Vec<Piece>) -> Result<Self> {
        match self {
            Self::File { mut file, path } => {
                file_io(move || {
                    for piece in &pieces {
                        write_to_file(&mut file, piece).map_err(cannot("write", &path))?;
                    }
                    Ok(Self::File { file, path })
                })
                .await
            }
            Self::Stream(mut stream) => {
                runtime::blocking(move || {
                    for piece in &pieces {
                        write_to_stream(&mut stream, piece)
                            .map_err(|error| Error::io("cannot write the output", error))?;
                    }
                    Ok(Self::Stream(stream))
                })
                .await
            }
        }
    }
}

fn write_to_file(file: &mut File, piece: &Piece) -> io::Result<()> {
    match piece {
        Piece::Data(data) => file.write_all(data),
        Piece::Hole(length) => {
            let end = file.stream_position()?.saturating_add(*length);
            file.set_len(end)?;
            file.seek(SeekFrom::Start(end)).map(drop)
        }
    }
}

fn write_to_stream(stream: &mut impl Write, piece: &Piece) -> io::Result<()> {
    static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
    match piece {
        Piece::Data(data) => stream.write_all(data)?,
        Piece::Hole(length) => {
            for done in (0..*length).step_by(ZEROS.len()) {
                stream.write_all(&ZEROS[..(length - done).min(ZEROS.len() as u64) as usize])?;
            }
        }
    }
    stream.flush()
}
