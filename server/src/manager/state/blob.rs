//! A blob's tail: adding intents to it, and trading them for a woven tree.

use blobweave_core::extent::{self, Extent, Source};
use blobweave_core::limits::{self, TAIL_EXTENTS};
use blobweave_core::tree::Layout;
use blobweave_proto::convert::{extent_from, extents_from};
use blobweave_proto::v1::Kind;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};

use super::branch::Found;
use super::editor::Editor;
use super::failure::{Failure, Outcome, given, refusal};
use super::files::File;
use super::keys::{self, EMPTY, Row, Table};
use super::record::{Due, Inode, Intent};
use crate::rows::Rows;

/// A tail this long is due for a weave.
pub const WEAVE_EXTENTS: u32 = 64;
/// So is one that may overstate the blob's used bytes by this much: only its tree knows where the holes are.
const WEAVE_DOUBTFUL_BYTES: u64 = 1 << 20;

impl Inode {
    pub fn is_due(&self) -> bool {
        self.tail_extents >= WEAVE_EXTENTS || self.doubtful_bytes >= WEAVE_DOUBTFUL_BYTES
    }

    /// The most used bytes that can be left when `cleared` of the blob's bytes are gone. For a dense blob it is exact.
    fn used_after_clearing(&mut self, cleared: u64) -> u64 {
        let most = self.used_bytes.min(self.size - cleared);
        self.doubtful_bytes = self.doubtful_bytes.saturating_add(most - self.used_bytes.saturating_sub(cleared));
        most
    }
}

fn range_end(offset: u64, length: u64) -> Outcome<u64> {
    limits::range_end(offset, length).map_err(|error| Failure::Refused(error.into()))
}

/// A write's extents, moved to `offset`.
fn place(write: &proto::Write, offset: u64) -> Outcome<Vec<Extent>> {
    let mut end = 0;
    let in_order = |extent: &Extent| {
        std::mem::replace(&mut end, extent.end()) <= extent.start
            && end <= write.length
            && !matches!(extent.source, Source::Node { .. })
    };
    match extents_from(&write.extents) {
        Ok(extents) if extents.iter().all(in_order) => {
            Ok(extents.into_iter().map(|extent| Extent { start: offset + extent.start, ..extent }).collect())
        }
        _ => {
            Err(refusal(ErrorKind::Invalid, "a write's extents must be pages or lists, in order and within its length"))
        }
    }
}

impl Editor<'_, '_> {
    /// Returns where the write began.
    pub fn write(&mut self, file: &mut File, write: proto::Write) -> Outcome<u64> {
        let size = file.inode.size;
        let offset = write.offset.unwrap_or(size);
        let end = range_end(offset, write.length)?;
        let extents = place(&write, offset)?;
        if !extents.is_empty() {
            self.check_epoch(write.epoch)?;
        }
        if write.length == 0 {
            return Ok(offset);
        }
        let data_bytes: u64 = extents.iter().map(Extent::data_bytes).sum();
        let covered = offset..end.min(size);
        let covered_bytes = covered.end.saturating_sub(offset);
        if covered_bytes == size {
            self.empty(file);
        }
        // Gaps between the extents must hide what was there.
        let has_gaps = extents.iter().map(|extent| extent.length).sum::<u64>() < write.length;
        let backdrop = (has_gaps && covered_bytes > 0 && covered_bytes < size).then(|| Extent::hole(covered));
        self.lay(file, backdrop.into_iter().chain(extents).collect())?;
        let kept = file.inode.used_after_clearing(covered_bytes);
        self.resize(&mut file.inode, size.max(end), kept + data_bytes);
        self.changed(file).map(|()| offset)
    }

    pub fn punch(&mut self, file: &mut File, punch: proto::Punch) -> Outcome<()> {
        let end = punch.offset.saturating_add(punch.length).min(file.inode.size);
        self.clear(file, punch.offset.min(end), end, file.inode.size)
    }

    pub fn truncate(&mut self, file: &mut File, size: u64) -> Outcome<()> {
        range_end(size, 0)?;
        self.clear(file, size.min(file.inode.size), file.inode.size, size)
    }

    /// Makes a range within the blob a hole, and gives the blob a size.
    fn clear(&mut self, file: &mut File, start: u64, end: u64, new_size: u64) -> Outcome<()> {
        let size = file.inode.size;
        if end - start == size {
            self.empty(file);
        } else if start < end {
            self.lay(file, vec![Extent::hole(start..end)])?;
        }
        let kept = file.inode.used_after_clearing(end - start);
        self.resize(&mut file.inode, new_size, kept);
        self.changed(file)
    }

