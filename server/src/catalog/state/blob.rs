//! A blob's tail: adding intents to it, and replacing them with a woven tree.
//!
//! An *intent* is the row with the extents that one version wrote to one blob. The tail is the intents of all versions
//! after `Inode::woven`, which is the last version that the tree covers.

use std::ops::Range;

use blobweave_core::extent::{self, Extent, Source};
use blobweave_core::id::{Epoch, InodeId, TenantId, Version, VolumeId};
use blobweave_core::limits::{self, TAIL_EXTENTS};
use blobweave_core::tree::Layout;
use blobweave_proto::convert::{extent_from, extents_from};
use blobweave_proto::v1::{Cause, Kind};
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};

use super::CatalogTxn;
use super::editor::Editor;
use super::files::File;
use crate::catalog::tables::{BranchId, FileRow, Table};
use crate::replicated::keys::{self, EMPTY};
use crate::replicated::record::{Due, Inode, Intent, Volume};
use crate::replicated::{ApplyResult, Failure, refusal, required_field};

/// A tail with this many extents is due for a weave.
pub const WEAVE_EXTENTS: u32 = 64;
/// A tail that may overstate the blob's used bytes by this much is due too: only a tree knows where the holes are.
const WEAVE_DOUBTFUL_BYTES: u64 = 1 << 20;

impl Inode {
    pub fn is_due_for_weave(&self) -> bool {
        self.tail_extents >= WEAVE_EXTENTS || self.doubtful_bytes >= WEAVE_DOUBTFUL_BYTES
    }

    /// An upper bound on the used bytes that remain once `cleared` of the blob's bytes are gone. It is exact for a
    /// dense blob. The possible error is added to `doubtful_bytes`.
    fn estimate_used_after_clearing(&mut self, cleared: u64) -> u64 {
        let most = self.used_bytes.min(self.size - cleared);
        let least = self.used_bytes.saturating_sub(cleared);
        self.doubtful_bytes = self.doubtful_bytes.saturating_add(most - least);
        most
    }
}

fn range_end(offset: u64, length: u64) -> ApplyResult<u64> {
    limits::range_end(offset, length).map_err(|error| Failure::Refused(error.into()))
}

/// Validates a write's extents, which count from the start of the write, and moves them to `offset` in the blob.
fn extents_at(write: &proto::Write, offset: u64) -> ApplyResult<Vec<Extent>> {
    let malformed =
        || refusal(ErrorKind::Invalid, "a write's extents must be pages or lists, in order and within its length");
    let mut extents = extents_from(&write.extents).map_err(|_| malformed())?;
    let mut previous_end = 0;
    for extent in &mut extents {
        if extent.start < previous_end || extent.end() > write.length || matches!(extent.source, Source::Node { .. }) {
            return Err(malformed());
        }
        previous_end = extent.end();
        extent.start += offset;
    }
    Ok(extents)
}

impl CatalogTxn<'_, '_> {
    /// Takes the report of a finished weave. A report that comes too late changes nothing, and is not an error.
    pub fn install_tree(&mut self, id: VolumeId, woven: proto::Woven) -> ApplyResult<()> {
        let mut editor = self.edit(id)?;
        editor.install_tree(woven)?;
        editor.stage();
        Ok(())
    }

    /// Gives a blob a tree that has the same bytes in other pages. Returns the version that this makes, or `None` if the
    /// report comes too late.
    ///
    /// Readers of earlier versions hold on to the old pages, so unlike a weave this leaves the old row as it is.
    pub fn rewrite(&mut self, id: VolumeId, woven: proto::Woven) -> ApplyResult<Option<Version>> {
        let mut editor = self.edit(id)?;
        let Some((mut file, used_bytes)) = editor.with_woven_tree(woven)? else { return Ok(None) };
        if used_bytes < file.inode.used_bytes {
            let size = file.inode.size;
            editor.resize(&mut file.inode, size, used_bytes);
        }
        editor.save_bookkeeping(&mut file)?;
        editor.recheck_due(file.id)?;
        Ok(Some(editor.publish(Cause::Cleanup)?.head))
    }

    /// Takes a blob off the list of those that are due for a weave, unless it is due.
    pub fn recheck_due(&mut self, id: VolumeId, inode: InodeId) -> ApplyResult<()> {
        match Volume::find(self.txn, id)? {
            Some(volume) if !volume.retired => self.edit(id)?.recheck_due(inode)?,
            _ => self.txn.delete(Table::Due.of(id).number(inode)),
        }
        Ok(())
    }
}

