//! Noticing early that a volume is too small. The version manager has the last word, at the commit.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use blobweave_core::chunk::is_zero;
use blobweave_core::limits::MIN_PAGE_BYTES;

use super::chunks::Chunks;
use crate::{Error, ErrorKind, Piece, Result, VolumeInfo};

/// The most data that a put can add, and how much it has read.
#[derive(Clone)]
pub(super) struct Room {
    volume: String,
    free_bytes: Option<u64>,
    spent_bytes: Arc<AtomicU64>,
}

impl Room {
    /// `replaced_bytes` is the most that the put can set free.
    pub(super) fn new(volume: &VolumeInfo, replaced_bytes: u64) -> Self {
        let kept_bytes = volume.used_bytes.saturating_sub(replaced_bytes);
        let free_bytes = volume.size_bytes.map(|size| size.saturating_sub(kept_bytes));
        Self { volume: volume.name.clone(), free_bytes, spent_bytes: Arc::default() }
    }

    /// The same room with nothing spent.
    pub(super) fn anew(&self) -> Self {
        Self { spent_bytes: Arc::default(), ..self.clone() }
    }

    pub(super) fn holds(&self, bytes: u64) -> bool {
        self.free_bytes.is_none_or(|free| bytes <= free)
    }

    /// Zeros are free, since they may become holes.
    pub(super) fn spend(&self, piece: &Piece) -> Result<()> {
        let (Some(free), Piece::Data(data)) = (self.free_bytes, piece) else { return Ok(()) };
        let blocks = data.chunks(MIN_PAGE_BYTES as usize).filter(|block| !is_zero(block));
        let bytes = blocks.map(|block| block.len() as u64).sum();
        if self.spent_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes <= free {
            return Ok(());
        }
        let message = format!(
            "no space: volume {0} has room for {free} bytes, and the source holds more: remove files, or raise its \
             size with `blobweave volume resize {0} SIZE`",
            self.volume
        );
        Err(Error::new(ErrorKind::NoSpace, message))
    }

    /// Reads a file without sending it. Only its zeros can make a file fit that looks too large.
    pub(super) async fn rehearse(&self, chunks: Chunks) -> Result<()> {
        let mut rest = Some(chunks);
        while let Some(chunks) = rest {
            let piece;
            (piece, rest) = chunks.next().await?;
            self.spend(&piece)?;
        }
        Ok(())
    }
}
