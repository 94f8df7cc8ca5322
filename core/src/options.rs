//! Volume options: the keys of `-o` and of a StorageClass's parameters.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::chunk::Chunking;
use crate::page::Compression;
use crate::units::{format_duration, format_size, parse_duration, parse_size};
use crate::{Invalid, limits};

pub const KEYS: [&str; 16] = [
    "replicas",
    "pool",
    "pageSize",
    "stripeWidth",
    "placement",
    "chunking",
    "compression",
    "durability",
    "flushInterval",
    "writeMode",
    "commitInterval",
    "pipeline",
    "keepFor",
    "keepLast",
    "expireAfter",
    "reserve",
];

const MAX_REPLICAS: u64 = 9;
const DEFAULT_ZSTD_LEVEL: i32 = 3;

/// Which groups a volume's pages go to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Placement {
    Spread,
    /// Those with a member on the writer's host, if there are any.
    Local,
}

/// When a write is acknowledged.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// Once a majority of its copies are on disk.
    Disk,
    /// Once a majority are in the providers' RAM.
    Memory,
}

/// Where a mount keeps writes until they are uploaded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum WriteMode {
    /// In a sliding window in memory, so that a writer goes at the cluster's pace.
    Stream,
    /// On the host's disk, so that a writer goes at the disk's.
    Staged,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct VolumeOptions {
    pub replicas: usize,
    pub pool: Option<String>,
    pub page_bytes: usize,
    /// The number of groups to use, or all.
    pub stripe_width: Option<usize>,
    pub placement: Placement,
    pub chunking: Chunking,
    pub compression: Compression,
    pub durability: Durability,
    /// With [`Durability::Memory`], how long data may stay only in RAM.
    pub flush_interval: Duration,
    pub write_mode: WriteMode,
    /// How long a mount lets writes wait for a commit. With `None` they wait for close or fsync.
    pub commit_interval: Option<Duration>,
    /// Whether a mount that uses the volume alone may commit new small files after their calls have returned.
    pub pipeline: bool,
    pub keep_for: Duration,
    pub keep_last: u64,
    pub expire_after: Option<Duration>,
    pub reserve: bool,
}

impl Default for VolumeOptions {
    fn default() -> Self {
        Self {
            replicas: 3,
            pool: None,
            page_bytes: 1 << 20,
            stripe_width: None,
            placement: Placement::Spread,
            chunking: Chunking::Fixed,
            compression: Compression::Lz4,
            durability: Durability::Disk,
            flush_interval: Duration::from_secs(5),
            write_mode: WriteMode::Stream,
            commit_interval: Some(Duration::from_secs(5)),
            pipeline: true,
            keep_for: Duration::from_secs(3600),
            keep_last: 1,
            expire_after: None,
            reserve: false,
        }
    }
}