    /// Drops the tree and the tail.
    fn empty(&mut self, file: &mut File) {
        if file.inode.version == self.version && file.inode.tail_extents > 0 {
            self.txn.delete(Row::intents(file.id).key(self.branch, self.version));
        }
        let inode = &mut file.inode;
        (inode.root, inode.woven, inode.tail_extents, inode.doubtful_bytes) = (None, self.version - 1, 0, 0);
        // With no tail, there is nothing to bring along from an ancestor.
        file.found.branch = self.branch;
    }

    fn lay(&mut self, file: &mut File, extents: Vec<Extent>) -> Outcome<()> {
        if extents.is_empty() {
            return Ok(());
        }
        // A commit that was let in may finish, however many writes it has.
        if file.inode.tail_extents as usize >= TAIL_EXTENTS && !self.laid.contains(&file.id) {
            // What is staged cannot be woven before it is published.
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
        self.laid.insert(file.id);
        let key = Row::intents(file.id).key(self.branch, self.version);
        let earlier = if file.inode.version == self.version { self.txn.get(&key.0)? } else { None };
        file.inode.tail_extents += extents.len() as u32;
        // Encoded messages add up when they are joined, so the earlier ones need no decoding.
        let intent = keys::encode(&Intent { extents: extents.into_iter().map(Into::into).collect() });
        self.txn.put(key, earlier.map_or(intent.clone(), |earlier| [&earlier[..], &intent[1..]].concat().into()));
        Ok(())
    }

    fn changed(&mut self, file: &mut File) -> Outcome<()> {
        file.inode.modified = self.time;
        self.save(file)?;
        if file.inode.is_due() {
            self.txn.put(Table::Due.of(self.volume.id).number(file.id), EMPTY);
            self.report_due(file);
        }
        Ok(())
    }

    fn report_due(&mut self, file: &File) {
        self.due.retain(|due| due.inode != file.id);
        self.due.push(Due { inode: file.id, woven: file.inode.woven, tail_extents: file.inode.tail_extents });
    }

    /// Invariant 6: what a sweep may be taking cannot become part of a version.
    fn check_epoch(&self, epoch: u64) -> Outcome<()> {
        let (horizon, current) = (self.cluster.horizon.max(1), self.cluster.epoch());
        if (horizon..=current).contains(&epoch) {
            return Ok(());
        }
        let message = format!(
            "the data carries epoch {epoch}, and only {horizon} to {current} are safe from garbage collection: write it again"
        );
        Err(refusal(ErrorKind::StaleEpoch, message))
    }

    /// Takes a woven tree in place of the intents that it covers, if the blob still has the tree that it was built on.
    ///
    /// The bytes stay the same, so the inode's row is rewritten where it is, and no version is made.
    pub fn install(&mut self, woven: proto::Woven) -> Outcome<()> {
        let span = given(woven.span, "span")?;
        let root = woven.root.as_ref().map(extent_from).transpose();
        let root = root.map_err(|error| Failure::Refused(Error::new(ErrorKind::Invalid, error.to_string())))?;
        self.check_epoch(woven.epoch)?;
        let fits = |file: &File| {
            let inode = &file.inode;
            (inode.kind(), self.branch, inode.woven, &inode.root) == (Kind::Blob, span.branch, span.after, &woven.base)
                && (span.after + 1..=inode.version.min(self.volume.head)).contains(&span.through)
        };
        let Some(mut file) = self.files().get(span.inode)?.filter(fits) else { return Ok(()) };
        (file.inode.root, file.inode.woven) = (woven.root, span.through);
        let tail = Layout::try_from(&self.files().layout(&file, u64::MAX)?).map_err(Error::from)?.tail;
        file.inode.tail_extents = tail.len() as u32;
        // What the rest of the tail cuts out of the tree stays in doubt until that is woven too.
        if tail.is_empty() {
            file.inode.doubtful_bytes = 0;
        }
        file.found = Found { value: keys::encode(&file.inode), ..file.found };
        self.chain.put(self.txn, Row::inode(file.id), file.found.clone());

        let used_bytes: u64 = extent::overlay(root.into_iter().chain(tail)).iter().map(Extent::data_bytes).sum();
        if used_bytes < file.inode.used_bytes {
            let size = file.inode.size;
            self.resize(&mut file.inode, size, used_bytes);
            self.amend(&mut file)?;
        }
        Ok(self.recheck(span.inode)?)
    }

    pub fn recheck(&mut self, inode: u64) -> Result<()> {
        if !self.files().get(inode)?.is_some_and(|file| file.inode.is_due()) {
            self.txn.delete(Table::Due.of(self.volume.id).number(inode));
        }
        Ok(())
    }
}
