//! Remembers what the managers have said about one version. A version never changes, so no answer goes stale.
//!
//! Nothing is evicted: once the pool is full, further answers are not kept. A training job reads all its files in every
//! epoch, and of such a load a cache that evicts the least recently used would keep nothing until it is needed.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use blobweave_client::{Error, ErrorKind, InodeId, Kind, Result, Version};
use bytes::Bytes;
use parking_lot::Mutex;

use super::{Attributes, Blob, DirEntry, Lease, Listing, Placed, Response, Target, ViewApi};
use crate::base::Reservation;

const PAGE_ENTRIES: usize = 512;
/// What each kind of answer takes besides its strings, with its part of a map that is half full.
const NAME_BYTES: usize = 128;
const INODE_BYTES: usize = 256;
const BLOB_BYTES: usize = 512;
const EXTENT_BYTES: usize = 96;
/// A map allocates a whole node for its first entry.
const MAP_BYTES: usize = 768;

/// A view of one version that asks the view inside it each question only once.
pub(super) struct RememberingView {
    inner: Arc<dyn ViewApi>,
    answers: Mutex<Answers>,
}

struct Answers {
    inodes: BTreeMap<InodeId, Box<KnownInode>>,
    directories: BTreeMap<InodeId, Directory>,
    blobs: BTreeMap<InodeId, Blob>,
    xattrs: BTreeMap<InodeId, BTreeMap<Bytes, Bytes>>,
    reservation: Reservation,
    reserved_bytes: usize,
}

struct KnownInode {
    attributes: Attributes,
    parent: Option<InodeId>,
}

#[derive(Default)]
struct Directory {
    /// `None` for a name that is missing. Every inode here is in [`Answers::inodes`].
    names: BTreeMap<Bytes, Option<InodeId>>,
    /// `names` has every entry up to this name.
    listed_through: Bytes,
    /// `names` has every entry.
    is_complete: bool,
}

/// A slice of a reply would keep the whole reply in memory.
fn detached(bytes: &[u8]) -> Bytes {
    Bytes::copy_from_slice(bytes)
}

fn is_one_name(path: &[u8]) -> bool {
    !path.is_empty() && !path.contains(&b'/')
}

impl Answers {
    fn new(reservation: Reservation) -> Self {
        Self {
            inodes: BTreeMap::new(),
            directories: BTreeMap::new(),
            blobs: BTreeMap::new(),
            xattrs: BTreeMap::new(),
            reservation,
            reserved_bytes: 0,
        }
    }

    fn try_reserve(&mut self, bytes: usize) -> bool {
        let fits = self.reservation.try_resize(self.reserved_bytes + bytes);
        if fits {
            self.reserved_bytes += bytes;
        }
        fits
    }

    /// `None` if the answer is not known.
    fn resolve(&self, Target { inode, path }: &Target) -> Option<Result<InodeId>> {
        if path.is_empty() {
            return Some(Ok(*inode));
        }
        let directory = self.directories.get(inode).filter(|_| is_one_name(path))?;
        let is_listed = directory.is_complete || *path <= directory.listed_through;
        let found = directory.names.get(path).copied().or(is_listed.then_some(None))?;
        let missing = || format!("inode {inode} has no entry {:?}", String::from_utf8_lossy(path));
        Some(found.ok_or_else(|| Error::new(ErrorKind::PathNotFound, missing())))
    }

    fn stat(&self, target: &Target) -> Option<Result<Placed>> {
        let known = match self.resolve(target)? {
            Ok(inode) => self.inodes.get(&inode)?,
            Err(error) => return Some(Err(error)),
        };
        Some(Ok(Placed { attributes: Some(known.attributes.clone()), parent: known.parent, ..Placed::default() }))
    }

    fn list(&self, directory: InodeId, after: &Bytes) -> Option<Listing> {
        let Directory { names, listed_through, is_complete } = self.directories.get(&directory)?;
        if !is_complete && after >= listed_through {
            return None;
        }
        let end = if *is_complete { Bound::Unbounded } else { Bound::Included(listed_through) };
        let mut rest = names.range::<Bytes, _>((Bound::Excluded(after), end)).filter_map(|(name, inode)| {
            Some(DirEntry { name: name.clone(), attributes: self.inodes.get(inode.as_ref()?)?.attributes.clone() })
        });
        let entries: Vec<_> = rest.by_ref().take(PAGE_ENTRIES).collect();
        let next = match rest.next() {
            Some(_) => entries.last().map(|last| last.name.clone()),
            None => (!is_complete).then(|| listed_through.clone()),
        };
        Some(Listing { entries, next })
    }

