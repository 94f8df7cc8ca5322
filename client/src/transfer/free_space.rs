//! Noticing before the upload that a put will not fit into its volume. The leader makes the real check, at the commit.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use blobweave_core::chunk::is_zero;
use blobweave_core::limits::MIN_PAGE_BYTES;

use super::input::Input;
use crate::{Error, ErrorKind, Piece, Result, VolumeInfo};

/// The most data that a put can add to a volume, and how much it has read. Clones share the count.
#[derive(Clone)]
pub(super) struct FreeSpace {
    volume_name: String,
    /// `None` if the volume has no size limit.
    free_bytes: Option<u64>,
    charged_bytes: Arc<AtomicU64>,
}

impl FreeSpace {
    /// `replaced_bytes` is an upper bound on what the put frees by overwriting, and may exceed what the volume holds.
    pub(super) fn new(volume: &VolumeInfo, replaced_bytes: u64) -> Self {
        let kept_bytes = volume.used_bytes.saturating_sub(replaced_bytes);
        let free_bytes = volume.size_bytes.map(|size| size.saturating_sub(kept_bytes));
        Self { volume_name: volume.name.clone(), free_bytes, charged_bytes: Arc::default() }
    }

    /// The same free space, with a count of its own that starts at zero.
    pub(super) fn uncharged(&self) -> Self {
        Self { charged_bytes: Arc::default(), ..self.clone() }
    }

    pub(super) fn fits(&self, bytes: u64) -> bool {
        self.free_bytes.is_none_or(|free| bytes <= free)
    }

    /// Counts a piece, and fails once the total does not fit. Blocks of zeros are free, since they may become holes.
    pub(super) fn charge(&self, piece: &Piece) -> Result<()> {
        let (Some(free), Piece::Data(data)) = (self.free_bytes, piece) else { return Ok(()) };
        let blocks = data.chunks(MIN_PAGE_BYTES as usize).filter(|block| !is_zero(block));
        let bytes = blocks.map(|block| block.len() as u64).sum();
        if self.charged_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes <= free {
            return Ok(());
        }
        let message = format!(
            "no space: volume {0} has room for {free} bytes, and the source holds more: remove files, or raise its \
             size with `blobweave volume resize {0} SIZE`",
            self.volume_name
        );
        Err(Error::new(ErrorKind::NoSpace, message))
    }

    /// Reads and charges a file without sending it. A file that looks too large still fits if enough of it is zeros.
    pub(super) async fn dry_run(&self, mut input: Input) -> Result<()> {
        while let Some(piece) = input.next().await? {
            self.charge(&piece)?;
        }
        Ok(())
    }
}
