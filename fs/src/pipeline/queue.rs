//! The changes that wait for their commit, in memory and in a log that outlives the worker.
//!
//! The log is items end to end, each after its length. Only what [`Key::Pipeline`] covers of it counts.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use blobweave_core::limits::PIPELINE_BYTES;
use bytes::Bytes;
use prost::Message;
use rustix::fs::OFlags;

use super::item::Item;
use crate::journal::{Journal, Key};

const LOG: &str = "pipeline.steps";
const MOST_ITEMS: usize = 1024;
/// The log starts anew only when the queue is empty.
const LOG_BYTES: u64 = 64 << 20;

pub(super) struct Queue {
    journal: Arc<Journal>,
    log: Option<File>,
    /// Each with where it ends in the log.
    items: VecDeque<(Item, u64)>,
    start: u64,
    /// The end of the items that are being committed together, or `start`.
    batch_end: u64,
    /// How many items have left it.
    pub(super) done: u64,
}

impl Queue {
    /// With what an earlier worker left.
    pub(super) fn new(journal: Arc<Journal>) -> io::Result<Self> {
        let [start, batch_end, end, ..] = journal.records.get(Key::Pipeline).unwrap_or_default();
        let mut queue = Self { journal, log: None, items: VecDeque::new(), start, batch_end, done: 0 };
        if batch_end == start {
            queue.journal.records.remove(Key::Batch);
        }
        let mut bytes = vec![0; end.saturating_sub(start).min(PIPELINE_BYTES) as usize];
        if !bytes.is_empty() {
            queue.log()?.ok_or(io::ErrorKind::NotFound)?.read_exact_at(&mut bytes, start)?;
        }
        let mut rest = Bytes::from(bytes);
        while !rest.is_empty() {
            let item = Item::decode_length_delimited(&mut rest).map_err(io::Error::other)?;
            queue.items.push_back((item, end - rest.len() as u64));
        }
        Ok(queue)
    }

    fn log(&mut self) -> io::Result<Option<&File>> {
        if let (None, Some(folder)) = (&self.log, &self.journal.folder) {
            folder.check_room()?;
            self.log = Some(folder.open(LOG, OFlags::CREATE)?);
        }
        Ok(self.log.as_ref())
    }

    fn end(&self) -> u64 {
        self.items.back().map_or(self.start, |(_, end)| *end)
    }

    pub(super) fn len(&self) -> u64 {
        self.items.len() as u64
    }

    pub(super) fn record(&self) {
        self.journal.records.put(Key::Pipeline, [self.start, self.batch_end, self.end()]);
    }

    /// Returns whether there was room for it.
    pub(super) fn push(&mut self, item: Item) -> bool {
        let (position, bytes) = (self.end(), item.encode_length_delimited_to_vec());
        let end = position + bytes.len() as u64;
        if self.items.len() >= MOST_ITEMS || end - self.start > PIPELINE_BYTES || end > LOG_BYTES {
            return false;
        }
        if let Err(error) = self.log().and_then(|log| log.map_or(Ok(()), |log| log.write_all_at(&bytes, position))) {
            tracing::debug!("a change is committed at once, because the journal cannot take it: {error}");
            return false;
        }
        self.items.push_back((item, end));
        self.record();
        true
    }

    /// What to commit next: up to `most` items, unless the last worker had begun with others.
    pub(super) fn batch(&mut self, most: usize) -> Vec<Item> {
        if self.batch_end == self.start {
            self.batch_end = self.items.iter().take(most).next_back().map_or(self.start, |(_, end)| *end);
            self.record();
        }
        self.items.iter().take_while(|(_, end)| *end <= self.batch_end).map(|(item, _)| item.clone()).collect()
    }

    /// The batch was refused, and its items stay.
    pub(super) fn keep_batch(&mut self) {
        self.batch_end = self.start;
        self.record();
        self.journal.records.remove(Key::Batch);
    }

    /// The items go before the id of their commit, or the next worker would commit them again.
    pub(super) fn drop_batch(&mut self) {
        while self.items.pop_front_if(|(_, end)| *end <= self.batch_end).is_some() {
            self.done += 1;
        }
        self.start = if self.items.is_empty() { 0 } else { self.batch_end };
        self.keep_batch();
    }

    /// Frees the log of an empty queue.
    pub(super) fn close(&mut self) {
        self.log = None;
        self.journal.folder.iter().for_each(|folder| folder.unlink(LOG));
        self.journal.records.remove(Key::Pipeline);
    }
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use blobweave_client::{InodeId, SetAttributes};
    use blobweave_proto::convert::timestamp;

    use super::*;
    use crate::journal::{Folder, Records};

    #[test]
    fn the_next_worker_finds_what_waits_and_the_batch_that_was_begun() {
        let root = tempfile::tempdir().unwrap();
        let folder = Some(Folder::create(root.path(), 1).unwrap());
        let journal = Arc::new(Journal { records: Records::create().unwrap(), folder, is_new: true });
        let write = |inode, length| {
            Item::change(InodeId(inode), (0, vec![7; length].into()), SetAttributes::default(), timestamp(1))
        };
        let mut queue = Queue::new(journal.clone()).unwrap();
        assert!((1..5).all(|inode| queue.push(write(inode, 300))));
        assert!(!queue.push(write(5, PIPELINE_BYTES as usize - 1000)));
        queue.batch(1);
        queue.drop_batch();
        queue.batch(2);
        journal.records.put(Key::Batch, [1]);

        let mut next = Queue::new(journal.clone()).unwrap();
        assert_eq!(next.batch(9), [write(2, 300), write(3, 300)]);
        assert!(journal.records.get(Key::Batch).is_some());
        next.drop_batch();
        assert_eq!((next.batch(9), journal.records.get(Key::Batch)), (vec![write(4, 300)], None));
        next.drop_batch();
        assert_eq!(Queue::new(journal).unwrap().len(), 0);
    }
}
