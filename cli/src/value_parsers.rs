//! Parsers for the values of arguments that several commands share: places, switches and lists of addresses.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, bail, ensure};
use blobweave_client::{Place, Revision};
use clap::builder::{OsStringValueParser, TypedValueParser};

/// Splits `A,B,C`, and drops empty items.
pub fn split_addresses(list: &str) -> Vec<String> {
    list.split(',').map(str::trim).filter(|address| !address.is_empty()).map(str::to_owned).collect()
}

/// Parses a boolean flag, in the spellings that its environment variable may have.
pub fn parse_switch(text: &str) -> Result<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "1" | "true" | "yes" | "on" => Ok(true),
        "" | "0" | "false" | "no" | "off" => Ok(false),
        _ => bail!("write 1 or 0"),
    }
}

/// Parses `VOLUME[@REV][/PATH]`, which need not be UTF-8.
pub fn place() -> impl TypedValueParser<Value = Place> {
    OsStringValueParser::new().try_map(|text: OsString| Place::parse(text.as_bytes()))
}

/// Parses `VOLUME[/PATH]`, for a command that commits there. A revision is refused.
pub fn writable_place() -> impl TypedValueParser<Value = Place> {
    destination().map(|destination| destination.place)
}

/// The place that `put` or `append` writes to.
#[derive(Debug, Clone)]
pub struct Destination {
    pub place: Place,
    /// The argument ended in a slash, so the user means a directory. `Place` does not keep that.
    pub has_trailing_slash: bool,
}

/// Like [`writable_place`], and notes a trailing slash.
pub fn destination() -> impl TypedValueParser<Value = Destination> {
    OsStringValueParser::new().try_map(|text: OsString| {
        let place = Place::parse(text.as_bytes())?;
        ensure!(
            place.revision == Revision::Head,
            "a version never changes: leave out @{}, or make a writable copy with `blobweave clone`",
            place.revision
        );
        Ok(Destination { place, has_trailing_slash: text.as_bytes().ends_with(b"/") })
    })
}

/// Parses `VOLUME[@REV]`. A path is refused.
pub fn whole_volume() -> impl TypedValueParser<Value = Place> {
    place().try_map(|place| {
        ensure!(place.path.is_empty(), "this works on a whole volume: leave out the path");
        Ok(place)
    })
}
