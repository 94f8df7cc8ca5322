//! One pass over a branch's rows that parts those which no version needs from the extents that some version shows.
//!
//! It must be exact, not merely on the safe side: a list that one cycle takes for hidden and sweeps could not be
//! fetched by a later cycle that took it for live.

use std::collections::BTreeSet;
use std::sync::Arc;

use blobweave_core::extent::{self, Extent};
use blobweave_core::id::Version;
use blobweave_proto::Result;
use blobweave_proto::convert::{extent_from, extents_from};
use blobweave_rpc::runtime;
use bytes::Bytes;

use super::cuts::Cuts;
use crate::manager::state::branch;
use crate::manager::state::keys::{self, Key, Part, Row, Table};
use crate::manager::state::record::{Inode, Intent};
use crate::rows::Rows;

/// A step ends after this many rows and extents.
const STEP_WORK: usize = 4096;

#[derive(Debug, Default)]
pub struct Sifted {
    /// Keys to delete, in this order.
    pub garbage: Vec<Bytes>,
    pub live: Vec<Extent>,
}

struct Sifter {
    rows: Arc<dyn Rows>,
    cuts: Arc<Cuts>,
    branch: u64,
    has_parent: bool,
    next: Option<Key>,
    /// The row whose versions are being passed, newest first, and the last of them.
    current: Option<(Row, Version)>,
    /// Versions that say the row is gone. They are needed only if an older version is, or the parent's.
    gone: Vec<Version>,
    run: Option<Run>,
    /// The intents in the tails of the current inode's kept versions.
    tails: (u64, BTreeSet<Version>),
    out: Sifted,
}

/// Kept versions of a blob that have the same tree. Each shows no more than the one before it and its own intents.
struct Run {
    inode: Inode,
    /// Up to the oldest version passed so far.
    tail: Vec<(Version, Vec<Extent>)>,
}

/// The branches that are left to sift, each with whether it has a parent.
pub struct Sifting {
    rows: Arc<dyn Rows>,
    cuts: Arc<Cuts>,
    branches: Vec<(u64, bool)>,
    current: Option<Sifter>,
}

impl Sifting {
    pub fn of(rows: Arc<dyn Rows>, cuts: Arc<Cuts>, branch: u64, has_parent: bool) -> Self {
        Self { rows, cuts, branches: vec![(branch, has_parent)], current: None }
    }

    /// Every branch of the cuts, for those who want only the live extents.
    pub fn all(rows: Arc<dyn Rows>, cuts: Arc<Cuts>) -> Self {
        Self { branches: cuts.branches.keys().map(|branch| (*branch, true)).collect(), rows, cuts, current: None }
    }

    pub async fn next(&mut self) -> Result<Option<Sifted>> {
        let begin = |(branch, has_parent)| Sifter {
            rows: self.rows.clone(),
            cuts: self.cuts.clone(),
            branch,
            has_parent,
            next: Some(Table::File.of(branch)),
            current: None,
            gone: Vec::new(),
            run: None,
            tails: (0, BTreeSet::new()),
            out: Sifted::default(),
        };
        let Some(mut sifter) = self.current.take().or_else(|| self.branches.pop().map(begin)) else { return Ok(None) };
        sifter = runtime::blocking(move || sifter.sift_some().map(|()| sifter)).await?;
        let sifted = std::mem::take(&mut sifter.out);
        self.current = sifter.next.is_some().then_some(sifter);
        Ok(Some(sifted))
    }
}

impl Sifter {
    fn sift_some(&mut self) -> Result<()> {
        let (rows, Some(from)) = (self.rows.clone(), self.next.take()) else { return Ok(()) };
        for (count, found) in Table::File.of(self.branch).scan_from(&*rows, &from).enumerate() {
            let (key, value) = found?;
            if count + self.out.live.len() >= STEP_WORK {
                self.next = Some(Key(key.into()));
                return Ok(());
            }
            self.sift(&key, value)?;
        }
        self.end_row()
    }

    fn sift(&mut self, key: &Bytes, value: Bytes) -> Result<()> {
        let (row, version) = Row::in_key(key)?;
        let replaced_at = match &self.current {
            Some((current, newer)) if *current == row => *newer,
            _ => self.end_row().map(|()| Version::MAX)?,
        };
        self.current = Some((row.clone(), version));
        let (inode, part, _) = row.parts()?;
        if part == Part::Intents {
            if self.tails.0 != inode || !self.tails.1.contains(&version) {
                self.out.garbage.push(key.clone());
            }
        } else if !self.cuts.see(&*self.rows, self.branch, &row, version..replaced_at)? {
            self.discard(&row, version);
        } else if value.len() > 1 {
            self.gone.clear();
            if part == Part::Inode {
                self.keep_inode(inode, keys::decode(value)?)?;
            }
        } else if !self.has_parent && self.cuts.branches.get(&self.branch).is_some_and(|cuts| version <= cuts.published)
        {
            self.gone.push(version);
        }
        Ok(())
    }

    fn discard(&mut self, row: &Row, version: Version) {
        self.out.garbage.extend([row.key(self.branch, version).into(), row.change_key(self.branch, version).into()]);
    }

    fn end_row(&mut self) -> Result<()> {
        if let Some((row, _)) = self.current.take() {
            std::mem::take(&mut self.gone).into_iter().for_each(|version| self.discard(&row, version));
        }
        self.end_run()
    }

    fn keep_inode(&mut self, id: u64, inode: Inode) -> Result<()> {
        if let Some(run) =
            self.run.as_mut().filter(|run| (&run.inode.root, run.inode.woven) == (&inode.root, inode.woven))
        {
            let newer = run.tail.split_off(run.tail.partition_point(|(version, _)| *version <= inode.version));
            self.out.live.extend(extent::overlay(newer.into_iter().flat_map(|(_, extents)| extents)));
            return Ok(());
        }
        self.end_run()?;
        if self.tails.0 != id {
            self.tails = (id, BTreeSet::new());
        }
        let mut tail = Vec::new();
        if inode.tail_extents > 0 {
            for intent in branch::intents(&*self.rows, self.branch, id, inode.woven, inode.version)? {
                self.tails.1.insert(intent.version);
                tail.push((intent.version, extents_from(&keys::decode::<Intent>(intent.value)?.extents)?));
            }
        }
        self.run = Some(Run { inode, tail });
        Ok(())
    }

    fn end_run(&mut self) -> Result<()> {
        if let Some(Run { inode, tail }) = self.run.take() {
            let root = inode.root.as_ref().map(extent_from).transpose()?;
            self.out
                .live
                .extend(extent::overlay(root.into_iter().chain(tail.into_iter().flat_map(|(_, extents)| extents))));
        }
        Ok(())
    }
}
