//! Results, as text or as JSON.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use anyhow::{Context, Result};
use blobweave_client::Version;
use futures::{Stream, TryStreamExt};
use indicatif::HumanBytes;
use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Value, json};

#[derive(Debug, Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Empty text prints nothing.
    pub fn result(self, json: &impl Serialize, text: impl Display) -> Result<()> {
        let text = if self.json { serde_json::to_string(json)? } else { text.to_string() };
        if text.is_empty() { Ok(()) } else { print(&format!("{text}\n")) }
    }

    /// Scripts read stdout, so it has the version and nothing else.
    pub fn committed(self, version: Version, mut json: Value, note: impl Display) -> Result<()> {
        json["version"] = version.into();
        self.note(note);
        self.result(&json, version)
    }

    /// A remark for a person at a terminal.
    pub fn note(self, note: impl Display) {
        if !self.json && io::stderr().is_terminal() {
            let _ = writeln!(io::stderr(), "{note}");
        }
    }

    /// One line for each item, or one JSON array, printed as the items come.
    pub async fn list<T, E: Into<anyhow::Error>>(
        self,
        items: impl Stream<Item = Result<T, E>>,
        json: impl Fn(&T) -> Value,
        text: impl Fn(&T) -> String,
    ) -> Result<()> {
        let (mut items, mut before) = (std::pin::pin!(items), "[");
        while let Some(item) = items.try_next().await.map_err(Into::into)? {
            print(&if self.json { format!("{before}\n{}", json(&item)) } else { text(&item) + "\n" })?;
            before = ",";
        }
        if self.json { print(if before == "[" { "[]\n" } else { "\n]\n" }) } else { Ok(()) }
    }
}

/// Unlike `print!`, it does not panic when the reader has gone.
pub fn print(text: &str) -> Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()).context("cannot write the output")
}

/// Rows in aligned columns.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// One row of a [`table`].
macro_rules! row {
    ($($cell:expr),* $(,)?) => { [$($cell.to_string()),*] };
}
pub(crate) use row;

pub fn size(bytes: u64) -> HumanBytes {
    HumanBytes(bytes)
}

pub fn time(time: Timestamp) -> String {
    format!("{time:.0}")
}

/// "1 file", "2 files".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// JSON has no strings that are not UTF-8, so such a name is an array of its bytes.
pub fn json_name(name: &[u8]) -> Value {
    std::str::from_utf8(name).map_or_else(|_| json!(name), Value::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_names_print_alike() {
        assert_eq!((json_name(b"a\n"), json_name(b"a\xff")), (json!("a\n"), json!([97, 255])));
    }
}
