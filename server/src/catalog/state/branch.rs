//! Multi-version rows under a branch and its ancestors. This is the copy-on-write that makes a clone cheap.

use std::cell::RefCell;
use std::collections::HashMap;
use std::iter::Peekable;

use blobweave_core::format::DecodeError;
use blobweave_core::id::{InodeId, Version};
use blobweave_proto::Result;
use bytes::Bytes;

use super::CatalogTxn;
use crate::catalog::tables::{BranchId, FileKey, FileRow, ParsedRow, RowKind, Table};
use crate::replicated::Progress;
use crate::replicated::keys::{self, EMPTY, Key};
use crate::replicated::record::{Branch, Inode};
use crate::rows::{Overlay, Rows, Scan};

/// Stepping over a row's versions is cheaper than seeking past them, up to this many.
const STEPS_BEFORE_SEEK: usize = 16;
const MAX_CACHED_ROWS: usize = 16_384;
const ROWS_PER_FLATTEN_STEP: usize = 1024;

/// One version of a row, and where it is stored.
#[derive(Debug, Clone)]
pub struct RowVersion {
    pub branch: BranchId,
    pub version: Version,
    pub value: Bytes,
}

pub fn is_tombstone(value: &[u8]) -> bool {
    value.len() <= EMPTY.len()
}

impl RowVersion {
    pub fn is_tombstone(&self) -> bool {
        is_tombstone(&self.value)
    }
}

#[derive(Debug, Clone)]
pub struct Link {
    pub branch: BranchId,
    /// The newest version of the branch that is visible.
    pub through: Version,
    pub is_being_flattened: bool,
}

/// A branch at a version, and then its ancestors at their forks. The first link that has a row decides its value.
#[derive(Debug)]
pub struct Chain {
    pub links: Vec<Link>,
    /// A commit looks up the same few rows again and again.
    cache: RefCell<HashMap<FileRow, Option<RowVersion>>>,
}

impl Branch {
    pub fn load(rows: &dyn Rows, id: BranchId) -> Result<Self> {
        Ok(Table::Branch.of(id).get(rows)?.ok_or(DecodeError::Corrupt("a branch is missing"))?)
    }

    /// Every branch with its id, parents before their children.
    pub fn all(rows: &dyn Rows) -> impl Iterator<Item = Result<(BranchId, Self)>> + '_ {
        Table::Branch.key().scan(rows).map(|row| {
            let (key, value) = row?;
            Ok((BranchId(keys::number_in(&key, 0)?), keys::decode(value)?))
        })
    }

    pub fn parent(&self) -> BranchId {
        BranchId(self.parent)
    }

    pub fn is_being_flattened(&self) -> bool {
        !self.flatten_from.is_empty()
    }
}

impl Chain {
    pub fn load(rows: &dyn Rows, mut branch: BranchId, mut through: Version) -> Result<Self> {
        let mut links = Vec::new();
        while branch != BranchId::NONE {
            let record = Branch::load(rows, branch)?;
            links.push(Link { branch, through, is_being_flattened: record.is_being_flattened() });
            branch = record.parent();
            through = record.fork;
        }
        Ok(Self { links, cache: RefCell::default() })
    }

    /// The visible version of a row. `None` means that the row never existed, or was deleted.
    pub fn find(&self, rows: &dyn Rows, row: &FileRow) -> Result<Option<RowVersion>> {
        if let Some(cached) = self.cache.borrow().get(row) {
            return Ok(cached.clone());
        }
        let mut found = None;
        for link in &self.links {
            if let Some(stored) = newest(rows, link.branch, row, link.through)? {
                found = Some(stored).filter(|stored| !stored.is_tombstone());
                break;
            }
        }
        self.cache(row.clone(), found.clone());
        Ok(found)
    }

    /// Writes a version of a row, which becomes the visible one.
    pub fn put(&self, txn: &mut Overlay<'_>, row: FileRow, stored: RowVersion) {
        txn.put(row.key(stored.branch, stored.version), stored.value.clone());
        self.cache(row, Some(stored).filter(|stored| !stored.is_tombstone()));
    }

    fn cache(&self, row: FileRow, found: Option<RowVersion>) {
        let mut cache = self.cache.borrow_mut();
        if cache.len() == MAX_CACHED_ROWS {
            cache.clear();
        }
        cache.insert(row, found);
    }

    /// The visible versions of the rows from `from` up to `to`, in order. Tombstones are included, so that a caller can
    /// bound its work.
    pub fn scan<'a>(
        &self,
        rows: &'a dyn Rows,
        from: &FileRow,
        to: Option<&FileRow>,
    ) -> impl Iterator<Item = Result<(FileRow, RowVersion)>> + use<'a> {
        let open = |link: &Link| {
            let end = to.map_or_else(|| Table::File.of(link.branch).end(), |to| to.prefix(link.branch));
            let scan = from.prefix(link.branch).scan_until(rows, &end);
            LinkScan { rows, scan, end, link: link.clone(), last_returned: None }.peekable()
        };
        let mut scans: Vec<Peekable<LinkScan<'a>>> = self.links.iter().map(open).collect();
        std::iter::from_fn(move || {
            // An error has no row, so it sorts first and is returned at once.
            let heads =
                scans.iter_mut().filter_map(|scan| Some(scan.peek()?.as_ref().ok().map(|(row, _)| row.clone())));
            let least = heads.min()?;
            // Every link steps past that row, and the first link that has it wins.
            let mut winner = None;
            for scan in &mut scans {
                let taken = scan.next_if(|head| head.as_ref().ok().map(|(row, _)| row) == least.as_ref());
                winner = winner.or(taken);
            }
            winner
        })
    }
}