impl Editor<'_, '_> {
    /// Adds a write's extents to the tail. Returns the offset at which the write began, which for an append is assigned
    /// here.
    pub fn write(&mut self, file: &mut File, write: proto::Write) -> ApplyResult<u64> {
        let size = file.inode.size;
        let offset = write.offset.unwrap_or(size);
        let end = range_end(offset, write.length)?;
        let mut extents = extents_at(&write, offset)?;
        if !extents.is_empty() {
            self.check_epoch(write.epoch)?;
        }
        if write.length == 0 {
            return Ok(offset);
        }

        let data_bytes: u64 = extents.iter().map(Extent::data_bytes).sum();
        let has_gaps = extents.iter().map(|extent| extent.length).sum::<u64>() < write.length;
        let overwritten = offset..end.min(size);
        let overwritten_bytes = overwritten.end.saturating_sub(offset);
        if overwritten_bytes == size {
            self.drop_tree_and_tail(file);
        } else if has_gaps && overwritten_bytes > 0 {
            // The gaps between the extents must hide the old bytes.
            extents.insert(0, Extent::hole(overwritten));
        }
        self.extend_tail(file, extents)?;

        let kept_bytes = file.inode.estimate_used_after_clearing(overwritten_bytes);
        self.resize(&mut file.inode, size.max(end), kept_bytes + data_bytes);
        self.save_modified(file)?;
        Ok(offset)
    }

    pub fn punch(&mut self, file: &mut File, punch: proto::Punch) -> ApplyResult<()> {
        let end = punch.offset.saturating_add(punch.length).min(file.inode.size);
        self.clear(file, punch.offset.min(end)..end, file.inode.size)
    }

    pub fn truncate(&mut self, file: &mut File, size: u64) -> ApplyResult<()> {
        range_end(size, 0)?;
        self.clear(file, size.min(file.inode.size)..file.inode.size, size)
    }

    /// Makes a range within the blob a hole, and sets the blob's size.
    fn clear(&mut self, file: &mut File, range: Range<u64>, new_size: u64) -> ApplyResult<()> {
        let cleared = range.end - range.start;
        if cleared == file.inode.size {
            self.drop_tree_and_tail(file);
        } else if cleared > 0 {
            self.extend_tail(file, vec![Extent::hole(range)])?;
        }
        let kept_bytes = file.inode.estimate_used_after_clearing(cleared);
        self.resize(&mut file.inode, new_size, kept_bytes);
        Ok(self.save_modified(file)?)
    }

    fn drop_tree_and_tail(&mut self, file: &mut File) {
        if file.inode.version == self.version && file.inode.tail_extents > 0 {
            self.txn.delete(FileRow::intents(file.id).key(self.branch, self.version));
        }
        file.inode.root = None;
        file.inode.woven = self.version - 1;
        file.inode.tail_extents = 0;
        file.inode.doubtful_bytes = 0;
        // With no tail, `save` has nothing to copy from an ancestor branch.
        file.stored.branch = self.branch;
    }

    /// Adds extents to this version's intent. A full tail refuses them, which is the backpressure on writers.
    fn extend_tail(&mut self, file: &mut File, extents: Vec<Extent>) -> ApplyResult<()> {
        if extents.is_empty() {
            return Ok(());
        }
        // A commit whose first write to the blob was accepted may finish, however many more it has.
        if file.inode.tail_extents as usize >= TAIL_EXTENTS && !self.extended_tails.contains(&file.id) {
            // A draft's intents cannot be woven before they are published, so waiting would not help.
            if file.inode.woven >= self.volume.head {
                let message =
                    format!("a file of a draft has the limit of {TAIL_EXTENTS} extents: write it in larger parts");
                return Err(refusal(ErrorKind::TooLarge, message));
            }
            self.report_due(file);
            let message = format!(
                "a blob in {} is written faster than its tree is woven: check the metadata shards",
                self.volume.name
            );
            return Err(refusal(ErrorKind::Busy, message));
        }

        self.extended_tails.insert(file.id);
        file.inode.tail_extents += extents.len() as u32;
        let key = FileRow::intents(file.id).key(self.branch, self.version);
        let intent = keys::encode(&Intent { extents: extents.into_iter().map(Into::into).collect() });
        // Concatenated protobuf messages decode as one, so the earlier extents need no decoding.
        if file.inode.version != self.version || !self.txn.append(key.as_bytes(), &intent[EMPTY.len()..])? {
            self.txn.put(key, intent);
        }
        Ok(())
    }

