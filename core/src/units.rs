//! Parsing and printing sizes and durations, for flags and volume options.

use std::time::Duration;

use crate::Invalid;

/// The size prefixes, for the powers 1 to 6 of 1000 or 1024.
const PREFIXES: [char; 6] = ['K', 'M', 'G', 'T', 'P', 'E'];

/// A decimal number as an exact fraction. A float would round large sizes.
struct Decimal {
    numerator: u128,
    denominator: u128,
}

/// Splits off a leading decimal number, and returns it with the rest of the text.
fn split_number(text: &str) -> Option<(Decimal, &str)> {
    let (digits, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let numerator = format!("{whole}{fraction}").parse().ok()?;
    let denominator = 10u128.checked_pow(fraction.len() as u32)?;
    Some((Decimal { numerator, denominator }, rest))
}

/// Parses a number of bytes with a Kubernetes suffix: `64Ki`, `1.5Ti`, `10G`. A `B` may follow.
/// A fraction needs a suffix, and rounds up to a whole byte.
pub fn parse_size(text: &str) -> Result<u64, Invalid> {
    let unreadable =
        || Invalid(format!("{text:?} is not a size: write bytes, or a number with a suffix, like 64Ki, 10Gi or 1T"));
    let (Decimal { numerator, denominator }, suffix) = split_number(text.trim()).ok_or_else(unreadable)?;
    let suffix = suffix.trim_start();
    // To Kubernetes a lone `m` is a thousandth, which nobody means of bytes.
    if suffix == "m" {
        return Err(Invalid(format!("{text:?} is ambiguous: write M or Mi for megabytes")));
    }

    let suffix = suffix.to_ascii_uppercase();
    let suffix = suffix.strip_suffix('B').unwrap_or(&suffix);
    let is_whole_bytes = suffix.is_empty() && numerator % denominator == 0;
    let unit = if is_whole_bytes { 1 } else { bytes_per_unit(suffix).ok_or_else(unreadable)? };
    let bytes = numerator.checked_mul(unit).and_then(|scaled| u64::try_from(scaled.div_ceil(denominator)).ok());
    bytes.ok_or_else(|| Invalid(format!("{text:?} is too large: a size is at most {} bytes", u64::MAX)))
}

/// The value of an upper-case suffix such as `K` or `GI`.
fn bytes_per_unit(suffix: &str) -> Option<u128> {
    let index = PREFIXES.iter().position(|prefix| suffix.starts_with(*prefix))?;
    let base: u128 = match &suffix[1..] {
        "" => 1000,
        "I" => 1024,
        _ => return None,
    };
    Some(base.pow(index as u32 + 1))
}

/// The shortest exact form that [`parse_size`] reads.
pub fn format_size(bytes: u64) -> String {
    let power = bytes.trailing_zeros() / 10;
    if bytes == 0 || power == 0 {
        return bytes.to_string();
    }
    format!("{}{}i", bytes >> (10 * power), PREFIXES[power as usize - 1])
}

/// Each unit of time with its milliseconds, the longest first.
const TIME_UNITS: [(&str, u128); 6] =
    [("w", 604_800_000), ("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

/// Parses `90s`, `1.5h`, `7d` or `1h30m`. Only `0` needs no unit.
pub fn parse_duration(text: &str) -> Result<Duration, Invalid> {
    parse_milliseconds(text.trim()).map(Duration::from_millis).ok_or_else(|| {
        Invalid(format!("{text:?} is not a duration: write a number with ms, s, m, h, d or w, like 90s, 1h or 7d"))
    })
}

fn parse_milliseconds(mut text: &str) -> Option<u64> {
    if text == "0" {
        return Some(0);
    }
    let mut total: u128 = 0;
    loop {
        let (number, rest) = split_number(text)?;
        let (unit, rest) = rest.split_at(rest.find(|c: char| c.is_ascii_digit()).unwrap_or(rest.len()));
        let (_, milliseconds) = TIME_UNITS.iter().find(|(name, _)| *name == unit.trim())?;
        total = total.checked_add(number.numerator.checked_mul(*milliseconds)? / number.denominator)?;
        if rest.is_empty() {
            return total.try_into().ok();
        }
        text = rest;
    }
}

/// The shortest exact form that [`parse_duration`] reads. Weeks are written as days.
pub fn format_duration(duration: Duration) -> String {
    let total = duration.as_millis();
    match TIME_UNITS[1..].iter().find(|(_, unit)| total > 0 && total.is_multiple_of(*unit)) {
        Some((name, unit)) => format!("{}{name}", total / unit),
        None => "0s".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn valid_sizes_read_back_and_others_are_refused() {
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
    fn valid_durations_read_back_and_others_are_refused() {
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
