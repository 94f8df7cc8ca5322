//! How much a volume's history takes on the version managers, and refusing the requests that would add to one that the
//! leader holds back. `leader/history_shares.rs` decides which those are.
//!
//! Each version logs how many bytes of rows the volume has replaced so far, so the history since any version is a
//! subtraction.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use blobweave_core::id::{LeaseId, Version, VolumeId};
use blobweave_proto::v1::submit_request::Action;
use blobweave_proto::v1::{Change, SpaceOutlook, change};
use blobweave_proto::{Error, ErrorKind, Result, with_space_outlook};

use super::CatalogTxn;
use super::editor::Editor;
use crate::replicated::record::{HistoryHold, Logged, Volume};
use crate::replicated::{ApplyResult, Failure, refusal};
use crate::rows::Rows;

/// About the size of a version's row in the log, which is written after the count.
const LOG_ROW_BYTES: u64 = 64;
/// How much a held volume still takes of changes that a mount has acknowledged under the write delegation, and of
/// commits that change nothing.
const SLACK_BYTES: u64 = 32 << 20;

/// What a volume's history would take, depending on where it begins.
pub struct HistorySize<'a> {
    rows: &'a dyn Rows,
    volume: &'a Volume,
    /// The versions that tags or readers keep, however old they are.
    pinned: BTreeMap<Version, Logged>,
}

impl<'a> HistorySize<'a> {
    pub fn of(rows: &'a dyn Rows, volume: &'a Volume) -> Result<Self> {
        let mut pinned = BTreeMap::new();
        for version in volume.tagged_versions(rows)?.into_iter().chain(volume.held.iter().copied()) {
            pinned.extend(volume.log_entry(rows, version)?.map(|logged| (version, logged)));
        }
        Ok(Self { rows, volume, pinned })
    }

    /// The bytes of the rows that the head does not need, if all versions from `oldest` on and the pinned ones are kept.
    pub fn bytes_from(&self, oldest: Version) -> Result<u64> {
        let replaced_in_all = self.volume.replaced_bytes;
        let mut replaced_by_next =
            self.volume.log_entry(self.rows, oldest)?.map_or(replaced_in_all, |logged| logged.replaced_bytes);
        let mut bytes = replaced_in_all.saturating_sub(replaced_by_next);
        // A pinned version keeps no more than it has, and no more than was replaced before the next one that is kept.
        for (_, logged) in self.pinned.range(..oldest).rev() {
            let replaced = replaced_by_next.saturating_sub(logged.replaced_bytes);
            bytes = bytes.saturating_add(replaced.min(logged.tally.unwrap_or_default().metadata_bytes()));
            replaced_by_next = logged.replaced_bytes;
        }
        Ok(bytes)
    }

    /// The first of `versions` from which the history takes at most `bytes`, or else the last.
    pub fn oldest_within(&self, bytes: u64, versions: RangeInclusive<Version>) -> Result<Version> {
        let (mut first, mut last) = versions.into_inner();
        while first < last {
            let middle = first.midpoint(last);
            if self.bytes_from(middle)? <= bytes {
                last = middle;
            } else {
                first = middle + 1;
            }
        }
        Ok(last)
    }
}

impl Volume {
    /// Counts the rows that a rollback to `version` takes from the head: those that were added or rewritten since.
    pub(super) fn count_rolled_back_rows(&mut self, rows: &dyn Rows, version: Version) -> Result<()> {
        let restored = self.log_entry(rows, version)?.unwrap_or_default();
        let replaced_since = self.replaced_bytes.saturating_sub(restored.replaced_bytes);
        let shared = restored.tally.unwrap_or_default().metadata_bytes().saturating_sub(replaced_since);
        self.replaced_bytes = self.replaced_bytes.saturating_add(self.metadata_bytes().saturating_sub(shared));
        Ok(())
    }
}

impl Editor<'_, '_> {
    /// Counts what the command has replaced: the rows that it wrote, less the growth of the head. It is called once,
    /// when they are staged or published.
    pub(super) fn count_replaced_rows(&mut self) {
        if self.has_limits() {
            let written = self.txn.changed_bytes() as u64;
            let replaced = (written + self.metadata_bytes_before).saturating_sub(self.volume.metadata_bytes());
            self.volume.replaced_bytes = self.volume.replaced_bytes.saturating_add(replaced + LOG_ROW_BYTES);
        }
    }
}

fn only_checks(change: &Change) -> bool {
    matches!(change.action, Some(change::Action::Require(_) | change::Action::RequireLease(_)))
}

/// Whether the changes remove something and add nothing, so that only so many such commits can follow one another.
fn only_remove(changes: &[Change]) -> bool {
    let removes = |change: &Change| matches!(change.action, Some(change::Action::Remove(_)));
    changes.iter().any(removes) && changes.iter().all(|change| removes(change) || only_checks(change))
}

impl CatalogTxn<'_, '_> {
    /// Refuses a request that would add to a history which the leader holds back. Removals are always taken.
    pub fn check_history_hold(&mut self, id: VolumeId, action: &Action, hold: Option<HistoryHold>) -> ApplyResult<()> {
        let Some(hold) = hold else { return Ok(()) };
        match action {
            Action::Commit(commit) if !only_remove(&commit.changes) => {
                let mut editor = self.edit(id)?;
                editor.lease = LeaseId(commit.lease);
                let is_write_back =
                    commit.changes.iter().all(|change| change.time.is_some()) && editor.was_ever_delegated()?;
                let has_slack = editor.volume.replaced_bytes.saturating_sub(hold.replaced_bytes) < SLACK_BYTES;
                if has_slack && (is_write_back || commit.changes.iter().all(only_checks)) {
                    return Ok(());
                }
            }
            Action::Stage(_) | Action::Rollback(_) | Action::Rewrite(_) => {}
            _ => return Ok(()),
        }

        let name = Volume::load_live(self.txn, id)?.name;
        let cause = format!(
            "a version manager's disk is filling up, and the history of volume {name} is over its share of {} bytes",
            hold.share_bytes
        );
        if hold.is_making_room {
            let error = Error::new(ErrorKind::Busy, format!("{cause} until garbage is collected: try again"));
            return Err(Failure::Refused(with_space_outlook(error, SpaceOutlook::MakingRoom)));
        }
        let remedy =
            "Its options, tags or readers keep it: remove tags, wait until versions expire, or enlarge that disk";
        Err(refusal(ErrorKind::NoSpace, format!("{cause}. {remedy}")))
    }
}
