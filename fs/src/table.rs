//! The inodes that the kernel remembers, and the names that it remembers them by.
//!
//! The kernel walks a path through names that may be a second old. So an open asks the cluster for the same path, and
//! not for the inode. If that leads elsewhere the open fails as stale, and the kernel walks again, asking for every
//! name. It does so only once, so the name is then *contested* for a while: it is not remembered at all, which makes
//! each lookup of it part of the open that follows, and that open needs no check. Nor are the names of a file with
//! several remembered. The directories above such a name are still checked.
//!
//! The kernel may remember more inodes than the budget has room for. Those that are not in use are then dropped, and
//! *recalled* from the cluster when the kernel names one.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use blobweave_client::{Attributes, Blob, InodeId, Kind, Target};
use blobweave_core::limits::PATH_BYTES;
use bytes::Bytes;

use crate::budget::Share;
use crate::history::Past;
use crate::inode::{FRESH_FOR, Inode, Number, remaining};

/// The kernel may walk a name at the end of its life, and send the open a little later.
const SLACK: Duration = Duration::from_secs(1);
const MOST_CONTESTED: usize = 4096;
/// Rows that are out of date can form a ring.
const MOST_FLEETING_NAMES: usize = 64;
const MOST_SPARES: usize = 256;
/// A row, its inode and its name, with the slack of the maps.
const ROW_BYTES: usize = 1024;
const FEWEST_ROWS_TO_SHED: usize = 64;

/// A name in a directory.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Name {
    pub(crate) parent: Number,
    pub(crate) bytes: Bytes,
}

impl Name {
    pub(crate) fn new(parent: Number, bytes: &[u8]) -> Self {
        Self { parent, bytes: Bytes::copy_from_slice(bytes) }
    }
}

struct Row {
    inode: Arc<Inode>,
    lookups: u64,
    name: Option<Name>,
    /// Until when the kernel may use that name without asking.
    remembered: Option<Instant>,
    /// Lookups by other names meanwhile. Each is part of an open that needs no check.
    detours: u32,
    /// The directory in which it was last looked up by a name that the kernel does not remember, and when.
    via: Option<(Number, Instant)>,
    /// How many walks to it the kernel has been sent to make again, and when the first was.
    retries: Option<(u32, Instant)>,
}

impl Row {
    fn new(inode: Inode, lookups: u64) -> Self {
        Self { inode: Arc::new(inode), lookups, name: None, remembered: None, detours: 0, via: None, retries: None }
    }
}

/// Names that the kernel may have trusted, and the inode that it takes them to lead to.
pub(crate) struct Route {
    pub(crate) names: Target,
    pub(crate) to: InodeId,
}

pub(crate) struct Table {
    rows: HashMap<Number, Row>,
    names: HashMap<Name, Number>,
    contested: HashMap<Name, Instant>,
    /// What contested names led to lately, for the open that finds it replaced already.
    spares: VecDeque<(Blob, Instant)>,
    share: Share,
    /// Shedding looks at every row, so it waits until there are this many.
    shed_at: usize,
    /// The kernel has known an inode by a name that is not here.
    lacks_names: bool,
}

impl Table {
    pub(crate) fn new(share: Share) -> Self {
        let (rows, names, contested, spares) = Default::default();
        Self { rows, names, contested, spares, share, shed_at: FEWEST_ROWS_TO_SHED, lacks_names: false }
    }

    pub(crate) fn has_all_names(&self) -> bool {
        !self.lacks_names
    }

    /// Adds an inode that the kernel has and the table lacks.
    pub(crate) fn recall(&mut self, inode: Inode) -> Arc<Inode> {
        self.make_room();
        self.lacks_names = true;
        self.rows.entry(inode.number).or_insert(Row::new(inode, 1)).inode.clone()
    }

    /// Returns whether the budget has room for one more row.
    fn make_room(&mut self) -> bool {
        let fits = self.share.resize((self.rows.len() + 1) * ROW_BYTES);
        if !fits && self.rows.len() >= self.shed_at {
            self.shed();
        }
        fits
    }

    fn shed(&mut self) {
        let now = Some(Instant::now());
        // The root of a past version holds the slot that the numbers below it have.
        let is_needed = |row: &Row| row.inode.id == InodeId::ROOT || Arc::strong_count(&row.inode) > 1;
        self.rows.retain(|_, row| row.remembered > now || is_needed(row));
        self.names.retain(|_, number| self.rows.contains_key(number));
        self.shed_at = FEWEST_ROWS_TO_SHED.max(self.rows.len() + self.rows.len() / 4);
        self.rows.shrink_to(self.shed_at);
        self.names.shrink_to(self.shed_at);
        self.share.resize(self.rows.len() * ROW_BYTES);
    }

    /// Adds an inode that is never forgotten.
    pub(crate) fn pin(&mut self, inode: Inode) {
        self.rows.insert(inode.number, Row::new(inode, u64::MAX));
    }

    pub(crate) fn get(&self, number: Number) -> Option<Arc<Inode>> {
        self.rows.get(&number).map(|row| row.inode.clone())
    }

    pub(crate) fn named(&self, name: &Name) -> Option<Arc<Inode>> {
        self.get(*self.names.get(name)?)
    }

    pub(crate) fn parent(&self, number: Number) -> Option<Number> {
        Some(self.rows.get(&number)?.name.as_ref()?.parent)
    }

