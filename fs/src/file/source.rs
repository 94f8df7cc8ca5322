//! Where the bytes of a read come from. It is worked out under the file's lock, and read outside it.

use std::ops::Range;
use std::sync::Arc;

use blobweave_client::{Blob, Content, Result, Volume};
use bytes::Bytes;
use futures::future::try_join_all;

#[derive(Clone)]
pub(crate) enum Source {
    Zeros(u64),
    Memory(Bytes),
    Blob(Arc<Blob>, Range<u64>),
    Content(Content),
}

impl Source {
    pub(super) fn whole(blob: Blob) -> Self {
        match blob.size() {
            // An empty file need not hold its version.
            0 => Self::Zeros(0),
            size => Self::Blob(Arc::new(blob), 0..size),
        }
    }

    pub(super) fn slice(&self, range: Range<u64>) -> Self {
        match self {
            Self::Zeros(_) => Self::Zeros(range.end - range.start),
            Self::Memory(bytes) => Self::Memory(bytes.slice(range.start as usize..range.end as usize)),
            Self::Blob(blob, whole) => Self::Blob(blob.clone(), whole.start + range.start..whole.start + range.end),
            Self::Content(content) => Self::Content(content.slice(range)),
        }
    }

    async fn read(self) -> Result<Bytes> {
        match self {
            Self::Zeros(length) => Ok(vec![0; length as usize].into()),
            Self::Memory(bytes) => Ok(bytes),
            Self::Blob(blob, range) => blob.read(range.start, range.end - range.start).await,
            Self::Content(content) => content.read(0, content.length()).await,
        }
    }

    pub(crate) async fn read_all(sources: Vec<Self>) -> Result<Bytes> {
        Ok(joined(try_join_all(sources.into_iter().map(Self::read)).await?))
    }

    pub(super) async fn into_content(self, volume: &Volume) -> Result<Content> {
        match self {
            Self::Zeros(length) => {
                let mut writer = volume.writer(0);
                writer.skip(length).await?;
                writer.finish().await
            }
            Self::Memory(bytes) => volume.upload(0, bytes).await,
            Self::Blob(blob, range) => volume.copy(&blob, range.start, range.end - range.start).await,
            Self::Content(content) => Ok(content),
        }
    }
}

pub(super) fn joined(parts: Vec<Bytes>) -> Bytes {
    if let [only] = &parts[..] { only.clone() } else { parts.concat().into() }
}
