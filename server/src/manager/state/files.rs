//! The files of one version.

use blobweave_core::format::DecodeError;
use blobweave_core::id::{InodeId, Version};
use blobweave_core::{limits, place};
use blobweave_proto::v1::Kind;
use blobweave_proto::{ErrorKind, Result, v1 as proto};
use bytes::Bytes;

use super::branch::{self, Chain, Found};
use super::failure::{Failure, Outcome, refusal};
use super::keys::{self, Row};
use super::record::{Entry, Inode, Intent};
use crate::rows::Rows;

/// A directory with no inode that no path reaches. It holds the root, drafts, and removed trees on their way out.
pub const ATTIC: u64 = 0;
/// The root's name in the attic. Clients know the root as inode 1, whichever directory that is at the time.
pub const ROOT_NAME: &[u8] = b"/";

#[derive(Clone, Copy)]
pub struct Files<'a> {
    pub rows: &'a dyn Rows,
    pub chain: &'a Chain,
    /// The volume's name, for messages.
    pub volume: &'a str,
}

/// An inode and where its row is.
#[derive(Debug, Clone)]
pub struct File {
    pub id: u64,
    pub inode: Inode,
    pub found: Found,
}

/// Entries of a directory, and the name to go on after if there may be more.
pub struct Page {
    pub entries: Vec<(Bytes, Entry)>,
    pub next: Option<Bytes>,
}

impl Inode {
    pub fn is_directory(&self) -> bool {
        self.kind() == Kind::Directory
    }

    pub fn is_root(&self) -> bool {
        self.parent == ATTIC && self.name == ROOT_NAME
    }

    /// The directory and the name of each entry that leads to it.
    pub fn names(&self) -> impl Iterator<Item = (u64, &Bytes)> {
        std::iter::once((self.parent, &self.name)).chain(self.more_names.iter().map(|more| (more.inode, &more.path)))
    }

    pub fn attributes(&self, id: u64) -> proto::Attributes {
        proto::Attributes {
            inode: if self.is_root() { InodeId::ROOT.0 } else { id },
            kind: self.kind,
            size: self.size,
            used_bytes: self.used_bytes,
            mode: self.mode,
            uid: self.uid,
            gid: self.gid,
            links: if self.is_directory() {
                self.subdirectories.saturating_add(2)
            } else {
                1 + self.more_names.len() as u32
            },
            device: self.device,
            xattr_digest: self.xattr_digest,
            accessed: self.accessed,
            modified: self.modified,
            changed: self.changed,
            version: self.version,
            symlink: self.symlink.clone(),
        }
    }
}

/// The names along a client's path.
pub fn names(path: &[u8]) -> Outcome<Vec<&[u8]>> {
    let too_long = |what: &str, bytes: usize, limit: usize| {
        Err(refusal(
            ErrorKind::NameTooLong,
            format!("a {what} of {bytes} bytes is over the limit of {limit}: shorten it"),
        ))
    };
    if path.len() > limits::PATH_BYTES {
        return too_long("path", path.len(), limits::PATH_BYTES);
    }
    let names = place::names(path)?;
    match names.iter().find(|name| name.len() > limits::NAME_BYTES) {
        Some(name) => too_long("file name", name.len(), limits::NAME_BYTES),
        None => Ok(names),
    }
}

/// `Ok(None)` in place of the refusal that a path does not exist.
pub fn if_present<T>(outcome: Outcome<T>) -> Outcome<Option<T>> {
    match outcome {
        Err(Failure::Refused(error)) if error.kind() == ErrorKind::PathNotFound => Ok(None),
        other => other.map(Some),
    }
}

