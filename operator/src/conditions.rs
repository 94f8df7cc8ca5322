//! Turns the outcome of a reconcile into status conditions, by the rules of kstatus, which Flux and Helm follow.

use blobweave_crds::ConditionType;
use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

/// The API server's limit on the note of an event.
const MAX_MESSAGE_BYTES: usize = 1024;

/// The reason and message of a condition or an event.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Explanation {
    pub reason: &'static str,
    pub message: String,
}

impl Explanation {
    pub fn new(reason: &'static str, message: impl Into<String>) -> Self {
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        Self { reason, message }
    }
}

/// How far a resource is from its desired state. Each variant is named after the condition that it makes true.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Progress {
    Ready(Explanation),
    /// The operator is at work, or waits for something that may happen by itself.
    Reconciling(Explanation),
    /// A person must act.
    Stalled(Explanation),
}

impl Progress {
    pub fn reconciling(reason: &'static str, message: impl Into<String>) -> Self {
        Self::Reconciling(Explanation::new(reason, message))
    }

    pub fn stalled(reason: &'static str, message: impl Into<String>) -> Self {
        Self::Stalled(Explanation::new(reason, message))
    }

    /// The blocker to report: the first that needs a person, or else the first of all.
    pub fn most_urgent(blockers: &[Self]) -> Option<Self> {
        let stalled = blockers.iter().find(|blocker| matches!(blocker, Self::Stalled(_)));
        stalled.or(blockers.first()).cloned()
    }

    pub fn explanation(&self) -> &Explanation {
        let (Self::Ready(explanation) | Self::Reconciling(explanation) | Self::Stalled(explanation)) = self;
        explanation
    }

    /// Whether an event about this has the type `Warning`.
    pub fn is_warning(&self) -> bool {
        matches!(self, Self::Stalled(_)) || matches!(self.explanation().reason, "Unreachable" | "NotServing")
    }
}

/// Builds a resource's next conditions from those that it has.
pub(crate) struct Conditions<'a> {
    pub previous: &'a [Condition],
    /// The generation of the spec that is being reconciled.
    pub generation: Option<i64>,
    pub now: Timestamp,
}

impl Conditions<'_> {
    /// One condition. It keeps its transition time unless its status changes.
    pub fn condition(&self, type_: ConditionType, is_true: bool, explanation: &Explanation) -> Condition {
        let status = if is_true { "True" } else { "False" };
        let unchanged = type_.find_in(self.previous).filter(|previous| previous.status == status);
        Condition {
            type_: type_.as_str().into(),
            status: status.into(),
            reason: explanation.reason.into(),
            message: explanation.message.clone(),
            observed_generation: self.generation,
            last_transition_time: unchanged.map_or(Time(self.now), |previous| previous.last_transition_time.clone()),
        }
    }

    /// `Ready`, followed by `Reconciling` or `Stalled` if `Ready` is false.
    pub fn for_progress(&self, progress: &Progress) -> Vec<Condition> {
        let condition = |type_, is_true| self.condition(type_, is_true, progress.explanation());
        let cause = match progress {
            Progress::Ready(_) => return vec![condition(ConditionType::Ready, true)],
            Progress::Reconciling(_) => ConditionType::Reconciling,
            Progress::Stalled(_) => ConditionType::Stalled,
        };
        vec![condition(ConditionType::Ready, false), condition(cause, true)]
    }

    /// Whether the previous status was `Ready` for this generation of the spec.
    pub fn was_ready(&self) -> bool {
        let ready = ConditionType::Ready.find_in(self.previous);
        ready.is_some_and(|ready| ready.status == "True" && ready.observed_generation == self.generation)
    }

    /// Whether `progress` has another reason than the previous status, or is a stall with another message.
    pub fn deserves_event(&self, progress: &Progress) -> bool {
        let Some(previous) = ConditionType::Ready.find_in(self.previous) else { return true };
        let Explanation { reason, message } = progress.explanation();
        previous.reason != *reason || (matches!(progress, Progress::Stalled(_)) && previous.message != *message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn summary(condition: &Condition) -> String {
        let Time(since) = condition.last_transition_time;
        format!("{}={}@{}", condition.type_, condition.status, since.as_second())
    }

    #[test]
    fn a_condition_keeps_its_transition_time_until_it_flips_and_ready_holds_for_one_generation() {
        let mut previous = Vec::new();
        let mut report = |second: i64, progress: fn(Explanation) -> Progress| {
            let now = Timestamp::from_second(second).unwrap();
            let conditions = Conditions { previous: &previous, generation: Some(1), now };
            previous = conditions.for_progress(&progress(Explanation::new("Why", "")));
            previous.iter().map(summary).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(report(1, Progress::Stalled), "Ready=False@1 Stalled=True@1");
        assert_eq!(report(2, Progress::Reconciling), "Ready=False@1 Reconciling=True@2");
        assert_eq!(report(3, Progress::Ready), "Ready=True@3");
        assert_eq!(report(4, Progress::Ready), "Ready=True@3");

        let was_ready = |generation| Conditions { previous: &previous, generation, now: Timestamp::MIN }.was_ready();
        assert!(was_ready(Some(1)));
        assert!(!was_ready(Some(2)));
    }

    #[test]
    fn a_long_message_is_cut_between_characters() {
        assert_eq!(Explanation::new("Why", "€".repeat(400)).message, "€".repeat(341));
    }
}
