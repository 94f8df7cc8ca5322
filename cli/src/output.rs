//! Prints a command's results, as text or as JSON. Results go to stdout, and notes for a person go to stderr.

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
    /// Prints `json` with `--json`, and `text` without. An empty `text` prints nothing, not even a newline.
    pub fn result(self, json: &impl Serialize, text: impl Display) -> Result<()> {
        let text = if self.json { serde_json::to_string(json)? } else { text.to_string() };
        if text.is_empty() { Ok(()) } else { print(&format!("{text}\n")) }
    }

    /// Prints the result of a command that yields a version. As text, stdout has only the version, for scripts to read,
    /// and `note` goes to stderr before it. As JSON, the version is added to `json`.
    pub fn committed(self, version: Version, mut json: Value, note: impl Display) -> Result<()> {
        json["version"] = version.into();
        self.note(note);
        self.result(&json, version)
    }

    /// Prints a remark on stderr, if that is a terminal and the output is text.
    pub fn note(self, note: impl Display) {
        if !self.json && io::stderr().is_terminal() {
            let _ = writeln!(io::stderr(), "{note}");
        }
    }

    /// Prints each item as it arrives: on a line of its own, or as an element of one JSON array.
    pub async fn list<T, E: Into<anyhow::Error>>(
        self,
        items: impl Stream<Item = Result<T, E>>,
        to_json: impl Fn(&T) -> Value,
        to_line: impl Fn(&T) -> String,
    ) -> Result<()> {
        let mut items = std::pin::pin!(items);
        let mut is_empty = true;
        while let Some(item) = items.try_next().await.map_err(Into::into)? {
            if self.json {
                let separator = if is_empty { "[" } else { "," };
                print(&format!("{separator}\n{}", to_json(&item)))?;
            } else {
                print(&(to_line(&item) + "\n"))?;
            }
            is_empty = false;
        }

        if self.json {
            print(if is_empty { "[]\n" } else { "\n]\n" })?;
        }
        Ok(())
    }
}

/// Writes to stdout. Unlike `print!`, this returns an error if the reader has closed the pipe, and does not panic.
fn print(text: &str) -> Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()).context("cannot write the output")
}

/// Formats rows in aligned columns.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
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

/// Formats bytes in binary units, such as `1.50 MiB`.
pub fn size(bytes: u64) -> HumanBytes {
    HumanBytes(bytes)
}

/// Formats a time as RFC 3339, in whole seconds.
pub fn time(time: Timestamp) -> String {
    format!("{time:.0}")
}

/// Formats a number with its noun: "1 file", "2 files".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A file's name or path as JSON: a string if it is UTF-8, and otherwise an array of its bytes.
pub fn json_name(name: &[u8]) -> Value {
    std::str::from_utf8(name).map_or_else(|_| json!(name), Value::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_names_print_alike() {
        assert_eq!(json_name(b"a\n"), json!("a\n"));
        assert_eq!(json_name(b"a\xff"), json!([97, 255]));
    }
}