    /// Like the other methods that keep an answer, it returns `None` if there is no memory for it.
    fn keep_inode(&mut self, attributes: &Attributes, parent: Option<InodeId>) -> Option<()> {
        if !self.inodes.contains_key(&attributes.inode) {
            self.try_reserve(INODE_BYTES + attributes.symlink.len()).then_some(())?;
            let attributes = Attributes { symlink: detached(&attributes.symlink), ..attributes.clone() };
            self.inodes.insert(attributes.inode, Box::new(KnownInode { attributes, parent }));
        }
        Some(())
    }

    fn keep_directory(&mut self, directory: InodeId) -> Option<&mut Directory> {
        (self.directories.contains_key(&directory) || self.try_reserve(MAP_BYTES)).then_some(())?;
        Some(self.directories.entry(directory).or_default())
    }

    fn keep_name(&mut self, directory: InodeId, name: &[u8], found: Option<&Attributes>) -> Option<()> {
        if self.keep_directory(directory)?.names.contains_key(name) {
            return Some(());
        }
        if let Some(found) = found {
            self.keep_inode(found, (found.kind == Kind::Directory).then_some(directory))?;
        }
        self.try_reserve(NAME_BYTES + name.len()).then_some(())?;
        self.keep_directory(directory)?.names.insert(detached(name), found.map(|found| found.inode));
        Some(())
    }

    fn keep_stat(&mut self, target: &Target, reply: &Result<Placed>) -> Option<()> {
        match reply {
            Ok(Placed { attributes: Some(found), .. }) if is_one_name(&target.path) => {
                self.keep_name(target.inode, &target.path, Some(found))
            }
            Ok(Placed { attributes: Some(found), parent, .. }) if target.path.is_empty() => {
                self.keep_inode(found, *parent)
            }
            Err(error) if error.kind() == ErrorKind::PathNotFound && is_one_name(&target.path) => {
                self.keep_name(target.inode, &target.path, None)
            }
            _ => None,
        }
    }

    fn keep_listing(&mut self, directory: InodeId, after: &Bytes, page: &Listing) -> Option<()> {
        for DirEntry { name, attributes } in &page.entries {
            self.keep_name(directory, name, Some(attributes))?;
        }
        // A page that begins further on leaves a gap, in which names may be unknown.
        let directory = self.keep_directory(directory).filter(|directory| *after <= directory.listed_through)?;
        match &page.next {
            Some(next) if *next > directory.listed_through => directory.listed_through = detached(next),
            Some(_) => {}
            None => directory.is_complete = true,
        }
        Some(())
    }

    fn keep_blob(&mut self, blob: &Blob) {
        let inode = blob.attributes().inode;
        if !self.blobs.contains_key(&inode) && self.try_reserve(BLOB_BYTES + EXTENT_BYTES * blob.tail_extents()) {
            self.blobs.insert(inode, blob.clone());
        }
    }

    fn keep_xattrs(&mut self, inode: InodeId, xattrs: &BTreeMap<Bytes, Bytes>) {
        let bytes: usize = xattrs.iter().map(|(name, value)| 2 * NAME_BYTES + name.len() + value.len()).sum();
        if !self.xattrs.contains_key(&inode) && self.try_reserve(MAP_BYTES + bytes) {
            self.xattrs.insert(inode, xattrs.iter().map(|(name, value)| (detached(name), detached(value))).collect());
        }
    }
}

impl RememberingView {
    pub(super) fn new(inner: Arc<dyn ViewApi>, reservation: Reservation) -> Self {
        Self { inner, answers: Mutex::new(Answers::new(reservation)) }
    }

    fn known_inode(&self, target: &Target) -> Option<InodeId> {
        self.answers.lock().resolve(target)?.ok()
    }
}

impl ViewApi for RememberingView {
    fn version(&self) -> Option<Version> {
        self.inner.version()
    }

    fn stat<'a>(&'a self, target: Target, probe: Option<Target>, lease: Option<&'a Lease>) -> Response<'a, Placed> {
        if probe.is_some() {
            return self.inner.stat(target, probe, lease);
        }
        Box::pin(async move {
            let known = self.answers.lock().stat(&target);
            if let Some(reply) = known {
                return reply;
            }
            let reply = self.inner.stat(target.clone(), None, lease).await;
            self.answers.lock().keep_stat(&target, &reply);
            reply
        })
    }

