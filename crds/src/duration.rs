//! CEL validation rules for the durations in a spec. A duration is in whole days, or in the units that CEL knows.

use kube::core::Rule;

/// A CEL expression for the seconds in the duration `field`. CEL has no unit for days, so those are read as hours
/// and multiplied.
pub(crate) fn in_seconds(field: &str) -> String {
    let days = format!("24 * duration({field}.replace('d', 'h')).getSeconds()");
    format!("({field}.endsWith('d') ? {days} : duration({field}).getSeconds())")
}

/// The rule that a field is a duration of `min_seconds` or more.
pub(crate) fn at_least(min_seconds: u32) -> Rule {
    let is_well_formed = "self.matches('^([0-9]{1,4}d|([0-9]{1,6}[hms])+)$')";
    let message = format!("it must be at least {min_seconds}s, and written like 90s, 5m, 1h30m or, in whole days, 7d");
    Rule::new(format!("{is_well_formed} && {} >= {min_seconds}", in_seconds("self"))).message(message.as_str())
}