impl VolumeOptions {
    /// These options, with some of them set anew.
    pub fn with(
        mut self,
        pairs: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Result<Self, Invalid> {
        for (key, value) in pairs {
            let (key, value) = (key.as_ref().trim(), value.as_ref().trim());
            if key == "size" {
                return Err(Invalid("size is not a volume option: give --size, or set it in the claim".into()));
            }
            if !KEYS.contains(&key) {
                return Err(unknown("a volume option", key, &KEYS));
            }
            self.set(key, value).map_err(|Invalid(cause)| Invalid(format!("option {key}: {cause}")))?;
        }
        Ok(self)
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), Invalid> {
        let unless = |word: &str| Some(value).filter(|value| !value.eq_ignore_ascii_case(word));
        match key {
            "replicas" => self.replicas = count(value, MAX_REPLICAS)? as usize,
            "pool" => {
                self.pool =
                    unless("any").map(|pool| limits::check_label("pool", pool).map(|()| pool.into())).transpose()?
            }
            "pageSize" => self.page_bytes = page_size(value)?,
            "stripeWidth" => {
                self.stripe_width = unless("all").map(|width| count(width, 1 << 20)).transpose()?.map(|n| n as usize)
            }
            "placement" => {
                self.placement = choose(value, &[("spread", Placement::Spread), ("local", Placement::Local)])?
            }
            "chunking" => self.chunking = choose(value, &[("fixed", Chunking::Fixed), ("content", Chunking::Content)])?,
            "compression" => self.compression = compression(value)?,
            "durability" => {
                self.durability = choose(value, &[("disk", Durability::Disk), ("memory", Durability::Memory)])?
            }
            "flushInterval" => self.flush_interval = period(value, "set durability=disk")?,
            "writeMode" => {
                self.write_mode = choose(value, &[("stream", WriteMode::Stream), ("staged", WriteMode::Staged)])?
            }
            "commitInterval" => self.commit_interval = unless("never").map(|text| period(text, "never")).transpose()?,
            "pipeline" => self.pipeline = switch(value)?,
            "keepFor" => self.keep_for = parse_duration(value)?,
            "keepLast" => self.keep_last = count(value, u64::MAX)?,
            "expireAfter" => self.expire_after = unless("off").map(|text| period(text, "off")).transpose()?,
            _ => self.reserve = switch(value)?,
        }
        Ok(())
    }

    /// Every option, in the form that [`VolumeOptions::with`] reads.
    pub fn to_map(&self) -> BTreeMap<String, String> {
        let values: [String; KEYS.len()] = [
            self.replicas.to_string(),
            self.pool.clone().unwrap_or_else(|| "any".into()),
            format_size(self.page_bytes as u64),
            self.stripe_width.map_or("all".into(), |width| width.to_string()),
            if self.placement == Placement::Spread { "spread" } else { "local" }.into(),
            if self.chunking == Chunking::Fixed { "fixed" } else { "content" }.into(),
            match self.compression {
                Compression::None => "none".into(),
                Compression::Lz4 => "lz4".into(),
                Compression::Zstd { level: DEFAULT_ZSTD_LEVEL } => "zstd".into(),
                Compression::Zstd { level } => format!("zstd:{level}"),
            },
            if self.durability == Durability::Disk { "disk" } else { "memory" }.into(),
            format_duration(self.flush_interval),
            if self.write_mode == WriteMode::Stream { "stream" } else { "staged" }.into(),
            self.commit_interval.map_or("never".into(), format_duration),
            self.pipeline.to_string(),
            format_duration(self.keep_for),
            self.keep_last.to_string(),
            self.expire_after.map_or("off".into(), format_duration),
            self.reserve.to_string(),
        ];
        KEYS.into_iter().map(str::to_owned).zip(values).collect()
    }
}

/// By their letters alone, "no" is nearer to "true" than to "false".
const SYNONYMS: [[&str; 6]; 2] =
    [["false", "none", "no", "off", "0", "disabled"], ["true", "lz4", "yes", "on", "1", "enabled"]];

fn unknown(what: &str, given: &str, valid: &[&str]) -> Invalid {
    let typed = given.to_lowercase();
    let distance = |word: &&&str| {
        let is_synonym = SYNONYMS.iter().any(|words| words.contains(&typed.as_str()) && words.contains(word));
        if is_synonym { 0 } else { strsim::damerau_levenshtein(&typed, &word.to_lowercase()) }
    };
    let nearest = valid.iter().min_by_key(distance).unwrap_or(&"");
    Invalid(format!("{given:?} is not {what}: did you mean {nearest}? (valid: {})", valid.join(", ")))
}

fn choose<T: Copy>(value: &str, choices: &[(&str, T)]) -> Result<T, Invalid> {
    let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(value)).map(|(_, choice)| *choice);
    chosen
        .ok_or_else(|| unknown("one of its values", value, &choices.iter().map(|(word, _)| *word).collect::<Vec<_>>()))
}

fn switch(value: &str) -> Result<bool, Invalid> {
    choose(value, &[("false", false), ("true", true)])
}