    /// Counts one lookup, and says for how long the kernel may remember the name.
    pub(crate) fn enter(
        &mut self,
        name: Name,
        number: Number,
        past: Option<&Arc<Past>>,
        attributes: Attributes,
        asked: Instant,
    ) -> (Arc<Inode>, Duration) {
        let is_linked = attributes.kind != Kind::Directory && attributes.links > 1;
        let fleeting = !self.make_room() || is_linked || self.is_contested(&name);
        self.lacks_names |= is_linked;
        let new = || Row::new(Inode::new(number, past.cloned(), attributes.clone(), asked), 0);
        let row = self.rows.entry(number).or_insert_with(new);
        let inode = row.inode.clone();
        let mut known = inode.known.lock();
        known.offer(attributes, asked);
        let fresh_for = if fleeting || known.orphaned.is_some() { Duration::ZERO } else { remaining(asked) };
        drop(known);
        row.lookups = row.lookups.saturating_add(1);
        row.via = Some((name.parent, Instant::now()));
        // The kernel may still trust another name of it. That of a directory it moves instead.
        if inode.kind != Kind::Directory && row.remembered > Some(Instant::now()) && row.name.as_ref() != Some(&name) {
            (row.detours, self.lacks_names) = (row.detours.saturating_add(1), true);
            return (inode, Duration::ZERO);
        }
        row.detours = 0;
        row.via = row.via.filter(|_| fresh_for.is_zero());
        row.remembered = (!fresh_for.is_zero()).then(|| Instant::now() + fresh_for + SLACK);
        self.set_name(number, Some(name));
        (inode, fresh_for)
    }

    pub(crate) fn forget(&mut self, number: Number, lookups: u64) {
        let Some(row) = self.rows.get_mut(&number).filter(|row| row.lookups != u64::MAX) else { return };
        row.lookups = row.lookups.saturating_sub(lookups);
        // The count of a recalled inode is too low.
        if row.lookups == 0 && row.inode.known.lock().opens == 0 {
            self.set_name(number, None);
            self.rows.remove(&number);
        }
    }

    pub(crate) fn unlink(&mut self, name: &Name) {
        if let Some(row) = self.names.remove(name).and_then(|number| self.rows.get_mut(&number)) {
            row.remembered = None;
        }
    }

    pub(crate) fn exchange(&mut self, one: Name, other: Name) {
        for (number, name) in [(self.names.remove(&one), other.clone()), (self.names.remove(&other), one)] {
            number.into_iter().for_each(|number| self.set_name(number, Some(name.clone())));
        }
    }

    pub(crate) fn rename(&mut self, from: &Name, to: Name) {
        self.unlink(&to);
        if let Some(number) = self.names.remove(from) {
            self.set_name(number, Some(to));
        }
    }

    fn set_name(&mut self, number: Number, name: Option<Name>) {
        let Some(row) = self.rows.get_mut(&number) else { return };
        if let Some(old) = std::mem::replace(&mut row.name, name.clone())
            && self.names.get(&old) == Some(&number)
        {
            self.names.remove(&old);
        }
        self.names.extend(name.map(|name| (name, number)));
    }

    /// The last stretch of remembered names through which the kernel may have come to an inode of the newest version.
    pub(crate) fn route(&mut self, mut number: Number) -> Option<Route> {
        let (now, row) = (Instant::now(), self.rows.get_mut(&number)?);
        // A second walk asks for all of its names. Any other lies above the directory that it started from.
        let retry = row.retries.take().filter(|(_, since)| since.elapsed() < SLACK);
        row.retries = retry.and_then(|(count, since)| (count > 1).then(|| (count - 1, since)));
        let oldest = Some(retry.map_or(now, |(_, since)| since + FRESH_FOR + SLACK));
        let mut is_detour = row.detours > 0;
        row.detours -= u32::from(is_detour);
        for _ in 0..MOST_FLEETING_NAMES {
            let row = self.rows.get(&number)?;
            if !std::mem::take(&mut is_detour) && row.remembered >= oldest {
                break;
            }
            (number, _) = row.via.filter(|(_, when)| when.elapsed() < SLACK)?;
        }
        let (to, mut names, mut length) = (InodeId(number.0), Vec::new(), 0);
        while let Some(Row { name: Some(name), remembered, .. }) = self.rows.get(&number) {
            length += name.bytes.len() + 1;
            if *remembered < oldest || length > PATH_BYTES {
                break;
            }
            names.push(&name.bytes[..]);
            number = name.parent;
        }
        names.reverse();
        (!names.is_empty()).then(|| Route { names: Target::below(InodeId(number.0), names.join(&b'/')), to })
    }

    /// Notes that the kernel is being sent to walk to this inode again.
    pub(crate) fn contest(&mut self, number: Number) {
        let Some(row) = self.rows.get_mut(&number) else { return };
        let (count, since) = row.retries.filter(|(_, since)| since.elapsed() < SLACK).unwrap_or((0, Instant::now()));
        row.retries = Some((count.saturating_add(1), since));
        // A walk that starts at a directory does not look it up, and must succeed the second time as well.
        if row.inode.kind == Kind::Directory {
            row.remembered = None;
        } else if self.contested.len() < MOST_CONTESTED {
            self.contested.extend(row.name.clone().map(|name| (name, Instant::now())));
        }
    }

    pub(crate) fn is_contested(&self, name: &Name) -> bool {
        self.contested.contains_key(name)
    }

    pub(crate) fn keep_spare(&mut self, blob: Blob) {
        self.spares.truncate(MOST_SPARES - 1);
        self.spares.push_front((blob, Instant::now()));
    }

    pub(crate) fn spare(&self, id: InodeId) -> Option<Blob> {
        self.spares.iter().map(|(blob, _)| blob).find(|blob| blob.attributes().inode == id).cloned()
    }

    pub(crate) fn tidy(&mut self) {
        if !self.share.resize(self.rows.len() * ROW_BYTES) {
            self.shed();
        }
        self.contested.retain(|_, since| since.elapsed() < FRESH_FOR);
        self.spares.retain(|(_, since)| since.elapsed() < FRESH_FOR + SLACK);
    }
}
