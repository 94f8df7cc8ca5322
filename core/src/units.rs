//! Sizes and durations as people write them.

use std::time::Duration;

use crate::Invalid;

const PREFIXES: [char; 6] = ['K', 'M', 'G', 'T', 'P', 'E'];

/// Splits off a leading decimal number, as a fraction.
fn number(text: &str) -> Option<(u128, u128, &str)> {
    let (digits, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    Some((format!("{whole}{fraction}").parse().ok()?, 10u128.checked_pow(fraction.len() as u32)?, rest))
}

/// Bytes, with a Kubernetes suffix: `64Ki`, `1.5Ti`, `10G`. A `B` may follow.
/// A fraction needs a suffix, and rounds up to a whole byte.
pub fn parse_size(text: &str) -> Result<u64, Invalid> {
    let unreadable =
        || Invalid(format!("{text:?} is not a size: write bytes, or a number with a suffix, like 64Ki, 10Gi or 1T"));
    let (numerator, denominator, suffix) = number(text.trim()).ok_or_else(unreadable)?;
    let suffix = suffix.trim_start();
    // To Kubernetes a lone `m` is a thousandth, which nobody means of bytes.
    if suffix == "m" {
        return Err(Invalid(format!("{text:?} is ambiguous: write M or Mi for megabytes")));
    }
    let suffix = suffix.to_ascii_uppercase();
    let suffix = suffix.strip_suffix('B').unwrap_or(&suffix);
    let unit = match PREFIXES.iter().zip(1..).find_map(|(prefix, power)| Some((suffix.strip_prefix(*prefix)?, power))) {
        None if suffix.is_empty() && numerator % denominator == 0 => 1,
        Some(("", power)) => 1000u128.pow(power),
        Some(("I", power)) => 1024u128.pow(power),
        _ => return Err(unreadable()),
    };
    let bytes = numerator.checked_mul(unit).and_then(|scaled| u64::try_from(scaled.div_ceil(denominator)).ok());
    bytes.ok_or_else(|| Invalid(format!("{text:?} is too large: a size is at most {} bytes", u64::MAX)))
}

/// The shortest exact form that [`parse_size`] reads.
pub fn format_size(bytes: u64) -> String {
    match (bytes.trailing_zeros() / 10).checked_sub(1).filter(|_| bytes > 0) {
        Some(index) => format!("{}{}i", bytes >> (10 * (index + 1)), PREFIXES[index as usize]),
        None => bytes.to_string(),
    }
}

const MILLISECONDS: [(&str, u128); 6] =
    [("w", 604_800_000), ("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

/// `90s`, `1.5h`, `7d` or `1h30m`. Only `0` needs no unit.
pub fn parse_duration(text: &str) -> Result<Duration, Invalid> {
    let parse = |mut rest: &str| -> Option<u64> {
        let mut total: u128 = 0;
        loop {
            let (numerator, denominator, after) = number(rest)?;
            let (unit, after) = after.split_at(after.find(|c: char| c.is_ascii_digit()).unwrap_or(after.len()));
            let (_, milliseconds) = MILLISECONDS.iter().find(|(name, _)| *name == unit.trim())?;
            total = total.checked_add(numerator.checked_mul(*milliseconds)? / denominator)?;
            if after.is_empty() {
                return total.try_into().ok();
            }
            rest = after;
        }
    };
    let milliseconds = if text.trim() == "0" { Some(0) } else { parse(text.trim()) };
    milliseconds.map(Duration::from_millis).ok_or_else(|| {
        Invalid(format!("{text:?} is not a duration: write a number with ms, s, m, h, d or w, like 90s, 1h or 7d"))
    })
}

/// The shortest exact form that [`parse_duration`] reads, in days at most.
pub fn format_duration(duration: Duration) -> String {
    let total = duration.as_millis();
    match MILLISECONDS[1..].iter().find(|(_, unit)| total > 0 && total.is_multiple_of(*unit)) {
        Some((name, unit)) => format!("{}{name}", total / unit),
        None => "0s".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        let good = [
            ("0", 0),
            ("64Ki", 65_536),
            ("10G", 10_000_000_000),
            ("10Gi", 10 << 30),
            ("10GiB", 10 << 30),
            ("10gb", 10_000_000_000),
            (" 10 GiB\r", 10 << 30),
            ("1.5Ti", 3 << 39),
            ("1k", 1000),
        ];
        for (text, bytes) in good {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
            assert_eq!(parse_size(&format_size(bytes)), Ok(bytes));
        }
        for text in [
            "",
            "Gi",
            "-1",
            "1.5",
            "1.2.3",
            "1,5Gi",
            "10X",
            "100m",
            "16Ei",
            "1é",
            "99999999999999999999999999999999999999999",
        ] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations() {
        for (text, milliseconds) in [("0", 0), ("90s", 90_000), ("1h30m", 5_400_000), ("1.5d", 129_600_000), ("5ms", 5)]
        {
            let duration = Duration::from_millis(milliseconds);
            assert_eq!(parse_duration(text), Ok(duration), "{text}");
            assert_eq!(parse_duration(&format_duration(duration)), Ok(duration));
        }
        for text in ["", "5", "s", "1y", "1M", "-1s", "99999999999999999999d"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
