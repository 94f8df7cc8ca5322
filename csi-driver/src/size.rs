//! Sizes, as CSI gives and takes them.

use blobweave_core::limits::BLOB_BYTES;

use crate::capability::Kind;
use crate::error::{Error, Result};
use crate::proto::csi::CapacityRange;

/// The specification's limit for a field of text, such as an id.
pub(crate) const STRING_BYTES: usize = 128;
const SECTOR_BYTES: u64 = 4096;
/// Unlike a shared volume, a block volume cannot do without a size.
const DEFAULT_BLOCK_BYTES: u64 = 1 << 30;

/// The sizes that a caller accepts.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct SizeRange {
    pub least: Option<u64>,
    pub most: Option<u64>,
}

impl SizeRange {
    pub fn parse(range: Option<CapacityRange>) -> Result<Self> {
        let range = range.unwrap_or_default();
        let bound = |bytes: i64| match u64::try_from(bytes) {
            Ok(bytes) => Ok(Some(bytes).filter(|bytes| *bytes > 0)),
            Err(_) => Err(Error::Invalid(format!("a size cannot be negative, as {bytes} is"))),
        };
        match (bound(range.required_bytes)?, bound(range.limit_bytes)?) {
            (Some(least), Some(most)) if least > most => {
                Err(Error::Invalid(format!("{least} bytes are required, which is above the limit of {most}")))
            }
            (least, most) => Ok(Self { least, most }),
        }
    }

    /// The size to give, if the caller cares.
    pub fn wanted(self, kind: Kind) -> Result<Option<u64>> {
        let smallest = match kind {
            Kind::Shared => return Ok(self.least.or(self.most)),
            Kind::Device => SECTOR_BYTES,
            Kind::Formatted(fs_type) => fs_type.least_bytes(),
        };
        let Some(size) = self.least.or(self.most.map(|most| most - most % SECTOR_BYTES)) else { return Ok(None) };
        match size.max(smallest).next_multiple_of(SECTOR_BYTES) {
            size if size <= BLOB_BYTES && self.admits(Some(size)) => Ok(Some(size)),
            _ => Err(Error::OutOfRange(format!(
                "{kind} takes a multiple of {SECTOR_BYTES} bytes, from {smallest} to {BLOB_BYTES}: ask for such a size"
            ))),
        }
    }

    /// The same for a volume that has no source to take its size from.
    pub fn for_empty(self, kind: Kind) -> Result<Option<u64>> {
        Ok(self.wanted(kind)?.or(kind.is_block().then_some(DEFAULT_BLOCK_BYTES)))
    }

    /// `None` is a volume with no limit.
    pub fn admits(self, size: Option<u64>) -> bool {
        (self.least.unwrap_or(0)..=self.most.unwrap_or(u64::MAX)).contains(&size.unwrap_or(u64::MAX))
    }
}

/// As CSI has it, where a size of 0 is "unknown".
pub(crate) fn signed(number: impl Into<Option<u64>>) -> i64 {
    number.into().unwrap_or_default().try_into().unwrap_or(i64::MAX)
}

#[cfg(test)]
mod tests {
    use blobweave_fs::FsType;

    use super::*;

    #[test]
    fn a_block_volume_gets_the_nearest_size_that_it_can_have() {
        let size = |required_bytes, limit_bytes, kind| {
            SizeRange::parse(Some(CapacityRange { required_bytes, limit_bytes }))?.for_empty(kind)
        };
        let xfs = Kind::Formatted(FsType::Xfs);
        assert_eq!((size(5000, 0, Kind::Shared).unwrap(), size(0, 0, Kind::Shared).unwrap()), (Some(5000), None));
        assert_eq!(size(5000, 0, Kind::Device).unwrap(), Some(8192));
        assert_eq!(size(0, 5000, Kind::Device).unwrap(), Some(4096));
        assert_eq!((size(5000, 0, xfs).unwrap(), size(0, 0, xfs).unwrap()), (Some(300 << 20), Some(1 << 30)));
        for (least, most, kind) in [(5000, 5000, Kind::Device), (i64::MAX, 0, Kind::Device), (0, 1 << 20, xfs)] {
            assert!(matches!(size(least, most, kind), Err(Error::OutOfRange(_))));
        }
    }
}
