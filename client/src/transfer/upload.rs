//! Getting the bytes of local files onto the stores, and a tree into a draft.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use futures::future::try_join;
use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;

use super::FILES_IN_FLIGHT;
use super::allowance::Allowance;
use super::chunks::{CHUNK_BYTES, Chunks};
use super::progress::Meter;
use super::room::Room;
use super::scan::{Scan, Step, StepKind};
use crate::{Commit, Content, Create, Draft, ErrorKind, Piece, Result, SetAttributes, Volume};

/// How often files are read and sent anew because garbage collection took their pages before the commit.
const STALE_RETRIES: usize = 3;

#[derive(Clone)]
pub(super) struct Upload {
    pub(super) volume: Volume,
    pub(super) meter: Meter,
    pub(super) room: Room,
}

impl Upload {
    /// Whether `outcome` calls for sending the files again. Then what they hold is not counted a second time.
    pub(super) fn again<T>(&self, outcome: &Result<T>, retries: &mut usize) -> Option<Self> {
        *retries += 1;
        let stale = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::StaleEpoch);
        (stale && *retries <= STALE_RETRIES).then(|| Self {
            volume: self.volume.clone(),
            meter: Meter::new(None, |_| {}),
            room: self.room.anew(),
        })
    }

    pub(super) async fn content(&self, chunks: Chunks, offset: u64) -> Result<Content> {
        let (mut writer, mut rest) = (self.volume.writer(offset), Some(chunks));
        while let Some(chunks) = rest {
            let piece;
            (piece, rest) = chunks.next().await?;
            self.room.spend(&piece)?;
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

    /// Stages each batch while the files of the next are sent.
    pub(super) async fn tree(&self, mut scan: Scan) -> Result<Draft> {
        let draft = self.volume.draft().await?;
        let mut steps = scan.batch().await?;
        let mut changes = self.changes(steps.clone()).await?;
        while !steps.is_empty() {
            let next = async {
                let steps = scan.batch().await?;
                Ok((self.changes(steps.clone()).await?, steps))
            };
            ((), (changes, steps)) = try_join(self.stage(&draft, steps, changes), next).await?;
        }
        Ok(draft)
    }

    async fn stage(&self, draft: &Draft, steps: Vec<Step>, mut changes: Commit) -> Result<()> {
        let mut retries = 0;
        loop {
            let outcome = draft.stage(changes).await;
            let Some(upload) = self.again(&outcome, &mut retries) else { return outcome };
            changes = upload.changes(steps.clone()).await?;
        }
    }

    async fn changes(&self, steps: Vec<Step>) -> Result<Commit> {
        let allowance = &Allowance::new();
        let numbered = |(number, step): (usize, Step)| async move {
            self.change(step, allowance).await.map(|change| (number, change))
        };
        let changes = stream::iter(steps).enumerate().map(numbered).buffer_unordered(FILES_IN_FLIGHT).boxed();
        let mut changes: Vec<(usize, Commit)> = changes.try_collect().await?;
        changes.sort_unstable_by_key(|(number, _)| *number);
        Ok(changes.into_iter().fold(Commit::new(), |all, (_, change)| all.then(change)))
    }

    async fn change(&self, step: Step, allowance: &Allowance) -> Result<Commit> {
        let Step { path, local, metadata, kind } = step;
        let create = |create: Create| Commit::new().create(&path, create.owner(metadata.uid(), metadata.gid()));
        let kept = kept(&metadata);
        Ok(match kind {
            StepKind::File => {
                // Beside the client's window, a writer holds a chunk and a page that is not yet full.
                let most = CHUNK_BYTES + self.volume.options().page_bytes as u64;
                let _memory = allowance.take(metadata.len().min(most)).await;
                let content = self.content(Chunks::open(&local, false).await?, 0).await?;
                create(Create::blob()).write(&path, 0, &content).set_attributes(&path, kept)
            }
            StepKind::Symlink(to) => {
                self.meter.add_file();
                create(Create::symlink(to)).set_attributes(&path, SetAttributes { mode: None, ..kept })
            }
            StepKind::Enter => create(Create::directory()),
            // Each new entry changes a directory's time, so it is set last.
            StepKind::Leave => Commit::new().set_attributes(&path, kept),
        })
    }
}

/// What a volume keeps of a local file's attributes.
pub(super) fn kept(metadata: &Metadata) -> SetAttributes {
    SetAttributes {
        mode: Some(metadata.mode() & 0o7777),
        uid: Some(metadata.uid()),
        gid: Some(metadata.gid()),
        modified: metadata.modified().ok().and_then(|time| Timestamp::try_from(time).ok()),
        ..SetAttributes::default()
    }
}