impl Files<'_> {
    pub fn get(&self, id: u64) -> Result<Option<File>> {
        let found = self.chain.find(self.rows, &Row::inode(id))?;
        found.map(|found| Ok(File { id, inode: keys::decode(found.value.clone())?, found })).transpose()
    }

    /// An inode that an entry names.
    pub fn named(&self, id: u64) -> Result<File> {
        Ok(self.get(id)?.ok_or(DecodeError::Corrupt("an entry names no inode"))?)
    }

    /// The same, with that entry as its `parent` and `name`, of all its hard links.
    pub fn reached(&self, id: u64, directory: u64, name: &[u8]) -> Result<File> {
        let mut file = self.named(id)?;
        if let Some(more) = file.inode.more_names.iter_mut().find(|more| more.inode == directory && more.path == name) {
            std::mem::swap(&mut more.inode, &mut file.inode.parent);
            std::mem::swap(&mut more.path, &mut file.inode.name);
        }
        Ok(file)
    }

    pub fn xattrs(&self, id: u64) -> Result<proto::Xattrs> {
        self.chain
            .find(self.rows, &Row::xattrs(id))?
            .map_or_else(|| Ok(proto::Xattrs::default()), |found| keys::decode(found.value))
    }

    pub fn child(&self, directory: u64, name: &[u8]) -> Result<Option<File>> {
        let found = self.chain.find(self.rows, &Row::entry(directory, name))?;
        found.map(|found| self.reached(keys::decode::<Entry>(found.value)?.inode, directory, name)).transpose()
    }

    pub fn root(&self) -> Result<File> {
        Ok(self.child(ATTIC, ROOT_NAME)?.ok_or(DecodeError::Corrupt("a version has no root"))?)
    }

    pub fn resolve(&self, target: &proto::Target) -> Outcome<File> {
        self.descend(target, &names(&target.path)?)
    }

    /// Follows `names` from the target's inode.
    pub fn descend(&self, target: &proto::Target, names: &[&[u8]]) -> Outcome<File> {
        let start = if target.inode == InodeId::ROOT.0 { Some(self.root()?) } else { self.get(target.inode)? };
        let mut file = start.ok_or_else(|| self.missing(target))?;
        for name in names {
            self.check_directory(&file, target)?;
            file = self.child(file.id, name)?.ok_or_else(|| self.missing(target))?;
        }
        Ok(file)
    }

    pub fn check_directory(&self, file: &File, target: &proto::Target) -> Outcome<()> {
        if file.inode.is_directory() {
            return Ok(());
        }
        let name = place::escaped(&file.inode.name);
        Err(self.refuse(ErrorKind::NotDirectory, target, &format!("needs \"{name}\" to be a directory, and it is not")))
    }

    pub fn missing(&self, target: &proto::Target) -> Failure {
        self.refuse(ErrorKind::PathNotFound, target, "does not exist (`blobweave ls` shows what does)")
    }

    /// A refusal that begins with the target's place.
    pub fn refuse(&self, kind: ErrorKind, target: &proto::Target, complaint: &str) -> Failure {
        let (volume, path) = (self.volume, place::escaped(&target.path));
        match target.inode {
            inode if inode == InodeId::ROOT.0 => {
                refusal(kind, format!("{volume}/{} {complaint}", path.trim_start_matches('/')))
            }
            inode => refusal(kind, format!("\"{path}\" at inode {inode} of {volume} {complaint}")),
        }
    }

    /// The entries that sort after `after`. It looks at no more than `most` names, removed ones included.
    pub fn page(&self, directory: u64, after: &[u8], most: usize) -> Result<Page> {
        let (from, to) = (Row::entry(directory, after).successor(), Row::xattrs(directory));
        let mut page = Page { entries: Vec::new(), next: None };
        for (count, row) in self.chain.scan(self.rows, &from, Some(&to)).take(most).enumerate() {
            let (row, found) = row?;
            let (_, _, name) = row.parts()?;
            page.next = (count + 1 == most).then(|| name.clone());
            if !found.is_gone() {
                page.entries.push((name, keys::decode(found.value)?));
            }
        }
        Ok(page)
    }

    /// A blob's root, and its intents up to version `through`.
    pub fn layout(&self, file: &File, through: Version) -> Result<proto::Layout> {
        let mut layout = proto::Layout { root: file.inode.root.clone(), tail: Vec::new() };
        if file.inode.tail_extents > 0 {
            let through = through.min(file.inode.version);
            for intent in branch::intents(self.rows, file.found.branch, file.id, file.inode.woven, through)? {
                layout.tail.extend(keys::decode::<Intent>(intent.value)?.extents);
            }
        }
        Ok(layout)
    }

    /// An inode and the directories above it, up to one in the attic. It is empty if there is no such inode.
    pub fn ancestry(&self, mut id: u64) -> Result<Vec<File>> {
        let mut ancestry = Vec::new();
        while let Some(file) = self.get(id)? {
            id = file.inode.parent;
            ancestry.push(file);
        }
        Ok(ancestry)
    }

    /// The path of an entry, if the root leads to it.
    pub fn entry_path(&self, directory: u64, name: &[u8]) -> Result<Option<Vec<u8>>> {
        if directory == ATTIC {
            return Ok((name == ROOT_NAME).then(Vec::new));
        }
        let mut ancestry = self.ancestry(directory)?;
        let rooted = ancestry.pop().is_some_and(|top| top.inode.is_root());
        Ok(rooted.then(|| {
            ancestry.iter().rev().map(|file| &file.inode.name[..]).chain([name]).collect::<Vec<_>>().join(&b'/')
        }))
    }

    /// The paths by which the root leads to an inode.
    pub fn paths(&self, id: u64) -> Result<Vec<Vec<u8>>> {
        let Some(file) = self.get(id)? else { return Ok(Vec::new()) };
        file.inode.names().filter_map(|(directory, name)| self.entry_path(directory, name).transpose()).collect()
    }
}
