//! Parsing and printing `VOLUME[@REV][/PATH]`, which is how users name a file at a version.

use std::fmt::{self, Write as _};
use std::str::FromStr;

use jiff::Timestamp;

use crate::id::Version;
use crate::{Invalid, limits};

/// A way to name a version.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Revision {
    /// The newest version.
    #[default]
    Head,
    Number(Version),
    Tag(String),
    /// The version that was the newest at this time.
    Time(Timestamp),
}

impl From<Version> for Revision {
    fn from(version: Version) -> Self {
        Self::Number(version)
    }
}

impl FromStr for Revision {
    type Err = Invalid;

    /// Reads a number, a tag, an RFC 3339 time, or a date, which stands for its start in UTC.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
            return text.parse().map(Self::Number).map_err(|_| Invalid(format!("{text} is too large for a version")));
        }
        let is_date = looks_like_date(text);
        if is_date || text.contains(':') {
            let time = if is_date { format!("{text}T00:00:00Z") } else { text.to_owned() };
            return time.parse().map(Self::Time).map_err(|error| {
                Invalid(format!(
                    "{text:?} is not a time ({error}): write it like 2026-01-31T12:00:00Z, or with an offset"
                ))
            });
        }
        limits::check_label("tag", text)?;
        Ok(Self::Tag(text.to_owned()))
    }
}

fn looks_like_date(text: &str) -> bool {
    const SHAPE: &[u8] = b"YYYY-MM-DD";
    let fits = |(byte, shape): (u8, &u8)| if *shape == b'-' { byte == b'-' } else { byte.is_ascii_digit() };
    text.len() == SHAPE.len() && text.bytes().zip(SHAPE).all(fits)
}

impl fmt::Display for Revision {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Head => out.write_str("the newest version"),
            Self::Number(version) => version.fmt(out),
            Self::Tag(tag) => tag.fmt(out),
            Self::Time(time) => time.fmt(out),
        }
    }
}

/// Checks the name of a new tag: it must not read as a number or a date.
pub fn check_tag(name: &str) -> Result<(), Invalid> {
    limits::check_label("tag", name)?;
    match name.parse() {
        Ok(Revision::Tag(_)) => Ok(()),
        _ => Err(Invalid(format!("a tag cannot be called {name:?}, which reads as a version or a date: add a letter"))),
    }
}

/// A path in a version of a volume.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Place {
    pub volume: String,
    pub revision: Revision,
    /// Names joined by single slashes, or empty for the root. The path need not be UTF-8.
    pub path: Vec<u8>,
}

impl Place {
    /// Reads `VOLUME[@REV][/PATH]`.
    pub fn parse(text: &[u8]) -> Result<Self, Invalid> {
        let (head, path) = text.split_at(text.iter().position(|byte| *byte == b'/').unwrap_or(text.len()));
        let head = String::from_utf8_lossy(head);
        let (volume, revision) = match head.split_once('@') {
            Some((volume, revision)) => (volume, Some(revision)),
            None => (&*head, None),
        };
        if volume.is_empty() || revision == Some("") {
            let text = String::from_utf8_lossy(text);
            return Err(Invalid(format!("{text:?} is not a place: write VOLUME[@REV][/PATH], like data@3/logs")));
        }
        limits::check_label("volume", volume)?;
        let revision = revision.map_or(Ok(Revision::Head), str::parse)?;
        Ok(Self { volume: volume.to_owned(), revision, path: names(path)?.join(&b'/') })
    }
}

impl FromStr for Place {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Self::parse(text.as_bytes())
    }
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.volume)?;
        if self.revision != Revision::Head {
            write!(out, "@{}", self.revision)?;
        }
        if !self.path.is_empty() {
            write!(out, "/{}", String::from_utf8_lossy(&self.path))?;
        }
        Ok(())
    }
}

/// The components of a path, without empty ones and `.`. A path with `..` or a NUL byte is refused.
pub fn names(path: &[u8]) -> Result<Vec<&[u8]>, Invalid> {
    let names: Vec<&[u8]> = path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect();
    if path.contains(&0) || names.contains(&&b".."[..]) {
        let path = String::from_utf8_lossy(path);
        return Err(Invalid(format!("the path {path:?} has a NUL byte or \"..\": write it from the volume's root")));
    }
    Ok(names)
}

/// A file name for display, with control characters, backslashes and invalid UTF-8 escaped.
pub fn escaped(name: &[u8]) -> String {
    let mut text = String::new();
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() || c == '\\' { text.extend(c.escape_default()) } else { text.push(c) }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn valid_places_parse_and_others_are_refused() {
        let noon = Revision::Time("2026-01-31T12:00:00Z".parse().unwrap());
        let good: [(&[u8], Revision, &[u8]); 9] = [
            (b"data", Revision::Head, b""),
            (b"data@42//a/./b/", Revision::Number(42), b"a/b"),
            (b"data@v1.0/me@home \xff", Revision::Tag("v1.0".into()), b"me@home \xff"),
            ("data/日本語/a\nb".as_bytes(), Revision::Head, "日本語/a\nb".as_bytes()),
            (b"data@2026-01-31 07:00:00-05:00", noon.clone(), b""),
            (b"data@2026-01-31t12:00z", noon.clone(), b""),
            (b"data@2026-01-31T14:00:00+02:00/a", noon, b"a"),
            (b"data@2026-01-31", Revision::Time("2026-01-31T00:00:00Z".parse().unwrap()), b""),
            (b"data@2026-01-31-final", Revision::Tag("2026-01-31-final".into()), b""),
        ];
        for (text, revision, path) in good {
            assert_eq!(Place::parse(text), Ok(Place { volume: "data".into(), revision, path: path.into() }));
        }
        for text in [
            "",
            "/a",
            "@1",
            "d@",
            "d@-1",
            "d/../x",
            "a b",
            "d@2026-13-01",
            "d@2026-01-31T12:00",
            "d@99999999999999999999",
        ] {
            assert!(text.parse::<Place>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_mistake_is_named_on_one_line() {
        let cases: [(&[u8], &str); 5] = [
            (b"my data", "not a valid volume name"),
            (b"da\nta\xff", "not a valid volume name"),
            ("data@версия".as_bytes(), "not a valid tag name"),
            (b"data@2026-01-31T12:00:00", "with an offset"),
            (b"data@2026-02-30", "not a time"),
        ];
        for (text, cause) in cases {
            let error = Place::parse(text).unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains('\n'), "{error}");
        }
    }

    #[test]
    fn no_two_names_print_alike() {
        assert_eq!(escaped(b"a b\n\\n\x1b\xff\xc3\xa9"), r"a b\n\\n\u{1b}\xffé");
    }

    #[test]
    fn a_tag_cannot_hide_behind_a_number_or_a_date() {
        assert!(check_tag("7").is_err() && check_tag("2026-01-31").is_err() && check_tag("v7").is_ok());
    }
}
