//! Walking a local tree, without following its symlinks.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use blobweave_rpc::runtime;

use super::{cannot, join};
use crate::{Error, ErrorKind, Result};

/// At three changes and a write's most extents each, this many steps keep within every limit on a commit.
const BATCH_STEPS: usize = 512;

#[derive(Clone)]
pub(super) struct Step {
    /// Below the top of the tree, for which it is empty.
    pub(super) path: Vec<u8>,
    pub(super) local: PathBuf,
    pub(super) metadata: Metadata,
    pub(super) kind: StepKind,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum StepKind {
    File,
    Symlink(Vec<u8>),
    /// A directory, before all that is in it. The top has no such step.
    Enter,
    /// A directory, after all that is in it.
    Leave,
}

/// It holds only the names of the directories that it is in, so a tree may have any number of files.
pub(super) struct Scan {
    /// Each with the names still to come, once it has been listed.
    open: Vec<(Step, Option<Vec<OsString>>)>,
}

impl Scan {
    pub(super) fn new(top: &Path, metadata: Metadata) -> Self {
        Self { open: vec![(Step { path: Vec::new(), local: top.to_owned(), metadata, kind: StepKind::Leave }, None)] }
    }

    /// The next steps, in the order of their names. None are left when it is empty.
    pub(super) async fn batch(&mut self) -> Result<Vec<Step>> {
        let mut scan = Self { open: std::mem::take(&mut self.open) };
        let steps;
        (steps, *self) = runtime::blocking(move || {
            let steps = std::iter::from_fn(|| scan.step().transpose()).take(BATCH_STEPS).collect::<Result<_>>()?;
            Ok((steps, scan))
        })
        .await?;
        Ok(steps)
    }

    fn step(&mut self) -> Result<Option<Step>> {
        let Some((directory, names)) = self.open.last_mut() else { return Ok(None) };
        let names = match names {
            Some(names) => names,
            None => names.insert(list(&directory.local)?),
        };
        let Some(name) = names.pop() else { return Ok(self.open.pop().map(|(leave, _)| leave)) };
        let (path, local) = (join(&directory.path, name.as_bytes()), directory.local.join(name));
        let metadata = fs::symlink_metadata(&local).map_err(cannot("read", &local))?;
        let step = Step { kind: kind(&local, &metadata)?, path, local, metadata };
        if step.kind == StepKind::Enter {
            self.open.push((Step { kind: StepKind::Leave, ..step.clone() }, None));
        }
        Ok(Some(step))
    }
}

/// Last name first.
fn list(directory: &Path) -> Result<Vec<OsString>> {
    let entries = fs::read_dir(directory).map_err(cannot("list", directory))?;
    let names = entries.map(|entry| entry.map(|entry| entry.file_name()).map_err(cannot("list", directory)));
    let mut names = names.collect::<Result<Vec<_>>>()?;
    names.sort_unstable_by(|a, b| b.cmp(a));
    Ok(names)
}

fn kind(local: &Path, metadata: &Metadata) -> Result<StepKind> {
    let special = match metadata.file_type() {
        kind if kind.is_file() => return Ok(StepKind::File),
        kind if kind.is_dir() => return Ok(StepKind::Enter),
        kind if kind.is_symlink() => {
            let to = fs::read_link(local).map_err(cannot("read", local))?;
            return Ok(StepKind::Symlink(to.into_os_string().into_vec()));
        }
        kind if kind.is_fifo() => "a named pipe",
        kind if kind.is_socket() => "a socket",
        _ => "a device",
    };
    let message = format!("{local:?} is {special}, and only files, directories and symlinks are copied: move it away");
    Err(Error::new(ErrorKind::Invalid, message))
}
