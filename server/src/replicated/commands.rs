//! The encoding of the commands in the Raft log, and the feature level that each of them requires (invariant 14).

use std::collections::BTreeMap;

use blobweave_core::features::FeatureLevel;
use blobweave_core::format::COMMAND;
use blobweave_core::options::levels;
use blobweave_proto::v1::{Change, change, submit_request};
use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;
use prost::Message;

use super::keys;
use super::record::Command;
use super::record::command::Action;
use super::record::move_step::Step;

/// A command that this build understands completely.
#[derive(Debug)]
pub struct Decoded {
    /// The leader's clock when it proposed the command, in nanoseconds.
    pub time: i64,
    pub action: Action,
}

pub fn encode(command: &Command) -> Bytes {
    keys::encode_versioned(COMMAND.version, command)
}

/// Fails if the command holds anything that only a newer release knows.
///
/// Protobuf decoding skips unknown fields at any depth. A member that applied what is left would diverge from the
/// others, so it must stop instead.
pub fn decode(encoded: Bytes) -> Result<Decoded> {
    let command: Command = keys::decode_versioned(COMMAND, encoded.clone())?;
    let skipped_fields = size_of_val(&COMMAND.version) + command.encoded_len() != encoded.len();
    let Some(action) = command.action.filter(|_| !skipped_fields) else {
        let message = "the log holds a command that this Blobweave lacks: upgrade it";
        return Err(Error::new(ErrorKind::NewerFormat, message));
    };
    if let Action::RaiseFeatureLevel(level) = action {
        check_supported(FeatureLevel::from_wire(level))?;
    }
    Ok(Decoded { time: command.time, action })
}

/// Fails if a cluster at `level` uses more than this build can do.
pub fn check_supported(level: FeatureLevel) -> Result<()> {
    let supported = FeatureLevel::SUPPORTED;
    if level > supported {
        let message =
            format!("the cluster has feature level {level}, and this Blobweave supports {supported}: upgrade it");
        return Err(Error::new(ErrorKind::NewerFormat, message));
    }
    Ok(())
}

/// The feature levels that decide what a leader may propose.
#[derive(Debug, Clone, Copy)]
pub struct Levels {
    /// The level that the cluster has committed.
    pub cluster: FeatureLevel,
    /// The highest level that all members have reported. It is never below `cluster`.
    pub members: FeatureLevel,
}

