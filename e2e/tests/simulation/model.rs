//! Random commits, each of which can be sent through the SDK and applied to a model of plain bytes.

use std::ops::Range;
use std::sync::Arc;

use blobweave_client::{Commit, Content, Create};
use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng, random, random_range, random_ratio};

/// The blobs of a volume. The last is only appended to, so that whatever goes wrong with it is still there in the end.
pub const PATHS: [&str; 3] = ["a", "b", "log"];
const LOG: usize = 2;
/// Every commit leaves an empty file here, named by its number. That file's version is the commit's.
pub const RECEIPTS: &str = "receipts";
const BLOB_BYTES: usize = 20_000;

/// One version of a volume.
pub type Blobs = [Arc<Vec<u8>>; PATHS.len()];

/// The ranges are parts of the plan's data.
#[derive(Clone)]
enum Edit {
    Write(usize, Range<usize>),
    Append(Range<usize>),
    Truncate(usize),
}

/// One commit.
#[derive(Clone)]
pub struct Plan {
    pub data: Bytes,
    /// Each with the index of its blob in [`PATHS`].
    edits: Vec<(usize, Edit)>,
}

impl Plan {
    /// The plan that creates every blob.
    pub fn first() -> Self {
        Self { data: Bytes::new(), edits: (0..PATHS.len()).map(|blob| (blob, Edit::Truncate(0))).collect() }
    }

    pub fn random() -> Self {
        // Some data repeats, so that pages are deduplicated, perhaps while they are being swept.
        let mut source = SmallRng::seed_from_u64(if random_ratio(1, 4) { random_range(0..3) } else { random() });
        let mut data = vec![0_u8; source.random_range(200..9000)];
        source.fill(&mut data[..]);
        let part = |longest: usize| {
            let start = random_range(0..data.len() - 1);
            start..data.len().min(start + random_range(1..longest))
        };
        let mut edits = Vec::new();
        for _ in 0..random_range(1..=2) {
            let blob = random_range(0..LOG);
            let offset = || random_range(0..BLOB_BYTES);
            match random_range(0..12) {
                0..=4 => edits.push((blob, Edit::Write(offset(), 0..data.len()))),
                5..=8 => edits.push((LOG, Edit::Append(part(500)))),
                9 => edits.push((blob, Edit::Truncate(offset()))),
                // Enough extents for a weave.
                _ => edits.extend((0..random_range(30..70)).map(|_| (blob, Edit::Write(offset(), part(100))))),
            }
        }
        Self { data: data.into(), edits }
    }

    /// `content` is the plan's data, on the stores.
    pub fn commit(&self, number: usize, content: &Content) -> Commit {
        let blob = || Create::blob().may_exist().parents();
        let slice = |part: &Range<usize>| content.slice(part.start as u64..part.end as u64);
        let mut commit = Commit::new().create(format!("{RECEIPTS}/{number}"), blob());
        for (index, edit) in &self.edits {
            let path = PATHS[*index];
            commit = match edit {
                Edit::Write(offset, part) => commit.write(path, *offset as u64, &slice(part)),
                Edit::Append(part) => commit.append(path, &slice(part)),
                Edit::Truncate(size) => commit.create(path, blob()).truncate(path, *size as u64),
            };
        }
        commit
    }

    pub fn apply(&self, mut blobs: Blobs) -> Blobs {
        for (index, edit) in &self.edits {
            let bytes = Arc::make_mut(&mut blobs[*index]);
            match edit {
                Edit::Write(offset, part) => {
                    bytes.resize(bytes.len().max(offset + part.len()), 0);
                    bytes[*offset..][..part.len()].copy_from_slice(&self.data[part.clone()]);
                }
                Edit::Append(part) => bytes.extend_from_slice(&self.data[part.clone()]),
                Edit::Truncate(size) => bytes.resize(*size, 0),
            }
        }
        blobs
    }
}
