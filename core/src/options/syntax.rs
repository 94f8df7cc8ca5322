//! How each kind of option value is written. A [`Syntax`] keeps a parser and its printer together, so that every
//! printed value reads back.

use std::time::Duration;

use crate::page::Compression;
use crate::units::{format_duration, format_size, parse_duration, parse_size};
use crate::{Invalid, limits};

const DEFAULT_ZSTD_LEVEL: i32 = 3;
const MAX_ZSTD_LEVEL: u64 = 22;

pub(super) trait Syntax<T> {
    fn parse(&self, text: &str) -> Result<T, Invalid>;
    fn print(&self, value: &T) -> String;
}

/// A whole number from 1 to `max`.
pub(super) struct Count {
    pub(super) max: u64,
}

impl Count {
    fn parse_number(&self, text: &str) -> Result<u64, Invalid> {
        match text.parse() {
            Ok(count) if (1..=self.max).contains(&count) => Ok(count),
            _ if self.max == u64::MAX => Err(Invalid(format!("{text:?} is not a whole number of at least 1"))),
            _ => Err(Invalid(format!("{text:?} is not a whole number from 1 to {}", self.max))),
        }
    }
}

impl Syntax<u64> for Count {
    fn parse(&self, text: &str) -> Result<u64, Invalid> {
        self.parse_number(text)
    }

    fn print(&self, count: &u64) -> String {
        count.to_string()
    }
}

impl Syntax<usize> for Count {
    fn parse(&self, text: &str) -> Result<usize, Invalid> {
        Ok(self.parse_number(text)? as usize)
    }

    fn print(&self, count: &usize) -> String {
        count.to_string()
    }
}

/// One of a fixed set of words, in any case, each with the value that it stands for.
pub(super) struct Keywords<T: 'static>(pub(super) &'static [(&'static str, T)]);

pub(super) const BOOLEAN: Keywords<bool> = Keywords(&[("false", false), ("true", true)]);

impl<T: Copy + PartialEq> Syntax<T> for Keywords<T> {
    fn parse(&self, text: &str) -> Result<T, Invalid> {
        if let Some((_, value)) = self.0.iter().find(|(word, _)| word.eq_ignore_ascii_case(text)) {
            return Ok(*value);
        }
        let words: Vec<&str> = self.0.iter().map(|(word, _)| *word).collect();
        Err(unknown_word("one of its values", text, &words))
    }

    fn print(&self, value: &T) -> String {
        let word = self.0.iter().find(|(_, candidate)| candidate == value).map(|(word, _)| *word);
        debug_assert!(word.is_some(), "every value of an option needs a keyword");
        word.unwrap_or_default().to_owned()
    }
}

/// The word `none`, in any case, or else a value in the syntax `some`.
pub(super) struct Optional<S> {
    pub(super) none: &'static str,
    pub(super) some: S,
}

impl<T, S: Syntax<T>> Syntax<Option<T>> for Optional<S> {
    fn parse(&self, text: &str) -> Result<Option<T>, Invalid> {
        if text.eq_ignore_ascii_case(self.none) { Ok(None) } else { self.some.parse(text).map(Some) }
    }

    fn print(&self, value: &Option<T>) -> String {
        match value {
            Some(value) => self.some.print(value),
            None => self.none.to_owned(),
        }
    }
}

/// A duration that may be 0.
pub(super) struct AnyDuration;

impl Syntax<Duration> for AnyDuration {
    fn parse(&self, text: &str) -> Result<Duration, Invalid> {
        parse_duration(text)
    }

    fn print(&self, duration: &Duration) -> String {
        format_duration(*duration)
    }
}

/// A duration that is longer than 0.
pub(super) struct Interval {
    /// What error messages advise, since a user who writes 0 probably wants the feature off.
    pub(super) to_disable: &'static str,
}

impl Interval {
    /// An interval, or the word that turns the feature off.
    pub(super) fn or(word: &'static str) -> Optional<Self> {
        Optional { none: word, some: Self { to_disable: word } }
    }
}

impl Syntax<Duration> for Interval {
    fn parse(&self, text: &str) -> Result<Duration, Invalid> {
        match parse_duration(text) {
            Ok(Duration::ZERO) => Err(Invalid(format!("it must be longer than 0, or {}", self.to_disable))),
            Ok(interval) => Ok(interval),
            Err(Invalid(cause)) => Err(Invalid(format!("{cause}, or {}", self.to_disable))),
        }
    }

    fn print(&self, interval: &Duration) -> String {
        format_duration(*interval)
    }
}

pub(super) struct PoolName;

impl Syntax<String> for PoolName {
    fn parse(&self, text: &str) -> Result<String, Invalid> {
        limits::check_label("pool", text)?;
        Ok(text.to_owned())
    }

    fn print(&self, pool: &String) -> String {
        pool.clone()
    }
}

/// A size that is a power of two, within the limits on a page.
pub(super) struct PageSize;

impl Syntax<usize> for PageSize {
    fn parse(&self, text: &str) -> Result<usize, Invalid> {
        let bytes = parse_size(text)?;
        let valid = (limits::MIN_PAGE_BYTES.ilog2()..=limits::MAX_PAGE_BYTES.ilog2()).map(|shift| 1u64 << shift);
        let nearest = valid.min_by_key(|size| size.abs_diff(bytes)).unwrap_or_default();
        if nearest != bytes {
            let nearest = format_size(nearest);
            return Err(Invalid(format!("{text} is not a power of two from 4Ki to 64Mi: did you mean {nearest}?")));
        }
        Ok(bytes as usize)
    }

    fn print(&self, bytes: &usize) -> String {
        format_size(*bytes as u64)
    }
}

/// `lz4`, `none`, `zstd` or `zstd:LEVEL`.
pub(super) struct CodecName;

const CODECS: Keywords<Compression> = Keywords(&[
    ("lz4", Compression::Lz4),
    ("zstd", Compression::Zstd { level: DEFAULT_ZSTD_LEVEL }),
    ("none", Compression::None),
]);

impl Syntax<Compression> for CodecName {
    fn parse(&self, text: &str) -> Result<Compression, Invalid> {
        match text.split_once(':') {
            Some((codec, level)) if codec.eq_ignore_ascii_case("zstd") => {
                let level = Count { max: MAX_ZSTD_LEVEL }.parse_number(level)?;
                Ok(Compression::Zstd { level: level as i32 })
            }
            _ => CODECS.parse(text),
        }
    }

    fn print(&self, compression: &Compression) -> String {
        match compression {
            Compression::Zstd { level } if *level != DEFAULT_ZSTD_LEVEL => format!("zstd:{level}"),
            _ => CODECS.print(compression),
        }
    }
}

/// Words that mean the same. Edit distance alone would suggest "true" for "no".
const SYNONYMS: [[&str; 6]; 2] =
    [["false", "none", "no", "off", "0", "disabled"], ["true", "lz4", "yes", "on", "1", "enabled"]];

/// The error for a word that is not in `valid`, with the closest valid word as a suggestion.
pub(super) fn unknown_word(what: &str, given: &str, valid: &[&str]) -> Invalid {
    let typed = given.to_lowercase();
    let distance = |word: &str| {
        let is_synonym = SYNONYMS.iter().any(|words| words.contains(&typed.as_str()) && words.contains(&word));
        if is_synonym { 0 } else { strsim::damerau_levenshtein(&typed, &word.to_lowercase()) }
    };
    let nearest = valid.iter().copied().min_by_key(|word| distance(word)).unwrap_or_default();
    Invalid(format!("{given:?} is not {what}: did you mean {nearest}? (valid: {})", valid.join(", ")))
}