    fn save_modified(&mut self, file: &mut File) -> Result<()> {
        file.inode.modified = self.time;
        self.save(file)?;
        if file.inode.is_due_for_weave() {
            self.txn.put(Table::Due.of(self.volume.id()).number(file.id), EMPTY);
            self.report_due(file);
        }
        Ok(())
    }

    /// Tells the leader, through the command's reply, that the blob needs a ticket.
    fn report_due(&mut self, file: &File) {
        self.due.retain(|due| due.inode != file.id.0);
        self.due.push(Due { inode: file.id.0, woven: file.inode.woven, tail_extents: file.inode.tail_extents });
    }

    /// Invariant 6: a value that a sweep may be removing cannot become part of a version.
    fn check_epoch(&self, epoch: Epoch) -> ApplyResult<()> {
        let current = self.cluster.epoch();
        // No horizon is past the current epoch, so most commits need not look it up.
        if epoch == current {
            return Ok(());
        }
        let horizon = self.cluster.horizon(self.txn, TenantId::of(&self.volume.tenant))?.max(1);
        if (horizon..=current).contains(&epoch) {
            return Ok(());
        }
        let message = format!(
            "the data carries epoch {epoch}, and only {horizon} to {current} are safe from garbage collection: write it again"
        );
        Err(refusal(ErrorKind::StaleEpoch, message))
    }

    /// Replaces the intents that a woven tree covers with that tree, if the blob still has the tree it was built on.
    ///
    /// The blob's bytes stay the same, so the inode's row is rewritten in place, and no version is made.
    fn install_tree(&mut self, woven: proto::Woven) -> ApplyResult<()> {
        let covers_nothing = woven.span.is_some_and(|span| span.through == span.after);
        let Some((mut file, used_bytes)) = self.with_woven_tree(woven)?.filter(|_| !covers_nothing) else {
            return Ok(());
        };
        file.stored.value = keys::encode(&file.inode);
        self.chain.put(self.txn, FileRow::inode(file.id), file.stored.clone());

        if used_bytes < file.inode.used_bytes {
            let size = file.inode.size;
            self.resize(&mut file.inode, size, used_bytes);
            self.save_bookkeeping(&mut file)?;
        }
        Ok(self.recheck_due(file.id)?)
    }

    /// The blob as it is with the woven tree, and its used bytes by that tree. No row is written. `None` if the blob no
    /// longer has the tree that the weave was built on.
    fn with_woven_tree(&self, woven: proto::Woven) -> ApplyResult<Option<(File, u64)>> {
        let span = required_field(woven.span, "span")?;
        let root = woven.root.as_ref().map(extent_from).transpose();
        let root = root.map_err(|error| refusal(ErrorKind::Invalid, error.to_string()))?;
        self.check_epoch(woven.epoch)?;
        let Some(mut file) = self.files().get(InodeId(span.inode))? else { return Ok(None) };
        let is_built_on_current_tree = file.inode.kind() == Kind::Blob
            && self.branch == BranchId(span.branch)
            && file.inode.woven == span.after
            && file.inode.root == woven.base;
        let newest_published = file.inode.version.min(self.volume.head);
        if !is_built_on_current_tree || !(span.after..=newest_published).contains(&span.through) {
            return Ok(None);
        }

        file.inode.root = woven.root;
        file.inode.woven = span.through;
        let tail = Layout::try_from(&self.files().layout(&file, Version::MAX)?).map_err(Error::from)?.tail;
        file.inode.tail_extents = tail.len() as u32;
        // What the rest of the tail cuts out of the tree stays doubtful until that is woven too.
        if tail.is_empty() {
            file.inode.doubtful_bytes = 0;
        }
        let used_bytes = extent::overlay(root.into_iter().chain(tail)).iter().map(Extent::data_bytes).sum();
        Ok(Some((file, used_bytes)))
    }

    fn recheck_due(&mut self, inode: InodeId) -> Result<()> {
        if !self.files().get(inode)?.is_some_and(|file| file.inode.is_due_for_weave()) {
            self.txn.delete(Table::Due.of(self.volume.id()).number(inode));
        }
        Ok(())
    }
}
