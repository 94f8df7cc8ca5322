//! Walking a local tree in batches, without following its symlinks.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use blobweave_rpc::runtime;

use super::{cannot, join_path};
use crate::{Error, ErrorKind, Result};

/// A batch becomes one commit. An entry makes up to three changes and one write, so this many stay within its limits.
const BATCH_ENTRIES: usize = 512;

#[derive(Clone)]
pub(super) struct ScanEntry {
    /// The path below the top of the tree, which is empty for the top itself.
    pub(super) path: Vec<u8>,
    pub(super) local: PathBuf,
    pub(super) metadata: Metadata,
    pub(super) kind: EntryKind,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum EntryKind {
    File,
    Symlink(Vec<u8>),
    /// A directory, before its contents. The top of the tree has no such entry.
    DirectoryStart,
    /// A directory, after its contents.
    DirectoryEnd,
}

/// A depth-first walk. It keeps only the listings along the current path, so a tree may have any number of files.
pub(super) struct Scan {
    stack: Vec<OpenDirectory>,
}

struct OpenDirectory {
    /// The entry to yield after the directory's contents.
    end: ScanEntry,
    /// The names still to come, the next one last. It is `None` until the directory has been listed.
    names: Option<Vec<OsString>>,
}

impl Scan {
    pub(super) fn new(top: &Path, metadata: Metadata) -> Self {
        let end = ScanEntry { path: Vec::new(), local: top.to_owned(), metadata, kind: EntryKind::DirectoryEnd };
        Self { stack: vec![OpenDirectory { end, names: None }] }
    }

    /// The next entries, in the order of their names. An empty batch is the end.
    pub(super) async fn next_batch(&mut self) -> Result<Vec<ScanEntry>> {
        let mut scan = Self { stack: std::mem::take(&mut self.stack) };
        let (entries, scan) = runtime::blocking(move || {
            let mut entries = Vec::new();
            while entries.len() < BATCH_ENTRIES
                && let Some(entry) = scan.next_entry()?
            {
                entries.push(entry);
            }
            Ok((entries, scan))
        })
        .await?;
        *self = scan;
        Ok(entries)
    }

    fn next_entry(&mut self) -> Result<Option<ScanEntry>> {
        let Some(OpenDirectory { end: directory, names }) = self.stack.last_mut() else { return Ok(None) };
        let names = match names {
            Some(names) => names,
            None => names.insert(list_in_reverse(&directory.local)?),
        };
        let Some(name) = names.pop() else { return Ok(self.stack.pop().map(|finished| finished.end)) };

        let path = join_path(&directory.path, name.as_bytes());
        let local = directory.local.join(name);
        let metadata = fs::symlink_metadata(&local).map_err(cannot("read", &local))?;
        let entry = ScanEntry { kind: entry_kind(&local, &metadata)?, path, local, metadata };
        if entry.kind == EntryKind::DirectoryStart {
            let end = ScanEntry { kind: EntryKind::DirectoryEnd, ..entry.clone() };
            self.stack.push(OpenDirectory { end, names: None });
        }
        Ok(Some(entry))
    }
}

fn list_in_reverse(directory: &Path) -> Result<Vec<OsString>> {
    let entries = fs::read_dir(directory).map_err(cannot("list", directory))?;
    let names = entries.map(|entry| entry.map(|entry| entry.file_name()).map_err(cannot("list", directory)));
    let mut names = names.collect::<Result<Vec<_>>>()?;
    names.sort_unstable_by(|a, b| b.cmp(a));
    Ok(names)
}

fn entry_kind(local: &Path, metadata: &Metadata) -> Result<EntryKind> {
    let special = match metadata.file_type() {
        kind if kind.is_file() => return Ok(EntryKind::File),
        kind if kind.is_dir() => return Ok(EntryKind::DirectoryStart),
        kind if kind.is_symlink() => {
            let to = fs::read_link(local).map_err(cannot("read", local))?;
            return Ok(EntryKind::Symlink(to.into_os_string().into_vec()));
        }
        kind if kind.is_fifo() => "a named pipe",
        kind if kind.is_socket() => "a socket",
        _ => "a device",
    };
    let message = format!("{local:?} is {special}, and only files, directories and symlinks are copied: move it away");
    Err(Error::new(ErrorKind::Invalid, message))
}
