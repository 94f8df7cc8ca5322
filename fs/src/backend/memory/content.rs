//! The bytes of the memory volume. A byte that is `None` lies in a hole.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use blobweave_client::{ErrorKind, Version};
use bytes::Bytes;

use super::{MemoryVolume, error, respond};
use crate::backend::{Attributes, BlobApi, Content, ContentApi, Response, WriterApi, downcast};

pub(super) type Sparse = Vec<Option<u8>>;

pub(super) fn flatten(data: &[Option<u8>]) -> Bytes {
    data.iter().map(|byte| byte.unwrap_or(0)).collect()
}

/// As much of a range as exists.
pub(super) fn part(data: &[Option<u8>], range: Range<u64>) -> &[Option<u8>] {
    &data[data.len().min(range.start as usize)..data.len().min(range.end as usize)]
}

pub(super) struct MemoryBlob {
    pub(super) attributes: Attributes,
    pub(super) version: Version,
    pub(super) data: Arc<Sparse>,
}

impl BlobApi for MemoryBlob {
    fn attributes(&self) -> &Attributes {
        &self.attributes
    }

    fn version(&self) -> Version {
        self.version
    }

    fn tail_extents(&self) -> usize {
        0
    }

    fn read(&self, offset: u64, length: u64) -> Response<'_, Bytes> {
        respond(Ok(flatten(part(&self.data, offset..offset + length))))
    }

    fn next_data(&self, offset: u64) -> Response<'_, Option<u64>> {
        respond(Ok((offset..self.size()).find(|at| self.data[*at as usize].is_some())))
    }

    fn next_hole(&self, offset: u64) -> Response<'_, u64> {
        respond(Ok((offset..self.size()).find(|at| self.data[*at as usize].is_none()).unwrap_or(self.size())))
    }
}

pub(super) struct MemoryContent {
    pub(super) data: Sparse,
    pub(super) swept: Arc<AtomicBool>,
}

impl MemoryContent {
    pub(super) fn of(content: &Content) -> &Self {
        downcast(&**content).unwrap()
    }

    pub(super) fn data(content: &Content) -> &Sparse {
        &Self::of(content).data
    }

    pub(super) fn is_swept(&self) -> bool {
        self.swept.load(Ordering::SeqCst)
    }
}

impl ContentApi for MemoryContent {
    fn length(&self) -> u64 {
        self.data.len() as u64
    }

    fn slice(&self, range: Range<u64>) -> Content {
        Arc::new(Self { data: part(&self.data, range).to_vec(), swept: self.swept.clone() })
    }

    fn read_all(&self) -> Response<'_, Bytes> {
        respond(if self.is_swept() { Err(error(ErrorKind::Corrupt)) } else { Ok(flatten(&self.data)) })
    }
}

pub(super) struct MemoryWriter {
    pub(super) volume: MemoryVolume,
    pub(super) data: Sparse,
}

impl WriterApi for MemoryWriter {
    fn write(&mut self, data: Bytes) -> Response<'_, ()> {
        let mut state = self.volume.state();
        if state.fails_uploads {
            return respond(Err(error(ErrorKind::NoSpace)));
        }
        state.uploaded_bytes += data.len();
        self.data.extend(data.into_iter().map(Some));
        respond(Ok(()))
    }

    fn skip(&mut self, length: u64) -> Response<'_, ()> {
        self.data.resize(self.data.len() + length as usize, None);
        respond(Ok(()))
    }

    fn finish(self: Box<Self>) -> Response<'static, Content> {
        respond(Ok(self.volume.new_content(self.data)))
    }
}
