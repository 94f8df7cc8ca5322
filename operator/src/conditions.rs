//! Conditions by the rules of kstatus, which Flux and Helm follow.

use blobweave_crds::ConditionType;
use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

/// An event's note may be no longer.
const MESSAGE_BYTES: usize = 1024;

/// The reason and message of a condition or an event.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Remark {
    pub reason: &'static str,
    pub message: String,
}

impl Remark {
    pub fn new(reason: &'static str, message: impl Into<String>) -> Self {
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(MESSAGE_BYTES));
        Self { reason, message }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Progress {
    Done(Remark),
    /// It goes on, or may pass, by itself.
    Working(Remark),
    /// A person must act.
    Refused(Remark),
}

impl Progress {
    /// The first refusal, or else the first of all.
    pub fn foremost(obstacles: &[Self]) -> Option<Self> {
        obstacles.iter().min_by_key(|obstacle| !matches!(obstacle, Self::Refused(_))).cloned()
    }

    pub fn remark(&self) -> &Remark {
        let (Self::Done(remark) | Self::Working(remark) | Self::Refused(remark)) = self;
        remark
    }

    pub fn is_alarming(&self) -> bool {
        matches!(self, Self::Refused(_)) || matches!(self.remark().reason, "Unreachable" | "NotServing")
    }
}

/// The conditions that a resource has, and what new ones are stamped with.
pub(crate) struct Conditions<'a> {
    pub before: &'a [Condition],
    pub generation: Option<i64>,
    pub now: Timestamp,
}

impl Conditions<'_> {
    pub fn one(&self, kind: ConditionType, holds: bool, remark: &Remark) -> Condition {
        let status = if holds { "True" } else { "False" };
        let unchanged = kind.among(self.before).filter(|old| old.status == status);
        Condition {
            type_: kind.as_str().into(),
            status: status.into(),
            reason: remark.reason.into(),
            message: remark.message.clone(),
            observed_generation: self.generation,
            last_transition_time: unchanged.map_or(Time(self.now), |old| old.last_transition_time.clone()),
        }
    }

    /// `Ready`, and with it `Reconciling` or `Stalled` unless it is true.
    pub fn of(&self, progress: &Progress) -> Vec<Condition> {
        let abnormal = match progress {
            Progress::Done(_) => None,
            Progress::Working(_) => Some(ConditionType::Reconciling),
            Progress::Refused(_) => Some(ConditionType::Stalled),
        };
        let ready = self.one(ConditionType::Ready, abnormal.is_none(), progress.remark());
        std::iter::once(ready).chain(abnormal.map(|kind| self.one(kind, true, progress.remark()))).collect()
    }

    /// Whether this very spec has been reached before.
    pub fn was_ready(&self) -> bool {
        let ready = ConditionType::Ready.among(self.before);
        ready.is_some_and(|ready| ready.status == "True" && ready.observed_generation == self.generation)
    }

    /// Whether it is worth an event: a new reason, or a refusal with a new cause.
    pub fn is_news(&self, progress: &Progress) -> bool {
        let Remark { reason, message } = progress.remark();
        ConditionType::Ready.among(self.before).is_none_or(|old| {
            old.reason != *reason || (matches!(progress, Progress::Refused(_)) && old.message != *message)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_condition_keeps_its_time_until_it_flips_and_ready_is_of_one_generation() {
        let mut before = Vec::new();
        let mut report = |second: i64, progress: fn(Remark) -> Progress| {
            let now = Timestamp::from_second(second).unwrap();
            before = Conditions { before: &before, generation: Some(1), now }.of(&progress(Remark::new("Why", "")));
            let show = |it: &Condition| format!("{}={}@{}", it.type_, it.status, it.last_transition_time.0.as_second());
            before.iter().map(show).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(report(1, Progress::Refused), "Ready=False@1 Stalled=True@1");
        assert_eq!(report(2, Progress::Working), "Ready=False@1 Reconciling=True@2");
        assert_eq!(report(3, Progress::Done), "Ready=True@3");
        assert_eq!(report(4, Progress::Done), "Ready=True@3");
        let was_ready = |generation| Conditions { before: &before, generation, now: Timestamp::MIN }.was_ready();
        assert!(was_ready(Some(1)) && !was_ready(Some(2)));
    }

    #[test]
    fn a_long_message_is_cut_between_characters() {
        assert_eq!(Remark::new("Why", "€".repeat(400)).message, "€".repeat(341));
    }
}
