//! The real files that the demo stores.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, ensure};

pub struct Sample {
    pub path: PathBuf,
    /// What the tour calls it.
    pub title: String,
    /// How a command would name it.
    pub argument: String,
}

impl Sample {
    pub fn choose(given: Option<PathBuf>, scratch: &Path) -> Result<Self> {
        let named = |path: PathBuf, title: &str| Self { argument: quoted(&path), title: title.to_owned(), path };
        if let Some(path) = given {
            let metadata = fs::metadata(&path).with_context(|| format!("cannot read {path:?}"))?;
            ensure!(metadata.is_file() || metadata.is_dir(), "{path:?} cannot be read twice: name a file or directory");
            ensure!(
                !scratch.canonicalize()?.starts_with(path.canonicalize()?),
                "{path:?} holds the demo's own temporary directory: name something else, or set TMPDIR"
            );
            return Ok(named(path, "your files"));
        }
        let sources = scratch.join("sources");
        if let Ok(true) = gather_sources(&sources) {
            return Ok(Self { path: sources, title: "Blobweave's own sources".into(), argument: "./sources".into() });
        }
        Ok(named(std::env::current_exe().context("cannot find this program: name a PATH to store")?, "this program"))
    }
}

fn quoted(path: &Path) -> String {
    let text = path.to_string_lossy();
    let plain = text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    if plain { text.into_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// Copies each crate's `src`, if the checkout is still there. The checkout as a whole also holds its build products.
fn gather_sources(to: &Path) -> io::Result<bool> {
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    if !checkout.join("cli/src/demo").is_dir() {
        return Ok(false);
    }
    for entry in fs::read_dir(checkout)? {
        let entry = entry?;
        if entry.path().join("src").is_dir() {
            copy_tree(&entry.path().join("src"), &to.join(entry.file_name()))?;
        }
    }
    Ok(true)
}

fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        match entry.file_type()? {
            kind if kind.is_dir() => copy_tree(&entry.path(), &to.join(entry.file_name()))?,
            kind if kind.is_file() => drop(fs::copy(entry.path(), to.join(entry.file_name()))?),
            _ => {}
        }
    }
    Ok(())
}
