//! Judges the history against what the cluster holds in the end.
//!
//! Versions give each volume's order outright, so linearizability needs no search: that order must explain every reply,
//! and respect real time.

use std::collections::{BTreeMap, BTreeSet};

use blobweave_client::{ErrorKind, Origin, Version};

use crate::history::{Call, History, KEEP_LAST, Operation, Outcome, Read};
use crate::model::{Blobs, PATHS};
use crate::world;

/// A volume after the faults.
pub struct FinalState {
    pub head: Version,
    pub origin: Option<Origin>,
    /// The version and the call number of each commit, those from before the volume was cloned included.
    pub commits: BTreeSet<(Version, usize)>,
    pub tags: BTreeMap<String, Version>,
}

impl FinalState {
    fn commit_at(&self, version: Version) -> Option<usize> {
        self.commits.iter().find(|(at, _)| *at == version).map(|(_, number)| *number)
    }
}

pub fn judge(history: &History, volumes: &BTreeMap<String, FinalState>) {
    let models: BTreeMap<&String, Vec<Blobs>> =
        volumes.iter().map(|(name, found)| (name, replay(history, volumes, name, found))).collect();
    let effects: Vec<(usize, &Call, Version)> = (history.calls.iter().enumerate())
        .filter_map(|(number, call)| Some((number, call, effect(number, call, volumes)?)))
        .collect();
    for (first, earlier, before) in &effects {
        let followers = effects.iter().filter(|(_, later, _)| later.during.start > earlier.during.end);
        for (second, later, after) in followers.filter(|(_, later, _)| later.volume == earlier.volume) {
            assert!(
                *after >= before + u64::from(matches!(later.operation, Operation::Commit(_))),
                "call {first} ended with {}@{before}, and call {second}, which began later, got version {after}",
                earlier.volume
            );
        }
    }
    for read in &history.reads {
        check_read(history, read, &volumes[&read.volume], &models[&read.volume]);
    }
}

/// The model of every version of a volume, from the commits that the volume says it has.
fn replay(history: &History, volumes: &BTreeMap<String, FinalState>, name: &str, found: &FinalState) -> Vec<Blobs> {
    let versions = found.commits.iter().map(|(version, _)| *version);
    assert!(
        versions.eq(1..=found.head),
        "{name}@{} is not one version for each commit: {:?}",
        found.head,
        found.commits
    );
    let mut model = vec![Blobs::default()];
    for &(version, number) in &found.commits {
        let call = &history.calls[number];
        let Operation::Commit(plan) = &call.operation else {
            panic!("{name}@{version} is call {number}, which is no commit")
        };
        match found.origin.as_ref().filter(|origin| version <= origin.version) {
            Some(origin) => {
                assert_eq!(volumes[&origin.volume].commit_at(version), Some(number), "{name}@{version} and its source");
            }
            None => assert_eq!(call.volume, name, "the volume of commit {number}"),
        }
        model.push(plan.apply(model.last().unwrap().clone()));
    }
    model
}

/// The version at which a call took effect, if it did. That must agree with its outcome.
fn effect(number: usize, call: &Call, volumes: &BTreeMap<String, FinalState>) -> Option<Version> {
    let name = &call.volume;
    let found = volumes.get(name).unwrap_or_else(|| panic!("volume {name} is lost"));
    let effect = match &call.operation {
        Operation::Commit(_) => found.commits.iter().find(|(_, other)| *other == number).map(|(version, _)| *version),
        Operation::Tag(tag) => found.tags.get(tag).copied(),
        Operation::Clone(clone) => volumes.get(clone).map(|clone| clone.origin.as_ref().unwrap().version),
        Operation::Open => call.version.filter(|version| *version <= found.head),
    };
    let agrees = match call.outcome {
        Outcome::Done => effect.is_some() && call.version.is_none_or(|version| effect == Some(version)),
        Outcome::Refused => effect.is_none(),
        Outcome::Unknown => true,
    };
    assert!(agrees, "call {number} to {name} was {:?} at {:?}, and is now at {effect:?}", call.outcome, call.version);
    world::count(match (&call.operation, call.outcome, effect) {
        (Operation::Commit(_), Outcome::Done, _) => "commits acknowledged",
        (Operation::Commit(_), Outcome::Refused, _) => "commits refused",
        (Operation::Commit(_), Outcome::Unknown, Some(_)) => "commits in doubt, and there",
        (Operation::Commit(_), Outcome::Unknown, None) => "commits in doubt, and absent",
        _ => "other calls",
    });
    effect
}

fn check_read(history: &History, read: &Read, found: &FinalState, model: &[Blobs]) {
    let place = format!("{:?} of {}@{}/{}", read.range, read.volume, read.version, PATHS[read.blob]);
    match &read.found {
        Ok((size, bytes)) => {
            let blob = &model[read.version as usize][read.blob];
            let [start, end] = [read.range.start, read.range.end].map(|at| blob.len().min(at as usize));
            assert!(*size == blob.len() as u64 && bytes[..] == blob[start..end], "{place} gave other bytes");
            world::count("reads checked");
        }
        Err(error) => {
            let successor = found.commit_at(read.version + KEEP_LAST);
            let expired =
                !read.tagged && successor.is_some_and(|number| history.calls[number].during.start < read.ended);
            let is_gone = matches!(error.kind(), ErrorKind::VersionNotFound | ErrorKind::Corrupt);
            assert!(expired && is_gone, "{place} cannot be read: {error:#}");
            world::count("reads of expired versions");
        }
    }
}
