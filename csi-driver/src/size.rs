//! Chooses a volume's size from a CSI capacity range, and converts sizes to CSI's signed integers.

use blobweave_core::limits::BLOB_BYTES;

use crate::capability::VolumeKind;
use crate::error::{Error, Result};
use crate::proto::csi::CapacityRange;

/// The specification's limit for a field of text, such as an id.
pub(crate) const MAX_STRING_BYTES: usize = 128;
const SECTOR_BYTES: u64 = 4096;
/// The size of a block volume whose request names none. Only a shared volume can be unlimited.
const DEFAULT_BLOCK_VOLUME_BYTES: u64 = 1 << 30;

/// The sizes that a caller accepts. `None` leaves that end open.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct SizeRange {
    pub min_bytes: Option<u64>,
    pub max_bytes: Option<u64>,
}

impl SizeRange {
    pub fn parse(range: Option<CapacityRange>) -> Result<Self> {
        let range = range.unwrap_or_default();
        let min_bytes = parse_bound(range.required_bytes)?;
        let max_bytes = parse_bound(range.limit_bytes)?;
        if let (Some(min), Some(max)) = (min_bytes, max_bytes)
            && min > max
        {
            return Err(Error::Invalid(format!("{min} bytes are required, which is above the limit of {max}")));
        }
        Ok(Self { min_bytes, max_bytes })
    }

    /// The size to give a volume of this kind, or `None` if the caller named no bound.
    pub fn choose_size(self, kind: VolumeKind) -> Result<Option<u64>> {
        let smallest = match kind {
            VolumeKind::Shared => return Ok(self.min_bytes.or(self.max_bytes)),
            VolumeKind::Device => SECTOR_BYTES,
            VolumeKind::Formatted(fs_type) => fs_type.least_bytes(),
        };
        let requested = match (self.min_bytes, self.max_bytes) {
            (Some(min), _) => min,
            (None, Some(max)) => max - max % SECTOR_BYTES,
            (None, None) => return Ok(None),
        };

        let size = requested.max(smallest).next_multiple_of(SECTOR_BYTES);
        if size > BLOB_BYTES || !self.contains(Some(size)) {
            return Err(Error::OutOfRange(format!(
                "{kind} takes a multiple of {SECTOR_BYTES} bytes, from {smallest} to {BLOB_BYTES}: ask for such a size"
            )));
        }
        Ok(Some(size))
    }

    /// Like [`Self::choose_size`], for a volume that has no source to inherit a size from. `None` means unlimited.
    pub fn size_for_empty_volume(self, kind: VolumeKind) -> Result<Option<u64>> {
        match self.choose_size(kind)? {
            None if kind.is_block() => Ok(Some(DEFAULT_BLOCK_VOLUME_BYTES)),
            size => Ok(size),
        }
    }

    /// Whether the caller accepts a volume of this size. A `size` of `None` is an unlimited volume.
    pub fn contains(self, size: Option<u64>) -> bool {
        let accepted = self.min_bytes.unwrap_or(0)..=self.max_bytes.unwrap_or(u64::MAX);
        accepted.contains(&size.unwrap_or(u64::MAX))
    }
}

/// CSI writes an absent bound as 0.
fn parse_bound(bytes: i64) -> Result<Option<u64>> {
    match u64::try_from(bytes) {
        Ok(0) => Ok(None),
        Ok(bytes) => Ok(Some(bytes)),
        Err(_) => Err(Error::Invalid(format!("a size cannot be negative, as {bytes} is"))),
    }
}

/// A size or a count as a CSI field. `None` becomes 0, which CSI reads as "unknown".
pub(crate) fn to_csi_int(number: impl Into<Option<u64>>) -> i64 {
    number.into().unwrap_or_default().try_into().unwrap_or(i64::MAX)
}

#[cfg(test)]
mod tests {
    use blobweave_fs::FsType;

    use super::*;

    #[test]
    fn a_block_volume_gets_the_nearest_size_that_it_can_have() {
        let size = |required_bytes, limit_bytes, kind| {
            SizeRange::parse(Some(CapacityRange { required_bytes, limit_bytes }))?.size_for_empty_volume(kind)
        };
        let xfs = VolumeKind::Formatted(FsType::Xfs);
        assert_eq!(
            (size(5000, 0, VolumeKind::Shared).unwrap(), size(0, 0, VolumeKind::Shared).unwrap()),
            (Some(5000), None)
        );
        assert_eq!(size(5000, 0, VolumeKind::Device).unwrap(), Some(8192));
        assert_eq!(size(0, 5000, VolumeKind::Device).unwrap(), Some(4096));
        assert_eq!((size(5000, 0, xfs).unwrap(), size(0, 0, xfs).unwrap()), (Some(300 << 20), Some(1 << 30)));
        for (min, max, kind) in [(5000, 5000, VolumeKind::Device), (i64::MAX, 0, VolumeKind::Device), (0, 1 << 20, xfs)]
        {
            assert!(matches!(size(min, max, kind), Err(Error::OutOfRange(_))));
        }
    }
}
