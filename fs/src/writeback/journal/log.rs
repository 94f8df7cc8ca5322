//! The log of one file's pending changes. `N.steps` has an entry for each, and `N.data` the written bytes, end to end.
//!
//! The bytes are written before their entry, so an entry that exists is complete.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::{MemfdFlags, OFlags, memfd_create};
use zerocopy::{FromZeros, IntoBytes};

use super::entry::StoredEntry;
use super::space::Charge;
use super::{JournalDir, LogEntry, RECORD_BYTES};
use crate::base::{InodeNumber, Reservation};

/// The disk's free space is checked whenever a log has grown by this much.
const SPACE_CHECK_BYTES: u64 = 1 << 20;

pub(crate) struct FileLog {
    entries: File,
    pub(crate) data: Arc<File>,
    entries_bytes: u64,
    data_bytes: u64,
    /// How much old data the last restart left in the file.
    stale_bytes: u64,
    /// Set if the log's files are in memory.
    memory: Option<Reservation>,
    /// Set if they are on the disk.
    charge: Option<Charge>,
    /// No commit shortens the log of an orphan, so the limits that ask for one do not hold for it.
    pub(crate) is_of_orphan: bool,
}

/// An entry that an earlier worker left.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Replayed {
    pub(crate) entry: LogEntry,
    /// Where the entry's bytes are in [`FileLog::data`].
    pub(crate) position: u64,
}

fn file_names(number: InodeNumber) -> [String; 2] {
    ["steps", "data"].map(|part| format!("{}.{part}", number.0))
}

impl FileLog {
    pub(crate) fn create(dir: &JournalDir, number: InodeNumber) -> io::Result<Self> {
        dir.check_free_space()?;
        Self::open(dir, number, OFlags::CREATE | OFlags::TRUNC)
    }

    /// The log that an earlier worker left, if it left one. Read it with [`Self::replay_next`] before adding to it.
    pub(crate) fn find(dir: &JournalDir, number: InodeNumber) -> io::Result<Option<Self>> {
        match Self::open(dir, number, OFlags::empty()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some),
        }
    }

    fn open(dir: &JournalDir, number: InodeNumber, flags: OFlags) -> io::Result<Self> {
        let [entries, data] = file_names(number).map(|name| dir.open(&name, flags));
        Ok(Self { charge: Some(dir.space.charge()), ..Self::at_start(entries?, Arc::new(data?), None) })
    }

    /// The log of a mount that has no directory. It is full when `memory` cannot grow.
    pub(crate) fn in_memory(memory: Reservation) -> io::Result<Self> {
        let create = || memfd_create("blobweave-log", MemfdFlags::CLOEXEC).map(File::from);
        Ok(Self::at_start(create()?, Arc::new(create()?), Some(memory)))
    }

    /// A second handle, with which [`Self::replay_next`] reads the log from its start.
    pub(crate) fn reread(&self) -> io::Result<Self> {
        Ok(Self::at_start(self.entries.try_clone()?, self.data.clone(), None))
    }

    fn at_start(entries: File, data: Arc<File>, memory: Option<Reservation>) -> Self {
        Self {
            entries,
            data,
            entries_bytes: 0,
            data_bytes: 0,
            stale_bytes: 0,
            memory,
            charge: None,
            is_of_orphan: false,
        }
    }

    pub(crate) fn remove(dir: &JournalDir, number: InodeNumber) {
        for name in file_names(number) {
            dir.unlink(&name);
        }
    }

    /// Empties the log. The data file keeps the length that was in use, because overwriting pages in the kernel's cache
    /// is cheaper than allocating new ones.
    pub(crate) fn restart(&mut self) -> io::Result<()> {
        self.entries.set_len(0)?;
        if self.data_bytes < self.stale_bytes {
            self.data.set_len(self.data_bytes)?;
        }
        self.stale_bytes = self.data_bytes;
        self.entries_bytes = 0;
        self.data_bytes = 0;
        self.update_charge();
        Ok(())
    }

    fn update_charge(&mut self) {
        if let Some(charge) = &mut self.charge {
            charge.set(self.entries_bytes + self.data_bytes.max(self.stale_bytes));
        }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.entries_bytes + self.data_bytes
    }

    /// Returns the position of `data` in [`Self::data`]. After an error the log is as it was.
    pub(crate) fn push(&mut self, dir: Option<&JournalDir>, entry: &LogEntry, data: &[u8]) -> io::Result<u64> {
        let (before, added) = (self.bytes(), (data.len() + RECORD_BYTES) as u64);
        if let Some(dir) = dir.filter(|_| before % SPACE_CHECK_BYTES + added >= SPACE_CHECK_BYTES) {
            dir.check_log_may_grow(if self.is_of_orphan { 0 } else { before + added })?;
        }
        if self.memory.as_mut().is_some_and(|memory| !memory.try_resize((before + added) as usize)) {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        self.data.write_all_at(data, self.data_bytes)?;
        self.entries.write_all_at(entry.encode().as_bytes(), self.entries_bytes)?;
        Ok(self.advance(data.len() as u64))
    }

    /// `None` at the end of the log.
    pub(crate) fn replay_next(&mut self) -> io::Result<Option<Replayed>> {
        let mut stored = StoredEntry::new_zeroed();
        match self.entries.read_exact_at(stored.as_mut_bytes(), self.entries_bytes) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
            read => read?,
        }
        let entry = LogEntry::decode(&stored).ok_or(io::ErrorKind::InvalidData)?;
        let length = if let LogEntry::Write { length, .. } = entry { length } else { 0 };
        if length > self.data.metadata()?.len().saturating_sub(self.data_bytes) {
            return Err(io::ErrorKind::InvalidData.into());
        }
        Ok(Some(Replayed { entry, position: self.advance(length) }))
    }

    /// Moves past one entry, and returns the position of its data.
    fn advance(&mut self, data_bytes: u64) -> u64 {
        let position = self.data_bytes;
        self.entries_bytes += RECORD_BYTES as u64;
        self.data_bytes += data_bytes;
        self.update_charge();
        position
    }
}