/// The newest version of a row in one branch that is not after `through`. It may be a tombstone.
pub fn newest(rows: &dyn Rows, branch: BranchId, row: &FileRow, through: Version) -> Result<Option<RowVersion>> {
    let versions = row.prefix(branch);
    let first = rows.seek(versions.as_bytes()..versions.end().as_bytes(), row.key(branch, through).as_bytes())?;
    let Some((key, value)) = first else { return Ok(None) };
    Ok(Some(RowVersion { branch, version: FileKey::parse(&key)?.version, value }))
}

/// Gives [`newest`] for each row of a range.
struct LinkScan<'a> {
    rows: &'a dyn Rows,
    scan: Scan<'a>,
    end: Key,
    link: Link,
    last_returned: Option<FileRow>,
}

impl LinkScan<'_> {
    fn advance(&mut self) -> Result<Option<(FileRow, RowVersion)>> {
        let Link { branch, through, .. } = self.link;
        let mut steps = 0;
        while let Some((key, value)) = self.scan.next().transpose()? {
            let FileKey { row, version } = FileKey::parse(&key)?;
            let was_returned = self.last_returned.as_ref() == Some(&row);
            if !was_returned && version <= through {
                self.last_returned = Some(row.clone());
                return Ok(Some((row, RowVersion { branch, version, value })));
            }
            steps += 1;
            if steps % STEPS_BEFORE_SEEK == 0 {
                let next = if was_returned { row.prefix(branch).end() } else { row.key(branch, through) };
                self.scan = next.scan_until(self.rows, &self.end);
            }
        }
        Ok(None)
    }
}

impl Iterator for LinkScan<'_> {
    type Item = Result<(FileRow, RowVersion)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().transpose()
    }
}

/// The intents in a blob's tail up to version `through`, oldest first. `branch` is the one that holds `inode`.
pub fn tail_intents(
    rows: &dyn Rows,
    branch: BranchId,
    id: InodeId,
    inode: &Inode,
    through: Version,
) -> Result<Vec<RowVersion>> {
    let mut intents = Vec::new();
    if inode.tail_extents > 0 {
        let row = FileRow::intents(id);
        for stored in row.key(branch, through.min(inode.version)).scan_until(rows, &row.key(branch, inode.woven)) {
            let (key, value) = stored?;
            intents.push(RowVersion { branch, version: FileKey::parse(&key)?.version, value });
        }
        intents.reverse();
    }
    Ok(intents)
}

/// Copies the tail of an inherited inode into `branch`, because a tail is always in the same branch as its inode.
pub fn copy_tail(txn: &mut Overlay<'_>, id: InodeId, inherited: &RowVersion, branch: BranchId) -> Result<()> {
    let inode: Inode = keys::decode(inherited.value.clone())?;
    for intent in tail_intents(txn, inherited.branch, id, &inode, Version::MAX)? {
        txn.put(FileRow::intents(id).key(branch, intent.version), intent.value);
    }
    Ok(())
}

impl CatalogTxn<'_, '_> {
    /// Copies the next few inherited rows into a branch, and cuts the branch from its parent after the last.
    ///
    /// Inherited rows keep their versions, which are below all of the branch's own, so no read changes meanwhile.
    pub fn flatten(&mut self, branch: BranchId) -> Result<Progress> {
        self.cluster.count_flatten_step();
        let txn = &mut *self.txn;
        let Some(mut record) = Table::Branch.of(branch).get::<Branch>(txn)? else { return Ok(Progress::Done) };
        let ancestors = Chain::load(txn, record.parent(), record.fork)?;
        let inherited = ancestors.scan(txn, &FileRow(record.flatten_from.clone()), None);
        let inherited = inherited.take(ROWS_PER_FLATTEN_STEP).collect::<Result<Vec<_>>>()?;
        let is_last_step = inherited.len() < ROWS_PER_FLATTEN_STEP;
        let mut next_row = inherited.last().filter(|_| !is_last_step).map(|(last, _)| last.successor());

        for (row, stored) in inherited.into_iter().filter(|(_, stored)| !stored.is_tombstone()) {
            let ParsedRow { inode, kind, .. } = row.parse()?;
            match kind {
                // Intents are copied with their inode.
                RowKind::Intents => continue,
                RowKind::Inode => copy_tail(txn, inode, &stored, branch)?,
                RowKind::Entry | RowKind::Xattrs => {}
            }
            txn.put(row.key(branch, stored.version), stored.value);
            if txn.should_end_step() {
                next_row = Some(row.successor());
                break;
            }
        }
        match next_row {
            Some(FileRow(next)) => record.flatten_from = next,
            None => record = Branch { tenant: record.tenant, ..Branch::default() },
        }
        txn.put(Table::Branch.of(branch), keys::encode(&record));
        Ok(if record.parent() == BranchId::NONE { Progress::Done } else { Progress::More })
    }
}
