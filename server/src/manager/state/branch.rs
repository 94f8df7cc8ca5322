//! Multi-version rows under a branch and its ancestors.

use std::cell::RefCell;
use std::collections::HashMap;
use std::iter::Peekable;

use blobweave_core::format::DecodeError;
use blobweave_core::id::Version;
use blobweave_proto::Result;
use bytes::Bytes;

use super::keys::{self, Key, Row, Table};
use super::record::Branch;
use crate::rows::{Overlay, Rows, Scan};

/// Stepping over a row's versions is cheaper than seeking past them, up to this many.
const STEPS_BEFORE_SEEK: usize = 16;
const MEMO_ROWS: usize = 16_384;
const FLATTEN_ROWS: usize = 1024;

/// One version of a row, and where it is.
#[derive(Debug, Clone)]
pub struct Found {
    pub branch: u64,
    pub version: Version,
    pub value: Bytes,
}

impl Found {
    pub fn is_gone(&self) -> bool {
        self.value.len() <= 1
    }
}

#[derive(Debug, Clone)]
pub struct Link {
    pub branch: u64,
    /// The newest of its versions that shows.
    pub through: Version,
    pub flattening: bool,
}

/// A branch at a version, and then its ancestors at theirs. The first that has a row decides it.
#[derive(Debug)]
pub struct Chain {
    pub links: Vec<Link>,
    /// A commit asks for the same few rows again and again.
    memo: RefCell<HashMap<Row, Option<Found>>>,
}

pub fn load(rows: &dyn Rows, branch: u64) -> Result<Branch> {
    Ok(Table::Branch.of(branch).get(rows)?.ok_or(DecodeError::Corrupt("a branch is missing"))?)
}

impl Chain {
    pub fn load(rows: &dyn Rows, mut branch: u64, mut through: Version) -> Result<Self> {
        let mut links = Vec::new();
        while branch != 0 {
            let record = load(rows, branch)?;
            links.push(Link { branch, through, flattening: !record.flatten_from.is_empty() });
            (branch, through) = (record.parent, record.fork);
        }
        Ok(Self { links, memo: RefCell::default() })
    }

    /// The row as it shows here, unless it never was or is gone.
    pub fn find(&self, rows: &dyn Rows, row: &Row) -> Result<Option<Found>> {
        if let Some(known) = self.memo.borrow().get(row) {
            return Ok(known.clone());
        }
        let mut found = None;
        for link in &self.links {
            found = newest(rows, link.branch, row, link.through)?;
            if found.is_some() {
                break;
            }
        }
        found = found.filter(|found| !found.is_gone());
        self.remember(row.clone(), found.clone());
        Ok(found)
    }

    /// Writes a version of a row, which then is the one that shows here.
    pub fn put(&self, txn: &mut Overlay<'_>, row: Row, found: Found) {
        txn.put(row.key(found.branch, found.version), found.value.clone());
        self.remember(row, Some(found).filter(|found| !found.is_gone()));
    }

    fn remember(&self, row: Row, found: Option<Found>) {
        let mut memo = self.memo.borrow_mut();
        if memo.len() == MEMO_ROWS {
            memo.clear();
        }
        memo.insert(row, found);
    }

    /// The rows from `from` up to `to` as they show here, in order. Those that are gone are included, so that a caller
    /// can bound its work.
    pub fn scan<'a>(
        &self,
        rows: &'a dyn Rows,
        from: &Row,
        to: Option<&Row>,
    ) -> impl Iterator<Item = Result<(Row, Found)>> + use<'a> {
        let start = |link: &Link| {
            let end = to.map_or_else(|| Table::File.of(link.branch).end(), |to| to.prefix(link.branch));
            Newest { rows, scan: rows.scan(&from.prefix(link.branch).0, &end.0), end, link: link.clone(), last: None }
                .peekable()
        };
        let mut links: Vec<Peekable<Newest<'a>>> = self.links.iter().map(start).collect();
        std::iter::from_fn(move || {
            // An error sorts first.
            let heads =
                links.iter_mut().filter_map(|link| Some(link.peek()?.as_ref().ok().map(|(row, _)| row.clone())));
            let least = heads.min()?;
            let mut winner = None;
            for link in &mut links {
                let taken = link.next_if(|head| head.as_ref().ok().map(|(row, _)| row) == least.as_ref());
                winner = winner.or(taken);
            }
            winner
        })
    }
}

