//! A mount's small records, in a memory file: a description, then slots of eight words. The first three are the key.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use blobweave_client::{Error, ErrorKind, Result, Version, VolumeId};
use bytes::{Buf, BufMut};
use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};

use super::{Call, WORDS_BYTES, Words, decode, encode, padded};
use crate::block::{Disk, FsType};
use crate::committer::Role;
use crate::inode::Number;

/// Of the whole journal.
const FORMAT: u64 = 1;
const DESCRIPTION_BYTES: usize = 16 << 10;
/// Each is stored as its place here.
const ROLES: [Role; 4] = [Role::Writer, Role::Reader, Role::Attached, Role::Scratch];
const FS_TYPES: [Option<FsType>; 3] = [None, Some(FsType::Ext4), Some(FsType::Xfs)];

/// What a record is about, and what its value holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Key {
    /// The number of the mount's lease.
    Lease,
    /// An open file: its inode, its access, and the file's losses before it.
    Handle(u64),
    /// The id of the commit that a call makes.
    Call(Call),
    /// An append that is in its file's log, or committed, and not yet answered.
    Appended(Call),
    /// The id of the commit that is being made of a file's log.
    Commit(Number),
    /// How often a file's pending changes were lost, and why.
    Losses(Number),
    /// The version that an open file is being read from.
    Base(Number),
    /// An open file that is being removed through this mount, or has been. 1 if its log was given up.
    Orphan(Number),
    /// A slot below `.versions`: the hash of its name, and its version.
    Past(u64),
    /// The mount may have the sole use of its volume. In the pipeline's log: where what is not yet committed begins,
    /// where the commit that is being made ends, and where the log does.
    Pipeline,
    /// The id of that commit.
    Batch,
    /// The inode that a call has made, or was about to make, through the pipeline.
    Made(Call),
    /// The pipeline has lost a change, and no program has been told.
    Lost,
    /// Who holds locks on a file: through which handle, under which lease, whether exclusive, and the bounds.
    Holder { number: Number, owner: u64, whole_file: bool },
}

impl Key {
    fn words(self) -> [u64; 3] {
        match self {
            Self::Lease => [1, 0, 0],
            Self::Handle(handle) => [2, handle, 0],
            Self::Call(call) => [3, call.0, 0],
            Self::Appended(call) => [4, call.0, 0],
            Self::Commit(number) => [5, number.0, 0],
            Self::Losses(number) => [6, number.0, 0],
            Self::Base(number) => [7, number.0, 0],
            Self::Orphan(number) => [8, number.0, 0],
            Self::Past(slot) => [9, slot, 0],
            Self::Pipeline => [12, 0, 0],
            Self::Batch => [13, 0, 0],
            Self::Made(call) => [14, call.0, 0],
            Self::Lost => [15, 0, 0],
            Self::Holder { number, owner, whole_file } => [10 + u64::from(whole_file), number.0, owner],
        }
    }

    /// `None` for a free slot.
    fn of([kind, first, second, ..]: Words) -> Option<Self> {
        let (call, number) = (Call(first), Number(first));
        Some(match kind {
            1 => Self::Lease,
            2 => Self::Handle(first),
            3 => Self::Call(call),
            4 => Self::Appended(call),
            5 => Self::Commit(number),
            6 => Self::Losses(number),
            7 => Self::Base(number),
            8 => Self::Orphan(number),
            9 => Self::Past(first),
            10 | 11 => Self::Holder { number, owner: second, whole_file: kind == 11 },
            12 => Self::Pipeline,
            13 => Self::Batch,
            14 => Self::Made(call),
            15 => Self::Lost,
            _ => return None,
        })
    }

    pub(crate) fn file(self) -> Option<Number> {
        match self {
            Self::Commit(number) | Self::Losses(number) | Self::Base(number) | Self::Orphan(number) => Some(number),
            Self::Holder { number, .. } => Some(number),
            _ => None,
        }
    }
}

pub(crate) type Value = [u64; 5];

/// What is mounted where.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Description {
    /// Names the journal's folder.
    pub(crate) id: u64,
    pub(crate) volume_id: VolumeId,
    pub(crate) version: Option<Version>,
    pub(crate) role: Role,
    /// The mount's device number, which tells it from a later one on the same directory.
    pub(crate) device: u64,
    pub(crate) disk: Option<Disk>,
    pub(crate) dir: PathBuf,
    pub(crate) volume: String,
    pub(crate) label: String,
}

impl Description {
    pub(crate) fn write(&self, file: &File) -> io::Result<()> {
        let flags = u64::from(self.version.is_some()) | place(&ROLES, self.role) << 1;
        let [disk, fs_type] =
            self.disk.map_or([0; 2], |disk| [u64::from(disk.number) + 1, place(&FS_TYPES, disk.fs_type)]);
        let version = self.version.unwrap_or(0);
        let mut bytes =
            encode([FORMAT, self.id, self.volume_id.0, version, flags, self.device, disk, fs_type]).to_vec();
        for text in [self.dir.as_os_str().as_bytes(), self.volume.as_bytes(), self.label.as_bytes()] {
            bytes.put_u64_le(text.len() as u64);
            bytes.put_slice(text);
        }
        if bytes.len() > DESCRIPTION_BYTES {
            return Err(io::Error::other("its label is too long: keep it under 8 KiB"));
        }
        file.write_all_at(&bytes, 0)
    }

