//! What makes stamps safe without an fsync for each.

use std::sync::Arc;

use blobweave_core::format::{self, DecodeError, EPOCH_FILE, Reader};
use blobweave_core::id::Epoch;
use blobweave_proto::Result;
use parking_lot::Mutex;

use crate::disk::Disk;

pub const FILE: &str = "epoch";

/// The file `epoch`, which is `format:u8  epoch:u64  checksum:u32`: the highest epoch that any value was stamped with.
///
/// A power loss or a rebuild loses stamps. So the file is durable before a higher epoch is acknowledged, and what it
/// says at the start is the floor: every value counts as stamped with at least that.
pub struct Stamps {
    disk: Arc<dyn Disk>,
    epochs: Mutex<Epochs>,
}

struct Epochs {
    /// Unknown if the file was lost, until the version managers name the current epoch.
    floor: Option<Epoch>,
    highest: Epoch,
}

impl Stamps {
    /// `empty` says that the store has no values.
    pub fn open(disk: Arc<dyn Disk>, empty: bool) -> Result<Self> {
        let floor = match disk.read(FILE)?.map(|bytes| decode(&bytes)) {
            Some(Err(newer @ DecodeError::NewerFormat { .. })) => return Err(newer.into()),
            other => other.and_then(Result::ok),
        };
        let stamps = Self { disk, epochs: Mutex::new(Epochs { floor, highest: floor.unwrap_or(0) }) };
        if empty {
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
            if epochs.floor.is_some() {
                self.record(epoch)?;
            }
            epochs.highest = epoch;
        }
        Ok(())
    }

    /// Replaces a lost file, given an epoch that no stamp from before the start can exceed.
    pub fn restore(&self, current: Epoch) -> Result<()> {
        let mut epochs = self.epochs.lock();
        if epochs.floor.is_none() {
            let highest = epochs.highest.max(current);
            self.record(highest)?;
            *epochs = Epochs { floor: Some(highest), highest };
        }
        Ok(())
    }

    fn record(&self, epoch: Epoch) -> Result<()> {
        let mut bytes = vec![EPOCH_FILE.version];
        bytes.extend(epoch.to_le_bytes());
        bytes.extend(format::checksum(&[&bytes]).to_le_bytes());
        self.disk.replace(FILE, &bytes)
    }
}

fn decode(bytes: &[u8]) -> Result<Epoch, DecodeError> {
    // Eight bytes of 0xff are their own checksum, and would pass for a newer format.
    let sound = (bytes.split_last_chunk()).filter(|(fields, sum)| {
        fields.len() > size_of::<Epoch>() && format::checksum(&[fields]).to_le_bytes() == **sum
    });
    let mut reader = Reader(sound.ok_or(DecodeError::Corrupt("the epoch fails its checksum"))?.0);
    reader.format(EPOCH_FILE)?;
    reader.u64()
}