/// The newest version of a row in one branch that is not after `through`.
pub fn newest(rows: &dyn Rows, branch: u64, row: &Row, through: Version) -> Result<Option<Found>> {
    let first = row.prefix(branch).scan_from(rows, &row.key(branch, through)).next().transpose()?;
    first.map(|(key, value)| Ok(Found { branch, version: Row::in_key(&key)?.1, value })).transpose()
}

/// [`newest`] for each row of a range.
struct Newest<'a> {
    rows: &'a dyn Rows,
    scan: Scan<'a>,
    end: Key,
    link: Link,
    last: Option<Row>,
}

impl Newest<'_> {
    fn advance(&mut self) -> Result<Option<(Row, Found)>> {
        let (branch, mut steps) = (self.link.branch, 0);
        while let Some((key, value)) = self.scan.next().transpose()? {
            let (row, version) = Row::in_key(&key)?;
            let given = self.last.as_ref() == Some(&row);
            if !given && version <= self.link.through {
                self.last = Some(row.clone());
                return Ok(Some((row, Found { branch, version, value })));
            }
            steps += 1;
            if steps % STEPS_BEFORE_SEEK == 0 {
                let next = if given { row.prefix(branch).end() } else { row.key(branch, self.link.through) };
                self.scan = self.rows.scan(&next.0, &self.end.0);
            }
        }
        Ok(None)
    }
}

impl Iterator for Newest<'_> {
    type Item = Result<(Row, Found)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().transpose()
    }
}

/// The stored intents of a blob after version `after` and up to `through`, oldest first.
pub fn intents(rows: &dyn Rows, branch: u64, inode: u64, after: Version, through: Version) -> Result<Vec<Found>> {
    let row = Row::intents(inode);
    let found = |(key, value)| Ok(Found { branch, version: Row::in_key(&key)?.1, value });
    let mut intents = rows
        .scan(&row.key(branch, through).0, &row.key(branch, after).0)
        .map(|row| found(row?))
        .collect::<Result<Vec<_>>>()?;
    intents.reverse();
    Ok(intents)
}

/// Copies the tail of an inherited inode into `branch`: a tail is always in the same branch as its inode.
pub fn copy_tail(txn: &mut Overlay<'_>, inode: u64, inherited: &Found, branch: u64) -> Result<()> {
    let record: super::record::Inode = keys::decode(inherited.value.clone())?;
    if record.tail_extents > 0 {
        for intent in intents(txn, inherited.branch, inode, record.woven, record.version)? {
            txn.put(Row::intents(inode).key(branch, intent.version), intent.value);
        }
    }
    Ok(())
}

/// One step of making a branch stand alone. It returns whether there is more to do.
///
/// Inherited rows keep their versions, which are below all of the branch's own, so no read changes on the way.
pub fn flatten(txn: &mut Overlay<'_>, branch: u64) -> Result<bool> {
    let Some(mut record) = Table::Branch.of(branch).get::<Branch>(txn)? else { return Ok(false) };
    let inherited = Chain::load(txn, record.parent, record.fork)?.scan(txn, &Row(record.flatten_from.clone()), None);
    let step = inherited.take(FLATTEN_ROWS).collect::<Result<Vec<_>>>()?;
    match step.last() {
        Some((last, _)) if step.len() == FLATTEN_ROWS => record.flatten_from = last.successor().0,
        _ => record = Branch { tenant: record.tenant, ..Branch::default() },
    }
    for (row, found) in step.into_iter().filter(|(_, found)| !found.is_gone()) {
        match row.parts()? {
            (_, keys::Part::Intents, _) => continue,
            (inode, keys::Part::Inode, _) => copy_tail(txn, inode, &found, branch)?,
            (_, keys::Part::Entry | keys::Part::Xattrs, _) => {}
        }
        txn.put(row.key(branch, found.version), found.value);
    }
    txn.put(Table::Branch.of(branch), keys::encode(&record));
    Ok(record.parent != 0)
}
