//! Keeps a mount's unanswered requests for the next worker, where the kernel cannot resend them: before Linux 6.9.
//!
//! While the keeper holds the connection, the kernel goes on waiting for the replies to all that a dead worker had read.
//! The next worker can give them if it has the requests. So each request is read straight into a memory file that the
//! keeper holds too, and one that has to wait is copied to a *slot* before the next is read. Nothing marks a request as
//! answered, since a worker can die between its reply and the mark. The next worker asks the kernel instead.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, MemfdFlags, OFlags, fallocate, memfd_create};

use super::abi::{self, op};
use super::device::REQUEST_BYTES;
use crate::base::SharedBuffer;
use crate::base::fixed::read_prefix;
use crate::writeback::journal::JournalDir;

/// The file in the journal's directory that has the slots on the disk.
const FILE_NAME: &str = "requests";
/// The first slot of the memory file is the buffer that requests are read into.
const BUFFER: Slot = Slot { is_on_disk: false, index: 0 };
/// The files are sparse. A slot whose request is longer than this gives its pages back when it is freed.
const SMALL_BYTES: usize = 4096;
/// This many slots in memory keep their pages even so, since overwriting them is cheaper than allocating new ones.
const RETAINED_SLOTS: u64 = 4;
/// With this many bytes of requests in memory, further large ones go to the disk.
const MEMORY_BYTES: usize = 16 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Slot {
    is_on_disk: bool,
    index: u64,
}

impl Slot {
    fn position(self) -> u64 {
        self.index * REQUEST_BYTES as u64
    }
}

/// A request in a slot.
#[derive(Debug, Clone, Copy)]
pub(super) struct Logged {
    pub(super) unique: u64,
    slot: Slot,
    length: usize,
}

/// Which slots of one file can be used. The lowest is taken first, so that few are ever touched.
#[derive(Default)]
struct FreeSlots {
    below_end: BTreeSet<u64>,
    end: u64,
}

#[derive(Default)]
struct Usage {
    /// In memory, and on the disk.
    free: [FreeSlots; 2],
    bytes_in_memory: usize,
}

pub(crate) struct RequestLog {
    memory: File,
    disk: Option<File>,
    usage: Mutex<Usage>,
}

impl RequestLog {
    pub(crate) fn create(dir: Option<&JournalDir>) -> io::Result<Arc<Self>> {
        let memory = File::from(memfd_create("blobweave-requests", MemfdFlags::CLOEXEC)?);
        memory.set_len(REQUEST_BYTES as u64)?;
        Self::open(memory, dir)
    }

    /// Opens the log that an earlier worker left. Call [`Self::recover`] before anything is added.
    pub(crate) fn open(memory: File, dir: Option<&JournalDir>) -> io::Result<Arc<Self>> {
        let disk = dir.map(|dir| dir.open(FILE_NAME, OFlags::CREATE)).transpose()?;
        Ok(Arc::new(Self { memory, disk, usage: Mutex::default() }))
    }

    /// What the keeper must hold.
    pub(crate) fn memory_file(&self) -> &File {
        &self.memory
    }

    pub(super) fn buffer(&self) -> io::Result<SharedBuffer> {
        SharedBuffer::map(&self.memory, REQUEST_BYTES)
    }

    fn file(&self, slot: Slot) -> &File {
        self.disk.as_ref().filter(|_| slot.is_on_disk).unwrap_or(&self.memory)
    }

    /// Gives the requests for whose `unique` id `is_awaited` is true, oldest first, and frees every other slot.
    pub(super) fn recover(&self, is_awaited: impl Fn(u64) -> bool) -> io::Result<Vec<Logged>> {
        let mut awaited = BTreeMap::new();
        let mut usage = Usage::default();
        let files = [(false, Some(&self.memory)), (true, self.disk.as_ref())];
        for (is_on_disk, file) in files.into_iter().filter_map(|(is_on_disk, file)| Some((is_on_disk, file?))) {
            let free = &mut usage.free[usize::from(is_on_disk)];
            free.end = file.metadata()?.len().div_ceil(REQUEST_BYTES as u64);
            for slot in (0..free.end).map(|index| Slot { is_on_disk, index }) {
                let header = self.read_header(slot)?;
                let length = header.len as usize;
                let is_request =
                    (size_of_val(&header)..=REQUEST_BYTES).contains(&length) && header.opcode != op::INTERRUPT;
                // The buffer comes first. A slot with the same request may have been written only in part.
                if is_request && !awaited.contains_key(&header.unique) && is_awaited(header.unique) {
                    awaited.insert(header.unique, Logged { unique: header.unique, slot, length });
                    usage.bytes_in_memory += if is_on_disk || slot == BUFFER { 0 } else { length };
                } else if slot != BUFFER {
                    self.erase(slot)?;
                    free.below_end.insert(slot.index);
                }
            }
        }
        *self.usage.lock() = usage;

        for logged in awaited.values_mut().filter(|logged| logged.slot == BUFFER) {
            *logged = self.add(&self.read(*logged)?)?;
        }
        Ok(awaited.into_values().collect())
    }

    fn read_header(&self, slot: Slot) -> io::Result<abi::InHeader> {
        let mut bytes = [0; size_of::<abi::InHeader>()];
        self.file(slot).read_at(&mut bytes, slot.position())?;
        Ok(read_prefix(&bytes))
    }

