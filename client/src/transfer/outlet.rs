//! Writing pieces to a local file or a stream.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::PathBuf;

use blobweave_rpc::runtime;

use super::{cannot, on_disk};
use crate::{Error, Piece, Result};

pub(super) enum Outlet {
    /// A new one, in which holes stay holes.
    File(File, PathBuf),
    Stream(Box<dyn Write + Send>),
}

impl Outlet {
    pub(super) async fn write(self, pieces: Vec<Piece>) -> Result<Self> {
        match self {
            Self::File(mut file, path) => {
                on_disk(move || {
                    pieces.iter().try_for_each(|piece| to_file(&mut file, piece)).map_err(cannot("write", &path))?;
                    Ok(Self::File(file, path))
                })
                .await
            }
            Self::Stream(mut stream) => {
                runtime::blocking(move || {
                    let written = pieces.iter().try_for_each(|piece| to_stream(&mut stream, piece));
                    written.map_err(|error| Error::io("cannot write the output", error))?;
                    Ok(Self::Stream(stream))
                })
                .await
            }
        }
    }
}

fn to_file(file: &mut File, piece: &Piece) -> io::Result<()> {
    match piece {
        Piece::Data(data) => file.write_all(data),
        Piece::Hole(length) => {
            let end = file.stream_position()?.saturating_add(*length);
            file.set_len(end)?;
            file.seek(SeekFrom::Start(end)).map(drop)
        }
    }
}

fn to_stream(stream: &mut impl Write, piece: &Piece) -> io::Result<()> {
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