#[cfg(test)]
mod tests {
    use blobweave_proto::convert::timestamp;

    use super::*;
    use crate::base::{CallId, MountId};
    use crate::writeback::journal::{JournalLimits, JournalSpace};

    #[test]
    fn a_log_stops_at_the_journals_size_unless_it_is_an_orphans() {
        let root = tempfile::tempdir().unwrap();
        let space = JournalSpace::new(JournalLimits { max_bytes: Some(6 << 20), free_percent: 0 });
        let dir = JournalDir::create(root.path(), MountId(1), space).unwrap();
        let data = vec![0; 1 << 20];
        let write = LogEntry::Write { offset: None, length: 1 << 20, call: CallId(1), time: timestamp(0) };
        for (is_of_orphan, mebibytes) in [(false, 6), (true, 10), (false, 6)] {
            let mut log = FileLog { is_of_orphan, ..FileLog::create(&dir, InodeNumber(2)).unwrap() };
            assert_eq!((0..10).take_while(|_| log.push(Some(&dir), &write, &data).is_ok()).count(), mebibytes);
        }
    }

    #[test]
    fn a_restarted_log_replays_only_new_entries_and_keeps_only_the_space_that_it_used() {
        let root = tempfile::tempdir().unwrap();
        let dir = JournalDir::create(root.path(), MountId(1), Default::default()).unwrap();
        let number = InodeNumber(2);
        let write = |length| LogEntry::Write { offset: None, length, call: CallId(length), time: timestamp(0) };
        let mut log = FileLog::create(&dir, number).unwrap();
        log.push(Some(&dir), &write(5), b"first").unwrap();
        log.push(Some(&dir), &write(6), b"second").unwrap();
        log.restart().unwrap();
        log.push(Some(&dir), &write(3), b"new").unwrap();
        assert_eq!(std::fs::read(root.path().join("blobweave-journal-0000000000000001/2.steps")).unwrap().len(), 64);

        let mut found = FileLog::find(&dir, number).unwrap().unwrap();
        assert_eq!(found.replay_next().unwrap(), Some(Replayed { entry: write(3), position: 0 }));
        assert_eq!(found.replay_next().unwrap(), None);
        log.restart().unwrap();
        assert_eq!(log.data.metadata().unwrap().len(), 3);
        assert!(!dir.remove().unwrap());
    }
}