    fn open<'a>(&'a self, target: Target, lease: Option<&'a Lease>) -> Response<'a, Blob> {
        Box::pin(async move {
            let known = self.known_inode(&target).and_then(|inode| self.answers.lock().blobs.get(&inode).cloned());
            if let Some(blob) = known {
                return Ok(blob);
            }
            let blob = self.inner.open(target, lease).await?;
            self.answers.lock().keep_blob(&blob);
            Ok(blob)
        })
    }

    fn list<'a>(&'a self, target: Target, after: Bytes, lease: Option<&'a Lease>) -> Response<'a, Listing> {
        let Some(directory) = self.known_inode(&target) else { return self.inner.list(target, after, lease) };
        Box::pin(async move {
            let known = self.answers.lock().list(directory, &after);
            if let Some(page) = known {
                return Ok(page);
            }
            let page = self.inner.list(target, after.clone(), lease).await?;
            self.answers.lock().keep_listing(directory, &after, &page);
            Ok(page)
        })
    }

    fn xattrs<'a>(&'a self, target: Target, lease: Option<&'a Lease>) -> Response<'a, BTreeMap<Bytes, Bytes>> {
        let Some(inode) = self.known_inode(&target) else { return self.inner.xattrs(target, lease) };
        Box::pin(async move {
            let known = self.answers.lock().xattrs.get(&inode).cloned();
            if let Some(xattrs) = known {
                return Ok(xattrs);
            }
            let xattrs = self.inner.xattrs(target, lease).await?;
            self.answers.lock().keep_xattrs(inode, &xattrs);
            Ok(xattrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::base::MemoryBudget;

    const DIRECTORY: InodeId = InodeId(1);

    fn answers(pool_bytes: usize) -> Answers {
        Answers::new(MemoryBudget::new(8 * pool_bytes).answers.empty_reservation())
    }

    /// Each letter is the name of one file.
    fn page(letters: &str, next: Option<&'static str>) -> Listing {
        let never = Timestamp::UNIX_EPOCH;
        let entry = |letter: u8| DirEntry {
            name: vec![letter].into(),
            attributes: Attributes {
                inode: InodeId(letter.into()),
                kind: Kind::Blob,
                size: 0,
                used_bytes: 0,
                mode: 0,
                uid: 0,
                gid: 0,
                links: 1,
                accessed: never,
                modified: never,
                changed: never,
                version: 1,
                symlink: Bytes::new(),
                device: 0,
                xattr_digest: 0,
            },
        };
        Listing { entries: letters.bytes().map(entry).collect(), next: next.map(Bytes::from) }
    }

    fn exists(answers: &Answers, name: &'static str) -> Option<bool> {
        answers.stat(&Target::below(DIRECTORY, name)).map(|reply| reply.is_ok())
    }

    fn listed(answers: &Answers, after: &'static str) -> Option<(String, Option<Bytes>)> {
        let Listing { entries, next } = answers.list(DIRECTORY, &after.into())?;
        Some((entries.iter().map(|entry| char::from(entry.name[0])).collect(), next))
    }

    #[test]
    fn a_name_counts_as_missing_only_where_the_listing_has_no_gap() {
        let mut answers = answers(1 << 20);
        answers.keep_listing(DIRECTORY, &"".into(), &page("bd", Some("e")));
        answers.keep_listing(DIRECTORY, &"m".into(), &page("x", None));
        let found = ["b", "c", "e", "g", "x", "y"].map(|name| exists(&answers, name));
        assert_eq!(found, [Some(true), Some(false), Some(false), None, Some(true), None]);
        assert_eq!(listed(&answers, "b"), Some(("d".into(), Some("e".into()))));
        assert_eq!(listed(&answers, "e"), None);

        answers.keep_listing(DIRECTORY, &"e".into(), &page("gx", None));
        assert_eq!(listed(&answers, "c"), Some(("dgx".into(), None)));
        assert_eq!(exists(&answers, "y"), Some(false));
    }

    #[test]
    fn a_page_that_does_not_fit_hides_no_name() {
        let mut answers = answers(MAP_BYTES + INODE_BYTES + NAME_BYTES + 1);
        answers.keep_listing(DIRECTORY, &"".into(), &page("ab", None));
        assert_eq!([exists(&answers, "a"), exists(&answers, "b")], [Some(true), None]);
        assert_eq!(listed(&answers, ""), None);
    }
}
