//! The changes that make, move and remove names.

use blobweave_core::limits;
use blobweave_proto::v1::remove::Scope;
use blobweave_proto::v1::{Kind, Target};
use blobweave_proto::{ErrorKind, v1 as proto};
use bytes::Bytes;

use super::commit::plain_directory;
use super::editor::Editor;
use super::failure::{Outcome, refusal};
use super::files::{self, ATTIC, File, ROOT_NAME};

/// Where a name is, or would be.
struct Slot {
    directory: u64,
    name: Bytes,
    taken: Option<File>,
}

impl Editor<'_, '_> {
    /// With `parents`, the directories that are missing are made like it.
    fn slot(&mut self, target: &Target, parents: Option<&proto::Create>) -> Outcome<Slot> {
        let names = files::names(&target.path)?;
        let mut file = self.files().descend(target, &[])?;
        for (depth, name) in names.iter().enumerate() {
            self.files().check_directory(&file, target)?;
            let (name, child) = (Bytes::copy_from_slice(name), self.files().child(file.id, name)?);
            file = match (child, parents) {
                (Some(child), _) => child,
                (None, _) if depth + 1 == names.len() => return Ok(Slot { directory: file.id, name, taken: None }),
                (None, Some(_)) if self.parents_made == limits::CHANGES_PER_COMMIT => {
                    let message = format!(
                        "a commit would make more directories than the limit of {}: split it",
                        self.parents_made
                    );
                    return Err(refusal(ErrorKind::TooLarge, message));
                }
                (None, Some(like)) => {
                    self.parents_made += 1;
                    self.make(file.id, |_| name, like)?
                }
                (None, None) => return Err(self.files().missing(target)),
            };
        }
        Ok(Slot { directory: file.inode.parent, name: file.inode.name.clone(), taken: Some(file) })
    }

    pub fn create(&mut self, target: &Target, create: &proto::Create) -> Outcome<File> {
        if create.kind() == Kind::Unspecified
            || (create.kind() == Kind::Symlink) == create.symlink.is_empty()
            || create.symlink.contains(&0)
        {
            return Err(self.files().refuse(
                ErrorKind::Invalid,
                target,
                "needs a kind, and a path to point at only if it is a symlink",
            ));
        }
        if create.symlink.len() > limits::PATH_BYTES {
            let complaint = format!("would point at a path over the limit of {} bytes", limits::PATH_BYTES);
            return Err(self.files().refuse(ErrorKind::NameTooLong, target, &complaint));
        }
        let parents = proto::Create { uid: create.uid, gid: create.gid, ..plain_directory() };
        let slot = self.slot(target, create.parents.then_some(&parents))?;
        let (kind, complaint) = match slot.taken {
            None if create.inode != 0 => {
                let id = self.claim_inode(create.inode)?;
                return Ok(self.make_as(id, slot.directory, |_| slot.name, create)?);
            }
            None => return Ok(self.make(slot.directory, |_| slot.name, create)?),
            Some(file) if create.may_exist && file.inode.kind == create.kind => return Ok(file),
            Some(file) if create.may_exist && file.inode.is_directory() => (ErrorKind::IsDirectory, "is a directory"),
            Some(_) => (ErrorKind::AlreadyExists, "exists already"),
        };
        Err(self.files().refuse(kind, target, &format!("{complaint}: remove it first, or choose another name")))
    }

    /// Something that has a name of its own to lose.
    fn movable(&self, target: &Target) -> Outcome<File> {
        let file = self.files().resolve(target)?;
        if file.inode.parent == ATTIC {
            return Err(self.files().refuse(
                ErrorKind::Invalid,
                target,
                "is the root, which cannot be removed or renamed",
            ));
        }
        Ok(file)
    }

    pub fn remove(&mut self, target: &Target, scope: Scope, budget: &mut usize) -> Outcome<()> {
        let file = self.movable(target)?;
        if scope != Scope::Tree {
            self.check_removable(target, &file, scope == Scope::EmptyDirectory)?;
        }
        Ok(self.release_tree(file, Bytes::new(), budget)?)
    }

