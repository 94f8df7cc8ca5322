//! The file `epoch`, which makes stamps safe without an fsync for each.
//!
//! A stamp is the last epoch in which a value was put or touched, and it protects the value from sweeps. Stamps are
//! only in the index, so a power loss or a rebuild loses some. The file therefore holds the highest epoch that any
//! value was stamped with, and is durable before a higher epoch is acknowledged. What the file says at the start is the
//! *floor*: every value counts as stamped with at least that epoch.

use std::sync::Arc;

use blobweave_core::format::{DecodeError, EPOCH_FILE, Reader};
use blobweave_core::id::Epoch;
use blobweave_proto::Result;
use parking_lot::Mutex;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::Engine;
use crate::disk::Disk;
use crate::store::layout::{strip_checksum, take, with_checksum};

pub const FILE: &str = "epoch";

/// A checksum follows it.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct EpochFileLayout {
    version: u8,
    highest: U64,
}

pub struct Stamps {
    disk: Arc<dyn Disk>,
    epochs: Mutex<Epochs>,
}

struct Epochs {
    /// `None` if the file was lost, until the version managers name the current epoch.
    floor: Option<Epoch>,
    highest: Epoch,
}

impl Stamps {
    /// A store without values has no stamps to lose, so with `is_empty` a missing file is simply created.
    pub fn open(disk: Arc<dyn Disk>, is_empty: bool) -> Result<Self> {
        let floor = match disk.read(FILE)?.map(|contents| decode(&contents)) {
            Some(Ok(highest)) => Some(highest),
            Some(Err(newer @ DecodeError::NewerFormat { .. })) => return Err(newer.into()),
            Some(Err(_)) | None => None,
        };
        let stamps = Self { disk, epochs: Mutex::new(Epochs { floor, highest: floor.unwrap_or(0) }) };
        if is_empty {
            stamps.restore(0)?;
        } else if floor.is_none() {
            tracing::warn!("{} is lost: sweeps wait until the version managers answer", stamps.disk.describe(FILE));
        }
        Ok(stamps)
    }

    pub fn floor(&self) -> Option<Epoch> {
        self.epochs.lock().floor
    }

    /// Must return before any value is stamped with `epoch`.
    pub fn raise(&self, epoch: Epoch) -> Result<()> {
        let mut epochs = self.epochs.lock();
        if epoch > epochs.highest {
            // A lost file stays lost until `restore`, since stamps from before the start may be higher than `epoch`.
            if epochs.floor.is_some() {
                self.disk.replace(FILE, &encode(epoch))?;
            }
            epochs.highest = epoch;
        }
        Ok(())
    }

    fn restore(&self, current: Epoch) -> Result<()> {
        let mut epochs = self.epochs.lock();
        if epochs.floor.is_none() {
            let highest = epochs.highest.max(current);
            self.disk.replace(FILE, &encode(highest))?;
            *epochs = Epochs { floor: Some(highest), highest };
        }
        Ok(())
    }
}

impl Engine {
    /// The epoch that every value counts as stamped with at least, or `None` while the epoch file is lost.
    pub fn stamp_floor(&self) -> Option<Epoch> {
        self.stamps.floor()
    }

    /// Replaces the epoch file if it is lost. No stamp from before the start may exceed `current`.
    pub fn restore_stamp_floor(&self, current: Epoch) -> Result<()> {
        self.stamps.restore(current)
    }
}

pub fn encode(highest: Epoch) -> Vec<u8> {
    with_checksum(EpochFileLayout { version: EPOCH_FILE.version, highest: highest.into() }.as_bytes())
}

pub fn decode(contents: &[u8]) -> Result<Epoch, DecodeError> {
    let fields = strip_checksum(contents).ok_or(DecodeError::Corrupt("the epoch fails its checksum"))?;
    // The length is checked first: eight bytes of 0xff are their own checksum, and would pass for a newer format.
    let layout: &EpochFileLayout = take(&mut Reader(fields))?;
    EPOCH_FILE.check(layout.version)?;
    Ok(layout.highest.get())
}
