//! Rules for durations. They are in whole days, or in the units that CEL knows.

use kube::core::Rule;

/// A CEL expression for the seconds in the duration `field`.
pub(crate) fn seconds(field: &str) -> String {
    let days = format!("24 * duration({field}.replace('d', 'h')).getSeconds()");
    format!("({field}.endsWith('d') ? {days} : duration({field}).getSeconds())")
}

pub(crate) fn at_least(least_seconds: u32) -> Rule {
    let is_readable = "self.matches('^([0-9]{1,4}d|([0-9]{1,6}[hms])+)$')";
    let message =
        format!("it must be at least {least_seconds}s, and written like 90s, 5m, 1h30m or, in whole days, 7d");
    Rule::new(format!("{is_readable} && {} >= {least_seconds}", seconds("self"))).message(message.as_str())
}
