//! Drafts, and the release of removed trees. Both live in the attic, where clones and rollbacks inherit them.

use blobweave_proto::v1::Cause;
use blobweave_proto::{ErrorKind, Result, v1 as proto};
use bytes::Bytes;

use super::commit::plain_directory;
use super::editor::Editor;
use super::failure::{Outcome, refusal};
use super::files::{ATTIC, File, Files};
use super::record::{Entry, Volume};
use crate::rows::Rows;

/// How many inodes one command releases. A larger tree waits in the trash, so that no command takes long.
pub const INODES_PER_STEP: usize = 2048;
const NAMES_PER_PAGE: usize = 256;

/// What an entry of the attic is. Its name is this letter and its inode's number.
#[derive(Debug, Clone, Copy)]
pub enum Shelf {
    Drafts = b'd' as isize,
    Trash = b't' as isize,
}

impl Shelf {
    fn name(self, inode: u64) -> Bytes {
        format!("{}{inode}", char::from(self as u8)).into()
    }
}

impl Volume {
    pub fn has_trash(&self, rows: &dyn Rows) -> Result<bool> {
        Ok(!self.retired && !self.files(rows, &self.chain(rows, self.head + 1)?).shelved(Shelf::Trash)?.is_empty())
    }
}

impl Files<'_> {
    /// The first entries on a shelf: some, if it has any.
    pub fn shelved(&self, shelf: Shelf) -> Result<Vec<Entry>> {
        let on_shelf = |name: &Bytes| name.first() == Some(&(shelf as u8));
        let (mut after, mut found) = (Some(Bytes::copy_from_slice(&[shelf as u8])), Vec::new());
        while let Some(name) = after.filter(|name| on_shelf(name) && found.len() < NAMES_PER_PAGE) {
            let page = self.page(ATTIC, &name, NAMES_PER_PAGE)?;
            found.extend(page.entries.into_iter().filter(|(name, _)| on_shelf(name)).map(|(_, entry)| entry));
            after = page.next;
        }
        Ok(found)
    }
}

impl Editor<'_, '_> {
    pub fn begin_draft(&mut self) -> Result<proto::Draft> {
        let inode = self.make(ATTIC, |inode| Shelf::Drafts.name(inode), &plain_directory())?.id;
        Ok(proto::Draft { branch: self.branch, inode })
    }

    /// After a rollback the attic may hold an earlier, partial state of a draft, so the branch must match.
    pub fn draft(&self, draft: proto::Draft) -> Outcome<File> {
        let found =
            self.files().child(ATTIC, &Shelf::Drafts.name(draft.inode))?.filter(|_| draft.branch == self.branch);
        let message = "the draft is gone: it was grafted, its writer was away too long, or the volume was rolled back. Begin again";
        found.ok_or_else(|| refusal(ErrorKind::Conflict, message))
    }

    /// Removes `top` and all below it, but for entries up to `after`, which are gone already. What is left when the
    /// budget is spent goes to the trash.
    pub fn release_tree(&mut self, top: File, after: Bytes, budget: &mut usize) -> Result<()> {
        if !top.inode.is_directory() || top.inode.size == 0 {
            return self.release(top);
        }
        let mut open = vec![(top.id, after)];
        while *budget > 0
            && let Some((directory, after)) = open.pop()
        {
            let file = self.files().named(directory)?;
            *budget -= 1;
            if file.inode.size == 0 {
                self.release(file)?;
                continue;
            }
            let page = self.files().page(directory, &after, NAMES_PER_PAGE)?;
            // At the end it starts over, in case a mount that still had it open made a name further back.
            let (mut next, mut below) = (page.next.unwrap_or_default(), None);
            for (name, entry) in page.entries {
                let child = self.files().reached(entry.inode, directory, &name)?;
                *budget = budget.saturating_sub(1);
                if child.inode.is_directory() && child.inode.size > 0 {
                    (next, below) = (name, Some((child.id, Bytes::new())));
                    break;
                }
                self.release(child)?;
            }
            open.push((directory, next));
            open.extend(below);
        }
        for (directory, released_through) in open.into_iter().rev() {
            let mut file = self.files().named(directory)?;
            self.unlink(&mut file)?;
            self.link(&mut file, ATTIC, Shelf::Trash.name(directory))?;
            self.put_entry(ATTIC, &file.inode.name, &Entry { inode: directory, released_through });
        }
        Ok(())
    }

    /// One step of emptying the trash. It returns whether there is more to do. The last step makes a version, since
    /// until then the newest one still holds what was released.
    pub fn tidy(mut self, abandoned_drafts: &[u64]) -> Outcome<bool> {
        for &inode in abandoned_drafts {
            if let Some(mut draft) = self.files().child(ATTIC, &Shelf::Drafts.name(inode))? {
                self.unlink(&mut draft)?;
                self.link(&mut draft, ATTIC, Shelf::Trash.name(inode))?;
            }
        }
        let trash = self.files().shelved(Shelf::Trash)?;
        if trash.is_empty() {
            return Ok(false);
        }
        let mut budget = INODES_PER_STEP;
        for entry in trash {
            if budget > 0 {
                let top = self.files().named(entry.inode)?;
                self.release_tree(top, entry.released_through, &mut budget)?;
            }
        }
        let more = !self.files().shelved(Shelf::Trash)?.is_empty();
        if more { self.stage() } else { self.publish(Cause::Cleanup, 0) }.map(|_| more)
    }
}
