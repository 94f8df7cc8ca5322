//! Finds the regions of files that this mount's small writes have fragmented, so that they can be rewritten.
//!
//! A region is one page long. It is due after a small write for each 16 KiB of it, so with writes of 4 KiB a rewrite costs
//! at most four times what was written. It must also have come to rest, since a busy region would only break up again.
//! One that never rests is due after four times as many writes, which bounds the space that its fragments take. Those
//! writes also pay for one more rewrite, once it does rest.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use blobweave_client::{InodeId, VolumeOptions};
use parking_lot::Mutex;

use crate::backend::Rewrite;

const BYTES_PER_WRITE: u64 = 16 << 10;
/// With smaller pages there is little to gain, and a larger region would take long to be due.
const MIN_REGION_BYTES: u64 = 64 << 10;
const MAX_REGION_BYTES: u64 = 1 << 20;
const BUSY_FACTOR: u64 = 4;
const REST: Duration = Duration::from_secs(3);
/// About 5 MiB. Beyond that, the regions with the fewest writes are forgotten.
const MAX_REGIONS: usize = 1 << 16;
const REGIONS_PER_REWRITE: usize = 32;

pub(crate) struct Fragmentation {
    region_bytes: u64,
    /// By file, and the region's number in it.
    regions: Mutex<BTreeMap<(InodeId, u64), Region>>,
}

struct Region {
    writes: u64,
    last_write: Instant,
    /// Its last rewrite did not wait for a rest.
    was_busy: bool,
}

impl Fragmentation {
    pub(super) fn new(options: &VolumeOptions) -> Self {
        Self { region_bytes: MAX_REGION_BYTES.min(options.page_bytes as u64), regions: Mutex::default() }
    }

    /// Counts committed small writes by their offsets. One at offset 0 may be a whole small file, and does not count.
    pub(super) fn count_writes(&self, inode: InodeId, offsets: impl Iterator<Item = u64>) {
        if self.region_bytes < MIN_REGION_BYTES {
            return;
        }
        let last_write = Instant::now();
        let mut regions = self.regions.lock();
        for key in offsets.filter(|offset| *offset > 0).map(|offset| (inode, offset / self.region_bytes)) {
            if regions.len() < MAX_REGIONS || regions.contains_key(&key) {
                let region = regions.entry(key).or_insert(Region { writes: 0, last_write, was_busy: false });
                *region = Region { writes: region.writes + 1, last_write, ..*region };
            }
        }
    }

    /// Like [`Self::take_due`], once no more writes can come.
    pub(crate) fn take_due_at_end(&self) -> Option<Rewrite> {
        self.take_due(Instant::now() + REST)
    }

    /// Takes some regions of one file that are due at `now`.
    pub(crate) fn take_due(&self, now: Instant) -> Option<Rewrite> {
        let min_writes = self.region_bytes / BYTES_PER_WRITE;
        let has_rested = |region: &Region| now >= region.last_write + REST;
        let is_due = |region: &Region| match has_rested(region) {
            true => region.writes >= min_writes || region.was_busy,
            false => region.writes >= BUSY_FACTOR * min_writes,
        };
        let mut regions = self.regions.lock();
        if regions.len() >= MAX_REGIONS {
            let mean_writes =
                regions.values().map(|region| region.writes.min(min_writes)).sum::<u64>() / MAX_REGIONS as u64;
            regions.retain(|_, region| region.writes > mean_writes || region.writes >= min_writes);
        }
        let (&(inode, first), _) = regions.iter().find(|(_, region)| is_due(region))?;
        let due = regions.extract_if((inode, first)..=(inode, u64::MAX), |_, region| is_due(region));
        let due: Vec<_> = due.take(REGIONS_PER_REWRITE).collect();
        for (key, region) in due.iter().filter(|(_, region)| !has_rested(region)) {
            regions.insert(*key, Region { writes: 0, was_busy: true, ..*region });
        }
        let range_of = |((_, number), _)| number * self.region_bytes..(number + 1) * self.region_bytes;
        // A region that large writes have covered since, or that has had few since it was busy, is left as it is.
        let min_saved_extents = min_writes as usize / 8;
        Some(Rewrite { inode, ranges: due.into_iter().map(range_of).collect(), min_saved_extents })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: InodeId = InodeId(2);

    #[test]
    fn a_region_is_due_once_after_enough_writes_and_a_rest_or_after_many() {
        let fragmentation = Fragmentation::new(&VolumeOptions::default());
        let blocks = |region: u64, count| (0..count).map(move |block| (region << 20) + (block << 13));
        fragmentation.count_writes(FILE, blocks(1, 63).chain(blocks(5, 64)));
        assert_eq!(fragmentation.take_due(Instant::now() - REST), None);
        let later = Instant::now() + REST;
        assert_eq!(fragmentation.take_due(later).unwrap().ranges, vec![5 << 20..6 << 20; 1]);
        assert_eq!(fragmentation.take_due(later), None);

        let earlier = Instant::now();
        fragmentation.count_writes(FILE, std::iter::repeat_n(4096, 255));
        assert_eq!(fragmentation.take_due(earlier), None);
        fragmentation.count_writes(FILE, std::iter::once(4096));
        assert_eq!(fragmentation.take_due(earlier).unwrap().ranges, vec![0..1 << 20; 1]);
        assert_eq!(fragmentation.take_due(earlier), None);
        assert_eq!(fragmentation.take_due_at_end().unwrap().ranges, vec![0..1 << 20; 1]);
        assert_eq!(fragmentation.take_due_at_end(), None);
    }

    #[test]
    fn thinly_written_regions_make_way_for_others() {
        let fragmentation = Fragmentation::new(&VolumeOptions::default());
        fragmentation.count_writes(FILE, std::iter::repeat_n(4096, 63));
        fragmentation.count_writes(FILE, (1..2 * MAX_REGIONS as u64).map(|region| region << 20));
        assert_eq!(fragmentation.regions.lock().len(), MAX_REGIONS);
        assert_eq!(fragmentation.take_due(Instant::now() + REST), None);
        assert_eq!(Vec::from_iter(fragmentation.regions.lock().keys().copied()), [(FILE, 0)]);
    }
}
