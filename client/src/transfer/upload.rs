//! The data side of a put: uploading the bytes of local files, and building a tree in a draft.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use futures::future::try_join;
use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;

use super::free_space::FreeSpace;
use super::input::{Input, PIECE_BYTES, Symlinks};
use super::memory_budget::MemoryBudget;
use super::progress::Meter;
use super::scan::{EntryKind, Scan, ScanEntry};
use super::{FILES_IN_FLIGHT, PERMISSION_BITS};
use crate::{Commit, Content, Create, Draft, ErrorKind, Piece, Result, SetAttributes, Volume};

/// How often files are read and sent again because garbage collection took their pages before the commit.
const MAX_REUPLOADS: usize = 3;

/// Whether a commit's `result` calls for uploading its files again, after `reuploads` earlier times.
pub(super) fn needs_reupload<T>(result: &Result<T>, reuploads: usize) -> bool {
    reuploads < MAX_REUPLOADS && result.as_ref().is_err_and(|error| error.kind() == ErrorKind::StaleEpoch)
}

#[derive(Clone)]
pub(super) struct Uploader {
    pub(super) volume: Volume,
    pub(super) meter: Meter,
    pub(super) free_space: FreeSpace,
}

/// Entries whose files are uploaded, and the changes that add them to the draft.
struct UploadedBatch {
    entries: Vec<ScanEntry>,
    changes: Commit,
}

impl Uploader {
    /// An uploader for files that this one has sent before. Their bytes are not counted a second time.
    pub(super) fn for_reupload(&self) -> Self {
        Self { volume: self.volume.clone(), meter: Meter::new(None, |_| {}), free_space: self.free_space.uncharged() }
    }

    /// Uploads one file or stream, as content that is meant for `offset`.
    pub(super) async fn upload_content(&self, mut input: Input, offset: u64) -> Result<Content> {
        let mut writer = self.volume.writer(offset);
        while let Some(piece) = input.next().await? {
            self.free_space.charge(&piece)?;
            let length = piece.length();
            match piece {
                Piece::Data(data) => writer.write(data).await?,
                Piece::Hole(length) => writer.skip(length).await?,
            }
            self.meter.add_bytes(length);
        }
        self.meter.add_file();
        writer.finish().await
    }

    /// Uploads a tree into a new draft. Each batch is staged while the files of the next are uploaded.
    pub(super) async fn upload_tree(&self, mut scan: Scan) -> Result<Draft> {
        let draft = self.volume.draft().await?;
        let mut batch = self.upload_batch(scan.next_batch().await?).await?;
        while !batch.entries.is_empty() {
            let upload_next = async { self.upload_batch(scan.next_batch().await?).await };
            let ((), next) = try_join(self.stage(&draft, batch), upload_next).await?;
            batch = next;
        }
        Ok(draft)
    }

    async fn stage(&self, draft: &Draft, mut batch: UploadedBatch) -> Result<()> {
        let mut reuploads = 0;
        loop {
            let result = draft.stage(batch.changes).await;
            if !needs_reupload(&result, reuploads) {
                return result;
            }
            reuploads += 1;
            batch = self.for_reupload().upload_batch(batch.entries).await?;
        }
    }

    /// Files finish in any order, so that a large one holds up no others. Their changes are then put back in order.
    async fn upload_batch(&self, entries: Vec<ScanEntry>) -> Result<UploadedBatch> {
        let budget = &MemoryBudget::new();
        let upload = |(index, entry): (usize, ScanEntry)| async move {
            self.upload_entry(entry, budget).await.map(|changes| (index, changes))
        };
        let uploads = stream::iter(entries.clone()).enumerate().map(upload).buffer_unordered(FILES_IN_FLIGHT).boxed();
        let mut by_index: Vec<(usize, Commit)> = uploads.try_collect().await?;
        by_index.sort_unstable_by_key(|(index, _)| *index);

        let mut changes = Commit::new();
        for (_, of_entry) in by_index {
            changes = changes.then(of_entry);
        }
        Ok(UploadedBatch { entries, changes })
    }

    async fn upload_entry(&self, entry: ScanEntry, budget: &MemoryBudget) -> Result<Commit> {
        let ScanEntry { path, local, metadata, kind } = entry;
        let create = |create: Create| Commit::new().create(&path, create.owner(metadata.uid(), metadata.gid()));
        let attributes = preserved_attributes(&metadata);
        Ok(match kind {
            EntryKind::File => {
                // Outside the client's write window, an upload holds one piece and one partial page.
                let buffered_bytes = PIECE_BYTES + self.volume.options().page_bytes as u64;
                let _memory = budget.reserve(metadata.len().min(buffered_bytes)).await;
                let content = self.upload_content(Input::open(&local, Symlinks::Refuse).await?, 0).await?;
                create(Create::blob()).write(&path, 0, &content).set_attributes(&path, attributes)
            }
            EntryKind::Symlink(to) => {
                self.meter.add_file();
                create(Create::symlink(to)).set_attributes(&path, SetAttributes { mode: None, ..attributes })
            }
            EntryKind::DirectoryStart => create(Create::directory()),
            // Each new entry changes its directory's modification time, so that time is set last.
            EntryKind::DirectoryEnd => Commit::new().set_attributes(&path, attributes),
        })
    }
}

/// The attributes of a local file that its copy in a volume keeps.
pub(super) fn preserved_attributes(metadata: &Metadata) -> SetAttributes {
    SetAttributes {
        mode: Some(metadata.mode() & PERMISSION_BITS),
        uid: Some(metadata.uid()),
        gid: Some(metadata.gid()),
        modified: metadata.modified().ok().and_then(|time| Timestamp::try_from(time).ok()),
        ..SetAttributes::default()
    }
}