    pub(crate) fn read(file: &File) -> Result<Self> {
        let mut bytes = vec![0; DESCRIPTION_BYTES];
        file.read_exact_at(&mut bytes, 0).map_err(unreadable)?;
        let (words, mut rest) = bytes.split_first_chunk().unwrap_or((&[0; WORDS_BYTES], &[]));
        let [format, id, volume_id, version, flags, device, disk, fs_type] = decode(words);
        if format > FORMAT {
            let message = format!("a mount's journal has format {format}, and this program reads {FORMAT}: upgrade it");
            return Err(Error::new(ErrorKind::NewerFormat, message));
        }
        let mut text = || {
            let length = rest.try_get_u64_le().ok()?;
            Some(rest.split_off(..length as usize)?.to_vec())
        };
        let mut parse = || {
            let fs_type = *FS_TYPES.get(fs_type as usize)?;
            Some(Self {
                id,
                volume_id: VolumeId(volume_id),
                version: (flags & 1 != 0).then_some(version),
                role: *ROLES.get(flags as usize >> 1)?,
                device,
                disk: disk.checked_sub(1).map(|number| Disk { number: number as u32, fs_type }),
                dir: OsString::from_vec(text()?).into(),
                volume: String::from_utf8(text()?).ok()?,
                label: String::from_utf8(text()?).ok()?,
            })
        };
        parse().filter(|_| format == FORMAT).ok_or_else(|| unreadable(io::ErrorKind::InvalidData.into()))
    }
}

fn place<T: PartialEq>(all: &[T], one: T) -> u64 {
    all.iter().position(|each| *each == one).unwrap_or(0) as u64
}

fn unreadable(error: io::Error) -> Error {
    Error::io("cannot read a mount's journal: unmount it, and mount it anew", error)
}

/// By default nothing is kept, and no key is ever found.
#[derive(Default)]
pub(crate) struct Records {
    file: Option<File>,
    slots: Mutex<Slots>,
}

#[derive(Default)]
struct Slots {
    taken: HashMap<Key, (usize, Value)>,
    free: Vec<usize>,
}

fn position(slot: usize) -> u64 {
    (DESCRIPTION_BYTES + slot * WORDS_BYTES) as u64
}

impl Records {
    pub(crate) fn create() -> io::Result<Self> {
        let file = File::from(memfd_create("blobweave-journal", MemfdFlags::CLOEXEC)?);
        file.set_len(position(0))?;
        Ok(Self { file: Some(file), slots: Mutex::default() })
    }

    pub(crate) fn load(file: File) -> Result<Self> {
        let length = file.metadata().map_err(unreadable)?.len();
        let (mut bytes, mut slots) = (vec![0; length.saturating_sub(position(0)) as usize], Slots::default());
        file.read_exact_at(&mut bytes, position(0)).map_err(unreadable)?;
        for (slot, words) in bytes.as_chunks().0.iter().map(decode).enumerate() {
            match Key::of(words) {
                Some(key) => drop(slots.taken.insert(key, (slot, padded(&words[3..])))),
                None => slots.free.push(slot),
            }
        }
        Ok(Self { file: Some(file), slots: Mutex::new(slots) })
    }

    pub(crate) fn file(&self) -> Option<&File> {
        self.file.as_ref()
    }

    pub(crate) fn are_kept(&self) -> bool {
        self.file.is_some()
    }

    pub(crate) fn get(&self, key: Key) -> Option<Value> {
        self.slots.lock().taken.get(&key).map(|(_, value)| *value)
    }

    pub(crate) fn all(&self) -> Vec<(Key, Value)> {
        self.slots.lock().taken.iter().map(|(key, (_, value))| (*key, *value)).collect()
    }

    pub(crate) fn put<const N: usize>(&self, key: Key, value: [u64; N]) {
        if self.are_kept() {
            let Slots { taken, free } = &mut *self.slots.lock();
            let slot = taken.get(&key).map(|(slot, _)| *slot).or_else(|| free.pop()).unwrap_or(taken.len());
            taken.insert(key, (slot, padded(&value)));
            self.write(slot, padded(&[&key.words()[..], &value].concat()));
        }
    }

    pub(crate) fn remove(&self, key: Key) {
        let mut slots = self.slots.lock();
        if let Some((slot, _)) = slots.taken.remove(&key) {
            self.write(slot, Words::default());
            slots.free.push(slot);
        }
    }

    fn write(&self, slot: usize, words: Words) {
        if let Some(Err(error)) = self.file().map(|file| file.write_all_at(&encode(words), position(slot))) {
            tracing::error!("cannot write a mount's journal, so it may not survive its worker: {error}");
        }
    }
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use super::*;

    #[test]
    fn the_next_worker_finds_what_stands() {
        let (records, holder) =
            (Records::create().unwrap(), Key::Holder { number: Number(4), owner: 9, whole_file: true });
        records.put(Key::Handle(1), [1]);
        records.put(Key::Lease, [2]);
        records.remove(Key::Handle(1));
        records.put(holder, [1, 2, 3, 4, 5]);
        records.put(Key::Lease, [3]);
        let loaded = Records::load(records.file().unwrap().try_clone().unwrap()).unwrap();
        assert_eq!(loaded.all().len(), 2);
        assert_eq!([loaded.get(Key::Lease), loaded.get(holder)], [Some([3, 0, 0, 0, 0]), Some([1, 2, 3, 4, 5])]);
    }

    #[test]
    fn a_newer_format_is_refused_by_name() {
        let records = Records::create().unwrap();
        records.file().unwrap().write_all_at(&encode(padded(&[FORMAT + 1])), 0).unwrap();
        assert_eq!(Description::read(records.file().unwrap()).unwrap_err().kind(), ErrorKind::NewerFormat);
    }
}