    fn check_removable(&self, target: &Target, file: &File, as_directory: bool) -> Outcome<()> {
        let (kind, complaint) = match (as_directory, file.inode.is_directory()) {
            (false, true) => (ErrorKind::IsDirectory, "is a directory"),
            (true, false) => (ErrorKind::NotDirectory, "is not a directory"),
            (true, true) if file.inode.size > 0 => (ErrorKind::NotEmpty, "is not empty: remove what is in it first"),
            _ => return Ok(()),
        };
        Err(self.files().refuse(kind, target, complaint))
    }

    fn check_not_above(&self, target: &Target, file: &File, directory: u64) -> Outcome<()> {
        if file.inode.is_directory() && self.files().ancestry(directory)?.iter().any(|above| above.id == file.id) {
            return Err(self.files().refuse(ErrorKind::Invalid, target, "cannot be moved into itself"));
        }
        Ok(())
    }

    pub fn hard_link(&mut self, target: &Target, to: &Target) -> Outcome<File> {
        let mut file = self.files().resolve(target)?;
        let slot = self.slot(to, None)?;
        let (kind, at, complaint) = if slot.taken.is_some() {
            (ErrorKind::AlreadyExists, to, "exists already".to_owned())
        } else if file.inode.is_directory() {
            (ErrorKind::IsDirectory, target, "is a directory, which can have only one name".to_owned())
        } else if file.inode.names().count() >= limits::LINKS {
            (ErrorKind::TooManyLinks, target, format!("has the limit of {} names: copy it instead", limits::LINKS))
        } else {
            self.link(&mut file, slot.directory, slot.name)?;
            return Ok(file);
        };
        Err(self.files().refuse(kind, at, &complaint))
    }

    pub fn exchange(&mut self, target: &Target, other: &Target) -> Outcome<File> {
        let (mut first, mut second) = (self.movable(target)?, self.movable(other)?);
        if first.id == second.id {
            return Ok(first);
        }
        let [here, there] = [&first, &second].map(|file| (file.inode.parent, file.inode.name.clone()));
        self.check_not_above(target, &first, there.0)?;
        self.check_not_above(other, &second, here.0)?;
        self.unlink(&mut first)?;
        self.unlink(&mut second)?;
        self.link(&mut first, there.0, there.1)?;
        self.link(&mut second, here.0, here.1)?;
        Ok(first)
    }

    pub fn rename(&mut self, from: &Target, to: &Target, no_replace: bool) -> Outcome<File> {
        let mut file = self.movable(from)?;
        let slot = self.slot(to, None)?;
        self.check_not_above(from, &file, slot.directory)?;
        match slot.taken {
            Some(_) if no_replace => return Err(self.files().refuse(ErrorKind::AlreadyExists, to, "exists already")),
            Some(same) if same.id == file.id => return Ok(file),
            Some(_) => {
                let replaced = self.movable(to)?;
                self.check_removable(to, &replaced, file.inode.is_directory())?;
                self.release(replaced)?;
            }
            None => {}
        }
        self.unlink(&mut file)?;
        self.link(&mut file, slot.directory, slot.name)?;
        Ok(file)
    }

    pub fn graft(&mut self, target: &Target, draft: proto::Draft, budget: &mut usize) -> Outcome<File> {
        let mut file = self.draft(draft)?;
        let slot = self.slot(target, Some(&plain_directory()))?;
        let on_root = slot.directory == ATTIC && slot.name == ROOT_NAME;
        if !on_root && self.files().paths(slot.directory)?.is_empty() {
            return Err(self.files().missing(target));
        }
        if let Some(replaced) = slot.taken {
            self.files().check_directory(&replaced, target)?;
            self.release_tree(replaced, Bytes::new(), budget)?;
        }
        self.unlink(&mut file)?;
        self.link(&mut file, slot.directory, slot.name)?;
        Ok(file)
    }
}
