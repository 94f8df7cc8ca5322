//! Rewriting the ranges of a blob that small writes have fragmented, so that each is one page again.
//!
//! The new pages join the tail of a ticket, which is woven as usual. Writers go on meanwhile: what they have
//! changed is left out, and what they commit after the ticket stays in the tail, on top of the new tree.

use std::ops::Range;

use blobweave_core::extent::{self, Extent};
use blobweave_core::id::InodeId;
use blobweave_core::tree::{Layout, Walk};
use blobweave_proto::convert::required;
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::submit_request::Action;
use futures::{StreamExt, TryStreamExt, stream};

use crate::request::call_leader;
use crate::uncommitted::Uncommitted;
use crate::{Blob, Content, Result, View, Volume};

const CONCURRENT_RANGES: usize = 4;

pub trait RewriteExt {
    /// Rewrites those of the ranges that would get at least `min_saved_extents` fewer extents, and returns how many it has.
    /// The view must follow the newest version. This makes at most one version, in which no byte or attribute differs.
    ///
    /// It does nothing under a grant, below feature level 2, with `durability: memory`, or while stores are filling up.
    async fn rewrite(&self, inode: InodeId, ranges: Vec<Range<u64>>, min_saved_extents: usize) -> Result<usize>;
}

/// A range of a blob, stored anew.
struct Replacement {
    range: Range<u64>,
    /// The pages that the bytes were read from.
    old_pages: Vec<Extent>,
    content: Content,
}

impl RewriteExt for View {
    async fn rewrite(&self, inode: InodeId, ranges: Vec<Range<u64>>, min_saved_extents: usize) -> Result<usize> {
        let volume = &self.volume;
        // The first ticket only asks for permission, since it would be out of date after the upload.
        if !volume.may_rewrite() || volume.issue_ticket(inode).await?.is_none() {
            return Ok(0);
        }
        let blob = &self.open(inode).await?;
        let replace = |range| async move { volume.store_anew(blob, range, min_saved_extents).await };
        let stored: Vec<_> =
            stream::iter(ranges).map(replace).buffered(CONCURRENT_RANGES).boxed().try_collect().await?;
        let replacements: Vec<_> = stored.into_iter().flatten().collect();
        if replacements.is_empty() { Ok(0) } else { volume.install(inode, &replacements).await }
    }
}

/// The ranges that have data, without the holes between them.
fn data_runs(pages: &[Extent]) -> Vec<Range<u64>> {
    let runs = pages.chunk_by(|earlier, later| earlier.end() == later.start);
    runs.filter_map(|run| Some(run.first()?.start..run.last()?.end())).collect()
}

/// The parts of `old` that `current` still has. Pages never change, so the same pages are the same bytes.
fn unchanged(old: &[Extent], current: &[Extent]) -> Vec<Extent> {
    let parts = old
        .iter()
        .flat_map(|old| extent::within(current, old.range()).filter(move |part| old.clip(part.range()) == Some(*part)));
    parts.collect()
}

impl Volume {
    async fn issue_ticket(&self, inode: InodeId) -> Result<Option<proto::Ticket>> {
        let request = proto::IssueTicketRequest { volume: self.id().0, inode: inode.0 };
        Ok(call_leader!(self.client(), issue_ticket, request).await?.ticket)
    }

    async fn pages_within(&self, extents: &[Extent], range: Range<u64>) -> Result<Vec<Extent>> {
        let mut walk = Walk::new(extents, range);
        let mut pages = Vec::new();
        while let Some(page) = walk.next(self.values()).await? {
            extent::push_joined(&mut pages, page);
        }
        Ok(pages)
    }

    /// `None` if the range is not fragmented enough.
    async fn store_anew(
        &self,
        blob: &Blob,
        range: Range<u64>,
        min_saved_extents: usize,
    ) -> Result<Option<Replacement>> {
        let reader = blob.reader();
        let range = reader.clamp(range.start, range.end - range.start);
        let old_pages = self.pages_within(&reader.extents, range.clone()).await?;
        if old_pages.len() - data_runs(&old_pages).len() < min_saved_extents.max(1) {
            return Ok(None);
        }
        let content = self.upload(range.start, reader.read(range.start, range.end - range.start).await?).await?;
        Ok(Some(Replacement { range, old_pages, content }))
    }

    /// Returns how many of the replacements are now in the blob.
    async fn install(&self, inode: InodeId, replacements: &[Replacement]) -> Result<usize> {
        let Some(mut ticket) = self.issue_ticket(inode).await? else { return Ok(0) };
        let layout = required(ticket.layout.as_mut(), "layout")?;
        let current = Layout::try_from(&*layout)?.flatten();
        let mut installed = 0;
        for Replacement { range, old_pages, content } in replacements {
            let kept = unchanged(old_pages, &self.pages_within(&current, range.clone()).await?);
            let runs = data_runs(&kept);
            if runs.len() == kept.len() {
                continue;
            }
            installed += 1;
            // Holes stay holes, so the blob's used bytes do not change.
            for run in runs {
                let part = content.slice(run.start - range.start..run.end - range.start);
                let placed = part.reader.extents.iter().map(|new| Extent { start: run.start + new.start, ..*new });
                layout.tail.extend(placed.map(proto::Extent::from));
            }
        }
        if installed == 0 {
            return Ok(0);
        }

        let contents = replacements.iter().map(|replacement| &replacement.content.uncommitted);
        let oldest = Uncommitted::hold_oldest_epoch(contents, self.hold_current_epoch());
        let mut woven = self.values().weave(ticket).await?;
        woven.epoch = woven.epoch.min(oldest.epoch);
        let reply = self.submit(Action::Rewrite(woven)).await?;
        Ok(if reply.version == 0 { 0 } else { installed })
    }
}

#[cfg(test)]
mod tests {
    use blobweave_core::extent::Source;
    use blobweave_core::id::{GroupId, ValueName, ValueRef};

    use super::*;

    #[test]
    fn what_was_written_punched_or_moved_meanwhile_is_left_out() {
        let page = |name: u8, range: Range<u64>, offset| {
            let value = ValueRef { group: GroupId(1), name: ValueName([name; 32]) };
            Extent { start: range.start, length: range.end - range.start, source: Source::Page { value, offset } }
        };
        let old = [page(1, 0..10, 0), page(2, 10..20, 5), page(3, 20..30, 0), page(4, 40..50, 0)];
        let changes = [page(9, 12..14, 0), Extent::hole(18..22), page(9, 30..40, 0), page(4, 40..45, 5)];
        let current = extent::overlay(old.into_iter().chain(changes));
        assert_eq!(data_runs(&unchanged(&old, &current)), [0..12, 14..18, 22..30, 45..50]);
    }
}
