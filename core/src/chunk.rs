//! Where a stream of bytes is cut into pages.

use fastcdc::v2020::{self, FastCDC};

/// How a volume cuts its writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Chunking {
    /// At multiples of the page size within the blob.
    Fixed,
    /// Where the content says, so that shifted data makes the same pages. They average about half the page size.
    Content,
}

/// The length of the page at the front of `data`, which begins at `position` in its blob.
///
/// It is `None` if that depends on bytes yet to come; `last` says that none will.
pub fn cut(chunking: Chunking, page_bytes: usize, position: u64, data: &[u8], last: bool) -> Option<usize> {
    let longest = match chunking {
        Chunking::Fixed => page_bytes - (position % page_bytes as u64) as usize,
        Chunking::Content => page_bytes.min(v2020::MAXIMUM_MAX),
    };
    if data.is_empty() || (data.len() < longest && !last) {
        return None;
    }
    let data = &data[..longest.min(data.len())];
    Some(match chunking {
        Chunking::Fixed => data.len(),
        Chunking::Content => {
            let (shortest, usual) = ((longest / 8).min(v2020::MINIMUM_MAX), (longest / 4).min(v2020::AVERAGE_MAX));
            FastCDC::new(data, shortest, usual, longest).cut(0, data.len()).1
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
        std::iter::from_fn(|| {
            let length = cut(chunking, page_bytes, position, data, true)?;
            (position, data) = (position + length as u64, &data[length..]);
            Some(length)
        })
        .collect()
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