impl Levels {
    /// Fails if some member might not understand the command. Such a command would stop that member.
    pub fn check(self, action: &Action) -> Result<()> {
        // The raise comes before the cluster has its level, so it goes by what the members have reported.
        let available = if matches!(action, Action::RaiseFeatureLevel(_)) { self.members } else { self.cluster };
        let required = required_level(action);
        if required > available {
            let message = format!(
                "this needs feature level {required}, and the cluster is at {}: upgrade every member",
                self.cluster
            );
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        Ok(())
    }
}

/// The lowest feature level whose members all understand the command.
///
/// The matches here have no wildcard, so whoever adds a command, a request or a change must choose its level. The
/// compiler does not notice an added field: give it an arm with a guard, which applies when the field is set.
fn required_level(action: &Action) -> FeatureLevel {
    use Action::*;
    match action {
        Request(request) if names_requester_or_lapsed(request) => FeatureLevel::SECOND,
        TrimLedgers(_) | SetSilence(_) => FeatureLevel::SECOND,
        Request(request) if request.history_hold.is_some() || request.page.is_some() => FeatureLevel::SECOND,
        Announce(announce) if !announce.tenant.is_empty() => FeatureLevel::SECOND,
        Request(request) => {
            let action = request.submitted.as_ref().and_then(|submitted| submitted.action.as_ref());
            action.map_or(FeatureLevel::FIRST, level_of_request)
        }
        AdmitStore(_) | RecordMarks(_) => FeatureLevel::SECOND,
        Regroup(regroup) if regroup.steps.iter().any(|step| matches!(step.step, Some(Step::CaughtUp(_)))) => {
            FeatureLevel::SECOND
        }
        Keep(keep) if !keep.tagged.is_empty() => FeatureLevel::SECOND,
        Restored(point) if !point.is_whole() => FeatureLevel::SECOND,
        SetHorizon(set) if !set.held_back.is_empty() => FeatureLevel::SECOND,
        SetStore(_) | Drain(_) | Regroup(_) | Lose(_) | LossesChecked(_) | Announce(_) | BeginEpoch(_)
        | SetHorizon(_) | BeginRound(_) | ChangePacks(_) | Pointed(_) | Import(_) | Restored(_) | Expire(_)
        | Keep(_) | Forget(_) | Flatten(_) | Tidy(_) | ExpireFiles(_) | Woven(_) | Recheck(_) | Revoke(_)
        | Share(_) | Flushed(_) | Recover(_) => FeatureLevel::FIRST,
        CountMetadata(_) | Landed(_) => FeatureLevel::SECOND,
        BeginEra(_) | Halt(_) | BeginIncarnation(_) | Rejoin(_) | AdoptPacks(_) => FeatureLevel::SECOND,
        RaiseFeatureLevel(level) => FeatureLevel::from_wire(*level).max(FeatureLevel::SECOND),
    }
}

fn names_requester_or_lapsed(request: &super::record::Request) -> bool {
    let names_client = request.submitted.as_ref().is_some_and(|sent| sent.client != 0 || sent.answered_before != 0);
    names_client || request.removed_commit_lease != 0 || !request.lapsed.is_empty()
}

fn level_of_request(action: &submit_request::Action) -> FeatureLevel {
    use submit_request::Action::*;
    match action {
        TakeLease(take) if take.fences_by_file => FeatureLevel::SECOND,
        HoldVersion(_) => FeatureLevel::SECOND,
        Commit(commit) => level_of_changes(&commit.changes),
        Stage(stage) => level_of_changes(&stage.changes),
        CreateVolume(create) => level_of_new_volume(create.kind, &create.options),
        CloneVolume(clone) => level_of_new_volume(clone.kind, &clone.options),
        SetKind(_) => FeatureLevel::SECOND,
        ResizeVolume(_) | DeleteVolume(_) | Rollback(_) | CreateTag(_) | TagTogether(_) | DeleteTag(_) | Grant(_)
        | Revoke(_) | Woven(_) | TakeLease(_) | ReleaseLease(_) | Attach(_) | SetLock(_) | UseAlone(_) | Share(_) => {
            FeatureLevel::FIRST
        }
        ReserveInodes(_) | Rewrite(_) => FeatureLevel::SECOND,
    }
}

fn level_of_new_volume(kind: i32, options: &BTreeMap<String, String>) -> FeatureLevel {
    let of_kind = if kind == 0 { FeatureLevel::FIRST } else { FeatureLevel::SECOND };
    options.keys().map(|key| levels::level_of(key)).fold(of_kind, FeatureLevel::max)
}

fn level_of_changes(changes: &[Change]) -> FeatureLevel {
    use change::Action::*;
    if changes.iter().any(|change| change.shown_time.is_some()) {
        return FeatureLevel::SECOND;
    }
    let level_of = |action: &change::Action| match action {
        Create(create) if create.unnamed_inode != 0 => FeatureLevel::SECOND,
        Require(require) if require.inode != 0 => FeatureLevel::SECOND,
        Create(_) | Write(_) | Punch(_) | SetAttributes(_) | SetXattr(_) | Remove(_) | Rename(_) | Link(_)
        | Exchange(_) | Graft(_) | Require(_) | RequireLease(_) => FeatureLevel::FIRST,
    };
    changes.iter().filter_map(|change| change.action.as_ref()).map(level_of).max().unwrap_or(FeatureLevel::FIRST)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replicated::record::BeginEpoch;

    #[test]
    fn a_raise_is_proposed_only_when_all_members_support_its_level() {
        let mixed = Levels { cluster: FeatureLevel::FIRST, members: FeatureLevel::FIRST };
        let upgraded = Levels { members: FeatureLevel::SECOND, ..mixed };
        let raise = Action::RaiseFeatureLevel(FeatureLevel::SECOND.to_wire());
        mixed.check(&Action::BeginEpoch(BeginEpoch {})).unwrap();
        assert_eq!(
            mixed.check(&raise).unwrap_err().to_string(),
            "this needs feature level 2, and the cluster is at 1: upgrade every member"
        );
        // The first release lacks the command itself, whatever level it names.
        assert!(mixed.check(&Action::RaiseFeatureLevel(1)).is_err());
        upgraded.check(&raise).unwrap();
        assert!(upgraded.check(&Action::RaiseFeatureLevel(3)).is_err());
    }
}
