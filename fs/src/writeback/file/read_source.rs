//! Where the bytes of a read come from. The sources are worked out under the file's lock, and read outside it.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use blobweave_client::{Error, Result};
use blobweave_rpc::runtime;
use bytes::Bytes;
use futures::future::try_join_all;

use crate::backend::{Blob, Content, Volume};

#[derive(Clone)]
pub(crate) enum ReadSource {
    Zeros(u64),
    Memory(Bytes),
    Blob(Blob, Range<u64>),
    Content(Content),
    /// A range of a log's data file.
    Log(Arc<File>, Range<u64>),
}

/// What `lseek` looks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SeekTo {
    Data,
    Hole,
}

impl ReadSource {
    pub(super) fn whole(blob: Blob) -> Self {
        match blob.size() {
            // An empty file need not keep its version from garbage collection.
            0 => Self::Zeros(0),
            size => Self::Blob(blob, 0..size),
        }
    }

    pub(super) fn slice(&self, range: Range<u64>) -> Self {
        match self {
            Self::Zeros(_) => Self::Zeros(range.end - range.start),
            Self::Memory(bytes) => Self::Memory(bytes.slice(range.start as usize..range.end as usize)),
            Self::Blob(blob, whole) => Self::Blob(blob.clone(), whole.start + range.start..whole.start + range.end),
            Self::Content(content) => Self::Content(content.slice(range)),
            Self::Log(data, whole) => Self::Log(data.clone(), whole.start + range.start..whole.start + range.end),
        }
    }

    pub(crate) fn length(&self) -> u64 {
        match self {
            Self::Zeros(length) => *length,
            Self::Memory(bytes) => bytes.len() as u64,
            Self::Blob(_, range) | Self::Log(_, range) => range.end - range.start,
            Self::Content(content) => content.length(),
        }
    }

    /// How far into this source the first hole is, or the first data. Pending writes count as data.
    pub(crate) async fn seek(&self, to: SeekTo) -> Result<Option<u64>> {
        let Self::Blob(blob, range) = self else {
            let is = if matches!(self, Self::Zeros(_)) { SeekTo::Hole } else { SeekTo::Data };
            return Ok((is == to).then_some(0));
        };
        let found = match to {
            SeekTo::Hole => Some(blob.next_hole(range.start).await?),
            SeekTo::Data => blob.next_data(range.start).await?,
        };
        Ok(found.filter(|found| range.contains(found)).map(|found| found - range.start))
    }

    pub(super) async fn read(self) -> Result<Bytes> {
        match self {
            Self::Zeros(length) => Ok(vec![0; length as usize].into()),
            Self::Memory(bytes) => Ok(bytes),
            Self::Blob(blob, range) => blob.read(range.start, range.end - range.start).await,
            Self::Content(content) => content.read_all().await,
            Self::Log(data, range) => {
                let read = move || {
                    let mut bytes = vec![0; (range.end - range.start) as usize];
                    let read = data.read_exact_at(&mut bytes, range.start);
                    read.map(|()| bytes.into()).map_err(|error| Error::io("cannot read from a mount's journal", error))
                };
                runtime::blocking(read).await
            }
        }
    }

    pub(crate) async fn read_all(sources: Vec<Self>) -> Result<Bytes> {
        Ok(concat(try_join_all(sources.into_iter().map(Self::read)).await?))
    }

    pub(super) async fn into_content(self, volume: &Volume) -> Result<Content> {
        match self {
            Self::Zeros(length) => {
                let mut writer = volume.writer(0);
                writer.skip(length).await?;
                writer.finish().await
            }
            Self::Memory(_) | Self::Log(..) => volume.upload(0, self.read().await?).await,
            Self::Blob(blob, range) => volume.copy(&blob, range).await,
            Self::Content(content) => Ok(content),
        }
    }
}

/// Copies nothing if there is only one part.
pub(crate) fn concat(parts: Vec<Bytes>) -> Bytes {
    if let [only] = &parts[..] { only.clone() } else { parts.concat().into() }
}
