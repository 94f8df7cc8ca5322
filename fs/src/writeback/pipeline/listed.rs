//! Files that were listed under the write delegation, so that the mount can look them up and remove them by itself.
//!
//! Nobody else can change them meanwhile. The mount's own changes, other than those removals, make it forget them all.

use std::collections::HashMap;

use blobweave_client::{InodeId, Kind};
use bytes::Bytes;

use crate::backend::{Attributes, DirEntry, Target};

/// About 5 MiB.
const MAX_FILES: usize = 16_384;

#[derive(Default)]
pub(super) struct ListedFiles {
    /// Rises whenever the files are forgotten, so that a listing which was in flight then is not taken.
    pub(super) generation: u64,
    files: HashMap<(InodeId, Bytes), Attributes>,
    /// For a directory, a path that was found to lead to it.
    checked_paths: HashMap<InodeId, Target>,
}

impl ListedFiles {
    pub(super) fn forget_all(&mut self) {
        *self = Self { generation: self.generation + 1, ..Self::default() };
    }

    /// Takes the regular files that have one name. The removal of one of them changes nothing about the others.
    pub(super) fn add(&mut self, directory: InodeId, entries: &[DirEntry]) {
        let files = entries.iter().filter(|entry| entry.attributes.kind == Kind::Blob && entry.attributes.links == 1);
        for DirEntry { name, attributes } in files.take(MAX_FILES.saturating_sub(self.files.len())) {
            self.files.insert((directory, name.clone()), attributes.clone());
        }
    }

    pub(super) fn get(&self, directory: InodeId, name: &Bytes) -> Option<&Attributes> {
        self.files.get(&(directory, name.clone()))
    }

    pub(super) fn remove(&mut self, directory: InodeId, name: &Bytes) {
        self.files.remove(&(directory, name.clone()));
    }

    pub(super) fn add_checked_path(&mut self, directory: InodeId, path: Target) {
        if self.checked_paths.len() < MAX_FILES {
            self.checked_paths.insert(directory, path);
        }
    }

    pub(super) fn is_checked_path(&self, directory: InodeId, path: &Target) -> bool {
        self.checked_paths.get(&directory) == Some(path)
    }
}