    pub(super) fn read(&self, Logged { slot, length, .. }: Logged) -> io::Result<Vec<u8>> {
        let mut message = vec![0; length];
        self.file(slot).read_exact_at(&mut message, slot.position()).map(|()| message)
    }

    /// Keeps a request until [`Self::remove`].
    pub(super) fn add(&self, message: &[u8]) -> io::Result<Logged> {
        let is_over_budget = self.usage.lock().bytes_in_memory + message.len() > MEMORY_BYTES;
        if is_over_budget
            && message.len() > SMALL_BYTES
            && self.disk.is_some()
            && let Ok(logged) = self.add_to(true, message)
        {
            return Ok(logged);
        }
        self.add_to(false, message)
    }

    fn add_to(&self, is_on_disk: bool, message: &[u8]) -> io::Result<Logged> {
        let logged = {
            let usage = &mut *self.usage.lock();
            usage.bytes_in_memory += if is_on_disk { 0 } else { message.len() };
            let free = &mut usage.free[usize::from(is_on_disk)];
            let index = free.below_end.pop_first().unwrap_or_else(|| {
                free.end += 1;
                free.end - 1
            });
            Logged {
                unique: read_prefix::<abi::InHeader>(message).unique,
                slot: Slot { is_on_disk, index },
                length: message.len(),
            }
        };
        let written = self.file(logged.slot).write_all_at(message, logged.slot.position());
        written.map(|()| logged).inspect_err(|_| {
            // Part of a request must not be taken for all of it.
            drop(self.erase(logged.slot));
            self.remove(logged);
        })
    }

    /// Call this once the kernel has the request's reply.
    pub(super) fn remove(&self, Logged { slot, length, .. }: Logged) {
        if length > SMALL_BYTES && (slot.is_on_disk || slot.index > RETAINED_SLOTS) {
            drop(self.erase(slot));
        }
        let usage = &mut *self.usage.lock();
        usage.bytes_in_memory -= if slot.is_on_disk { 0 } else { length };
        usage.free[usize::from(slot.is_on_disk)].below_end.insert(slot.index);
    }

    fn erase(&self, slot: Slot) -> io::Result<()> {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let file = self.file(slot);
        fallocate(file, punch, slot.position(), REQUEST_BYTES as u64)
            .or_else(|_| file.write_all_at(&[0; size_of::<abi::InHeader>()], slot.position()))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use zerocopy::IntoBytes;

    use super::*;
    use crate::base::MountId;

    fn message(opcode: u32, unique: u64, length: usize) -> Vec<u8> {
        let mut bytes = abi::InHeader { len: length as u32, opcode, unique, ..Default::default() }.as_bytes().to_vec();
        bytes.resize(length, unique as u8);
        bytes
    }

    /// The log of the next worker, and the requests that it finds.
    fn take_over(log: &RequestLog, dir: Option<&JournalDir>, awaited: &[u64]) -> (Arc<RequestLog>, Vec<Vec<u8>>) {
        let next = RequestLog::open(log.memory.try_clone().unwrap(), dir).unwrap();
        let found = next.recover(|unique| awaited.contains(&(unique & !1))).unwrap();
        let messages = found.into_iter().map(|logged| next.read(logged).unwrap()).collect();
        (next, messages)
    }

    fn receive(log: &RequestLog, message: &[u8]) {
        log.buffer().unwrap()[..message.len()].copy_from_slice(message);
    }

    #[test]
    fn the_next_worker_finds_each_awaited_request_whole_and_once() {
        let (log, _) = take_over(&RequestLog::create(None).unwrap(), None, &[]);
        let [answered, waiting, torn] = [2, 4, 6].map(|unique| message(op::WRITE, unique, 10_000));
        let first = log.add(&answered).unwrap();
        log.add(&waiting).unwrap();
        log.remove(first);
        receive(&log, &torn);
        log.add(&torn[..SMALL_BYTES]).unwrap();

        let (log, found) = take_over(&log, None, &[4, 6]);
        assert_eq!(found, [waiting.clone(), torn.clone()]);
        receive(&log, &message(op::INTERRUPT, 5, 48));
        let (log, found) = take_over(&log, None, &[4, 6]);
        assert_eq!(found, [waiting, torn.clone()]);
        assert_eq!(take_over(&log, None, &[6]).1, [torn]);
    }

    #[test]
    fn large_requests_overflow_to_the_disk_and_give_their_space_back() {
        let root = tempfile::tempdir().unwrap();
        let dir = JournalDir::create(root.path(), MountId(1), Default::default()).unwrap();
        let (log, _) = take_over(&RequestLog::create(Some(&dir)).unwrap(), Some(&dir), &[]);
        let uniques: Vec<u64> = (1..=24).map(|number| 2 * number).collect();
        let messages: Vec<_> = uniques.iter().map(|unique| message(op::WRITE, *unique, 1 << 20)).collect();
        let logged: Vec<_> = messages.iter().map(|message| log.add(message).unwrap()).collect();
        let mebibytes = |file: &File| file.metadata().unwrap().blocks() >> 11;
        assert_eq!([&log.memory, log.disk.as_ref().unwrap()].map(mebibytes), [16, 8]);
        assert!(take_over(&log, Some(&dir), &uniques).1 == messages);

        logged.into_iter().for_each(|logged| log.remove(logged));
        assert_eq!([&log.memory, log.disk.as_ref().unwrap()].map(mebibytes), [RETAINED_SLOTS, 0]);
    }
}
