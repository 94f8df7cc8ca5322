//! The versions that someone can read, laid out over the branches.

use std::collections::BTreeMap;
use std::ops::Range;

use blobweave_core::id::Version;
use blobweave_proto::Result;

use crate::manager::state::branch;
use crate::manager::state::keys::Row;
use crate::manager::state::record::Volume;
use crate::rows::Rows;

#[derive(Debug, Default)]
pub struct Cuts {
    /// Every branch that has a version to be read, and all their ancestors.
    pub branches: BTreeMap<u64, BranchCuts>,
}

#[derive(Debug, Default)]
pub struct BranchCuts {
    /// Its own versions: the end of each run, by its start. Runs do not overlap.
    runs: BTreeMap<Version, Version>,
    /// By the version that they forked at.
    children: BTreeMap<Version, Vec<u64>>,
    /// Rows after this version are staged, and may yet be written again.
    pub published: Version,
}

impl Cuts {
    /// All that a volume keeps, and what is staged in it.
    pub fn add_volume(&mut self, rows: &dyn Rows, volume: &Volume) -> Result<()> {
        for tag in volume.tags(rows) {
            self.add_older(rows, volume, tag?.version)?;
        }
        self.add_untagged(rows, volume)
    }

    pub fn add_untagged(&mut self, rows: &dyn Rows, volume: &Volume) -> Result<()> {
        for version in &volume.held {
            self.add_older(rows, volume, *version)?;
        }
        if volume.retired { Ok(()) } else { self.add(rows, volume, volume.kept_from..Version::MAX) }
    }

    fn add_older(&mut self, rows: &dyn Rows, volume: &Volume, version: Version) -> Result<()> {
        if version < volume.kept_from { self.add(rows, volume, version..version + 1) } else { Ok(()) }
    }

    pub fn add(&mut self, rows: &dyn Rows, volume: &Volume, versions: Range<Version>) -> Result<()> {
        let ends = volume.spans.iter().skip(1).map(|next| next.first).chain([Version::MAX]);
        for (span, end) in volume.spans.iter().zip(ends) {
            let end = if span.lost_from > 0 { end.min(span.lost_from) } else { end };
            let run = versions.start.max(span.first)..versions.end.min(end);
            if !run.is_empty() {
                self.add_ancestry(rows, span.branch)?;
                let cuts = self.branches.entry(span.branch).or_default();
                cuts.runs.insert(run.start, run.end);
                cuts.published = volume.head;
            }
        }
        Ok(())
    }

    fn add_ancestry(&mut self, rows: &dyn Rows, mut id: u64) -> Result<()> {
        let mut child = None;
        while id != 0 {
            let known = self.branches.contains_key(&id);
            let cuts = self
                .branches
                .entry(id)
                .or_insert_with(|| BranchCuts { published: Version::MAX, ..BranchCuts::default() });
            if let Some((fork, child)) = child {
                cuts.children.entry(fork).or_default().push(child);
            }
            if known {
                break;
            }
            let record = branch::load(rows, id)?;
            (child, id) = (Some((record.fork, id)), record.parent);
        }
        Ok(())
    }

    /// The first and the last version in a range that can be read, where all cuts are of one volume.
    pub fn bounds_within(&self, versions: Range<Version>) -> Option<(Version, Version)> {
        let runs = self
            .branches
            .values()
            .flat_map(|cuts| &cuts.runs)
            .map(|(start, end)| versions.start.max(*start)..versions.end.min(*end));
        let runs = runs.filter(|run| !run.is_empty());
        Some((runs.clone().map(|run| run.start).min()?, runs.map(|run| run.end - 1).max()?))
    }

    /// Whether anyone can read what a row of `branch` is during `versions`: in the branch itself, or through a
    /// descendant that has not written the row by then.
    pub fn see(&self, rows: &dyn Rows, branch: u64, row: &Row, versions: Range<Version>) -> Result<bool> {
        let Some(cuts) = self.branches.get(&branch) else { return Ok(false) };
        if cuts.runs.range(..versions.end).next_back().is_some_and(|(_, end)| *end > versions.start) {
            return Ok(true);
        }
        let mut heirs: Vec<u64> = cuts.children.range(versions).flat_map(|(_, children)| children).copied().collect();
        while let Some((heir, cuts)) = heirs.pop().and_then(|heir| self.branches.get_key_value(&heir)) {
            let inherits_at = |version: &Version| branch::newest(rows, *heir, row, *version).map(|own| own.is_none());
            if cuts.runs.keys().next().map(inherits_at).transpose()? == Some(true) {
                return Ok(true);
            }
            for (fork, children) in &cuts.children {
                if !inherits_at(fork)? {
                    break;
                }
                heirs.extend(children);
            }
        }
        Ok(false)
    }
}