fn count(value: &str, most: u64) -> Result<u64, Invalid> {
    let range = if most == u64::MAX { "of at least 1".into() } else { format!("from 1 to {most}") };
    (value.parse().ok().filter(|count| (1..=most).contains(count)))
        .ok_or_else(|| Invalid(format!("{value:?} is not a whole number {range}")))
}

fn period(value: &str, to_disable: &str) -> Result<Duration, Invalid> {
    Some(parse_duration(value).map_err(|Invalid(cause)| Invalid(format!("{cause}, or {to_disable}")))?)
        .filter(|period| !period.is_zero())
        .ok_or_else(|| Invalid(format!("it must be longer than 0, or {to_disable}")))
}

fn page_size(value: &str) -> Result<usize, Invalid> {
    let bytes = parse_size(value)?;
    let valid = (limits::MIN_PAGE_BYTES.ilog2()..=limits::MAX_PAGE_BYTES.ilog2()).map(|shift| 1u64 << shift);
    match valid.min_by_key(|size| size.abs_diff(bytes)).unwrap_or_default() {
        nearest if nearest == bytes => Ok(bytes as usize),
        nearest => Err(Invalid(format!(
            "{value} is not a power of two from 4Ki to 64Mi: did you mean {}?",
            format_size(nearest)
        ))),
    }
}

fn compression(value: &str) -> Result<Compression, Invalid> {
    match value.split_once(':') {
        Some((codec, level)) if codec.eq_ignore_ascii_case("zstd") => {
            Ok(Compression::Zstd { level: count(level, 22)? as i32 })
        }
        _ => {
            let zstd = Compression::Zstd { level: DEFAULT_ZSTD_LEVEL };
            choose(value, &[("lz4", Compression::Lz4), ("zstd", zstd), ("none", Compression::None)])
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_survive_their_stored_form() {
        let options = VolumeOptions::default()
            .with([
                ("replicas", "2"),
                ("pool", "fast"),
                ("pageSize", "64KiB"),
                ("stripeWidth", "4"),
                ("placement", "local"),
                ("chunking", "Content"),
                ("compression", "ZSTD:19"),
                ("commitInterval", "never"),
                ("pipeline", "FALSE"),
                ("keepFor", "0"),
                ("keepLast", "5"),
                ("expireAfter", "7d"),
                ("reserve", "True"),
            ])
            .unwrap();
        assert_eq!((options.page_bytes, options.compression), (65_536, Compression::Zstd { level: 19 }));
        assert_eq!(VolumeOptions::default().with(options.to_map()).as_ref(), Ok(&options));
        assert_eq!(options.with(VolumeOptions::default().to_map()), Ok(VolumeOptions::default()));
    }

    #[test]
    fn case_and_spaces_around_a_value_do_not_matter() {
        let pairs = [("compression", "LZ4"), ("pipeline", "True\r"), (" durability", " Disk "), ("pool", "Any")];
        assert_eq!(VolumeOptions::default().with(pairs), Ok(VolumeOptions::default()));
    }

    #[test]
    fn a_mistake_names_the_nearest_valid_word() {
        let cases = [
            ("replica", "3", "did you mean replicas?"),
            ("pagesize", "1Mi", "did you mean pageSize?"),
            ("compression", "lz5", "did you mean lz4?"),
            ("pageSize", "1M", "did you mean 1Mi?"),
            ("replicas", "0", "from 1 to 9"),
            ("compression", "zstd:99", "from 1 to 22"),
            ("expireAfter", "0s", "or off"),
            ("reserve", "yes", "valid: false, true"),
            ("pipeline", "No", "did you mean false?"),
            ("compression", "off", "did you mean none?"),
            ("size", "1Gi", "--size"),
            ("durability", "memroy", "did you mean memory"),
        ];
        for (key, value, hint) in cases {
            let error = VolumeOptions::default().with([(key, value)]).unwrap_err().to_string();
            assert!(error.contains(hint), "{error}");
        }
    }
}
