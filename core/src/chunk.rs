//! Chunking: where a stream of bytes is cut into pages. This is the first step of a write.

use fastcdc::v2020::{self, FastCDC};

/// How a volume cuts its writes into pages.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Chunking {
    /// At multiples of the page size within the blob.
    Fixed,
    /// At content-defined boundaries, so that shifted data makes the same pages. These average about half the page
    /// size.
    Content,
}

/// The length of the page at the front of `data`, which begins at `position` in its blob.
///
/// Returns `None` if `data` is empty, or if the cut depends on bytes yet to come. `is_last` says that no more will
/// come.
pub fn cut(chunking: Chunking, page_bytes: usize, position: u64, data: &[u8], is_last: bool) -> Option<usize> {
    let max_bytes = match chunking {
        Chunking::Fixed => page_bytes - (position % page_bytes as u64) as usize,
        Chunking::Content => page_bytes.min(v2020::MAXIMUM_MAX),
    };
    if data.is_empty() || (data.len() < max_bytes && !is_last) {
        return None;
    }
    let data = &data[..max_bytes.min(data.len())];
    Some(match chunking {
        Chunking::Fixed => data.len(),
        Chunking::Content => {
            let min_bytes = (max_bytes / 8).min(v2020::MINIMUM_MAX);
            let target_bytes = (max_bytes / 4).min(v2020::AVERAGE_MAX);
            let (_hash, length) = FastCDC::new(data, min_bytes, target_bytes, max_bytes).cut(0, data.len());
            length
        }
    })
}

/// Whether a page is all zeros, and so can be a hole.
pub fn is_zero(page: &[u8]) -> bool {
    const ZEROS: [u8; 4096] = [0; 4096];
    page.chunks(ZEROS.len()).all(|chunk| chunk == &ZEROS[..chunk.len()])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cuts(chunking: Chunking, page_bytes: usize, start: u64, mut data: &[u8]) -> Vec<usize> {
        let mut position = start;
        let mut lengths = Vec::new();
        while let Some(length) = cut(chunking, page_bytes, position, data, true) {
            position += length as u64;
            data = &data[length..];
            lengths.push(length);
        }
        lengths
    }

    fn noise(length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        bytes
    }

    #[test]
    fn fixed_pages_align_with_the_blob() {
        assert_eq!(cuts(Chunking::Fixed, 4096, 4000, &[1; 5000]), [96, 4096, 808]);
        assert_eq!(cut(Chunking::Fixed, 4096, 0, &[1; 4095], false), None);
    }

    /// Other cut points would silently end deduplication against what users have stored.
    #[test]
    fn content_cut_points_never_change() {
        assert_eq!(
            cuts(Chunking::Content, 65_536, 0, &noise(150_000)),
            [25_574, 33_537, 21_921, 38_316, 14_362, 16_290]
        );
    }

    #[test]
    fn content_cuts_work_at_every_page_size() {
        let data = noise(20 << 20);
        for shift in 12..=26 {
            let lengths = cuts(Chunking::Content, 1 << shift, 0, &data);
            assert_eq!(lengths.iter().sum::<usize>(), data.len());
            assert!(lengths.iter().all(|length| (1..=1 << shift).contains(length)));
        }
    }
}
