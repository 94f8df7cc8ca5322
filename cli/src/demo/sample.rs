//! Chooses the real files that the demo stores.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, ensure};

pub struct Sample {
    pub path: PathBuf,
    /// What the tour's text calls the files.
    pub title: String,
    /// The path as it appears in the commands that the tour prints.
    pub shell_argument: String,
}

impl Sample {
    /// Prefers the `given` path, then Blobweave's sources, which are copied into `scratch`, and then this program.
    pub fn choose(given: Option<PathBuf>, scratch: &Path) -> Result<Self> {
        let at_path =
            |path: PathBuf, title: &str| Self { shell_argument: shell_quoted(&path), title: title.to_owned(), path };
        if let Some(path) = given {
            let metadata = fs::metadata(&path).with_context(|| format!("cannot read {path:?}"))?;
            ensure!(metadata.is_file() || metadata.is_dir(), "{path:?} cannot be read twice: name a file or directory");
            ensure!(
                !scratch.canonicalize()?.starts_with(path.canonicalize()?),
                "{path:?} holds the demo's own temporary directory: name something else, or set TMPDIR"
            );
            return Ok(at_path(path, "your files"));
        }

        let sources = scratch.join("sources");
        if let Ok(true) = copy_sources(&sources) {
            return Ok(Self {
                path: sources,
                title: "Blobweave's own sources".into(),
                shell_argument: "./sources".into(),
            });
        }
        Ok(at_path(std::env::current_exe().context("cannot find this program: name a PATH to store")?, "this program"))
    }
}

fn shell_quoted(path: &Path) -> String {
    let text = path.to_string_lossy();
    let needs_no_quotes = text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    if needs_no_quotes { text.into_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// Copies each crate's `src` from the checkout that this program was built in. The rest of the checkout is left out,
/// because it holds build products. Returns `false` if the checkout is no longer there.
fn copy_sources(to: &Path) -> io::Result<bool> {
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
        let file_type = entry.file_type()?;
        if file_type.is_dir() {
            copy_tree(&entry.path(), &to.join(entry.file_name()))?;
        } else if file_type.is_file() {
            fs::copy(entry.path(), to.join(entry.file_name()))?;
        }
    }
    Ok(())
}
