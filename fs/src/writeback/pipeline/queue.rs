//! The pipeline's changes that wait for their commit, in memory and in a log that outlives the worker.
//!
//! The log is items end to end, each after its length. Only the part that the [`PipelineRecord`] covers counts.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use blobweave_core::limits::{DELEGATED_BYTES, DELEGATED_FILES};
use bytes::Bytes;
use prost::Message;
use rustix::fs::OFlags;

use super::item::Item;
use crate::writeback::journal::{Journal, Key, PipelineRecord};

const LOG_NAME: &str = "pipeline.steps";
/// The log starts over only when the queue is empty, so it needs a bound of its own.
const MAX_LOG_BYTES: u64 = 64 << 20;

pub(super) struct Queue {
    journal: Arc<Journal>,
    log: Option<File>,
    items: VecDeque<Queued>,
    /// Where the first item begins in the log.
    start: u64,
    /// The end of the items that are being committed together, or `start`.
    batch_end: u64,
    /// How many items have ever left the queue.
    pub(super) completed: u64,
}

struct Queued {
    item: Item,
    /// Where the item ends in the log.
    end: u64,
}

impl Queue {
    /// Begins with what an earlier worker left.
    pub(super) fn load(journal: Arc<Journal>) -> io::Result<Self> {
        let record = journal.records.pipeline().unwrap_or_default();
        let start = record.start.get();
        let batch_end = record.batch_end.get();
        let end = record.end.get();
        let mut queue = Self { journal, log: None, items: VecDeque::new(), start, batch_end, completed: 0 };
        // The worker may have died between dropping a batch and removing its commit id.
        if batch_end == start {
            queue.journal.records.remove(Key::BatchCommit);
        }

        let mut bytes = vec![0; end.saturating_sub(start).min(DELEGATED_BYTES) as usize];
        if !bytes.is_empty() {
            queue.log()?.ok_or(io::ErrorKind::NotFound)?.read_exact_at(&mut bytes, start)?;
        }
        let mut rest = Bytes::from(bytes);
        while !rest.is_empty() {
            let item = Item::decode_length_delimited(&mut rest).map_err(io::Error::other)?;
            queue.items.push_back(Queued { item, end: end - rest.len() as u64 });
        }
        Ok(queue)
    }

    /// Opens the log on first use. `None` if the mount keeps no logs.
    fn log(&mut self) -> io::Result<Option<&File>> {
        if let (None, Some(dir)) = (&self.log, &self.journal.dir) {
            dir.check_free_space()?;
            self.log = Some(dir.open(LOG_NAME, OFlags::CREATE)?);
        }
        Ok(self.log.as_ref())
    }

    fn end(&self) -> u64 {
        self.items.back().map_or(self.start, |queued| queued.end)
    }

    pub(super) fn len(&self) -> u64 {
        self.items.len() as u64
    }

    pub(super) fn save(&self) {
        let record =
            PipelineRecord { start: self.start.into(), batch_end: self.batch_end.into(), end: self.end().into() };
        self.journal.records.set_pipeline(record);
    }

    /// Returns false if the queue is full, or the disk refuses the item.
    pub(super) fn try_push(&mut self, item: Item) -> bool {
        let position = self.end();
        let bytes = item.encode_length_delimited_to_vec();
        let end = position + bytes.len() as u64;
        if self.items.len() >= DELEGATED_FILES || end - self.start > DELEGATED_BYTES || end > MAX_LOG_BYTES {
            return false;
        }
        if let Err(error) = self.log().and_then(|log| log.map_or(Ok(()), |log| log.write_all_at(&bytes, position))) {
            tracing::debug!("a change is committed at once, because the journal cannot take it: {error}");
            return false;
        }
        self.items.push_back(Queued { item, end });
        self.save();
        true
    }

    /// What to commit next: up to `max_items`, unless the last worker had begun a batch. That one must be repeated.
    pub(super) fn begin_batch(&mut self, max_items: usize) -> Vec<Item> {
        if self.batch_end == self.start {
            self.batch_end = self.items.iter().take(max_items).next_back().map_or(self.start, |queued| queued.end);
            self.save();
        }
        self.items.iter().take_while(|queued| queued.end <= self.batch_end).map(|queued| queued.item.clone()).collect()
    }

    /// Ends a batch that was refused. Its items stay in the queue.
    pub(super) fn cancel_batch(&mut self) {
        self.batch_end = self.start;
        self.save();
        self.journal.records.remove(Key::BatchCommit);
    }

    /// Removes the batch's items, and only then the id of their commit, or the next worker would commit them again.
    pub(super) fn complete_batch(&mut self) {
        while self.items.pop_front_if(|queued| queued.end <= self.batch_end).is_some() {
            self.completed += 1;
        }
        self.start = if self.items.is_empty() { 0 } else { self.batch_end };
        self.cancel_batch();
    }

    /// Removes the log of an empty queue.
    pub(super) fn close(&mut self) {
        self.log = None;
        if let Some(dir) = &self.journal.dir {
            dir.unlink(LOG_NAME);
        }
        self.journal.records.remove(Key::Pipeline);
    }
}

#[cfg(test)]
mod tests {
    use blobweave_client::internal::RequestId;
    use blobweave_client::{InodeId, SetAttributes};
    use blobweave_proto::convert::timestamp;

    use super::*;
    use crate::base::MountId;
    use crate::writeback::journal::{CommitId, JournalDir, Records};
    use crate::writeback::pipeline::SmallChange;

    #[test]
    fn the_next_worker_finds_what_waits_and_the_batch_that_was_begun() {
        let root = tempfile::tempdir().unwrap();
        let dir = Some(JournalDir::create(root.path(), MountId(1), Default::default()).unwrap());
        let journal = Arc::new(Journal { records: Records::create().unwrap(), dir, is_new: true });
        let write = |inode, length| {
            let change = SmallChange { offset: 0, data: &vec![7; length], set: SetAttributes::default() };
            Item::change(InodeId(inode), change, timestamp(1))
        };
        let mut queue = Queue::load(journal.clone()).unwrap();
        assert!((1..5).all(|inode| queue.try_push(write(inode, 300))));
        assert!(!queue.try_push(write(5, DELEGATED_BYTES as usize - 1000)));
        queue.begin_batch(1);
        queue.complete_batch();
        queue.begin_batch(2);
        journal
            .records
            .set_commit_id(Key::BatchCommit, CommitId { id: RequestId { random: 1, since: 0 }, lease: None });

        let mut next = Queue::load(journal.clone()).unwrap();
        assert_eq!(next.begin_batch(9), [write(2, 300), write(3, 300)]);
        assert!(journal.records.contains(Key::BatchCommit));
        next.complete_batch();
        assert_eq!(next.begin_batch(9), [write(4, 300)]);
        assert!(!journal.records.contains(Key::BatchCommit));
        next.complete_batch();
        assert_eq!(Queue::load(journal).unwrap().len(), 0);
    }
}
