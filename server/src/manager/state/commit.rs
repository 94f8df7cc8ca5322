//! The changes that a commit is made of.

use blobweave_client::ErrorKind;
use blobweave_client::proto::{self, Kind, Target, change::Action, remove::Scope};
use blobweave_core::id::{InodeId, Version};
use blobweave_core::limits;
use bytes::Bytes;

use super::editor::{Editor, PERMISSIONS};
use super::failure::{Outcome, given, refusal};
use super::files::{self, ATTIC, File, ROOT_NAME, if_present};

/// Where a name is, or would be.
struct Slot {
    directory: u64,
    name: Bytes,
    taken: Option<File>,
}

pub fn plain_directory() -> proto::Create {
    proto::Create { kind: Kind::Directory.into(), mode: 0o755, ..Default::default() }
}

fn check_limits(changes: &[proto::Change]) -> Outcome<()> {
    let extents = changes.iter().map(|change| match &change.action {
        Some(Action::Write(write)) => write.extents.len(),
        _ => 0,
    });
    let counts = [
        ("changes", changes.len(), limits::CHANGES_PER_COMMIT),
        ("extents", extents.sum(), limits::EXTENTS_PER_COMMIT),
    ];
    match counts.into_iter().find(|(_, count, limit)| count > limit) {
        Some((what, count, limit)) => {
            let message = format!(
                "{count} {what} are over the limit of {limit} for one commit: split it, or stage them in a draft"
            );
            Err(refusal(ErrorKind::TooLarge, message))
        }
        None => Ok(()),
    }
}

impl Editor<'_, '_> {
    pub fn change_all(&mut self, changes: Vec<proto::Change>) -> Outcome<Vec<proto::Outcome>> {
        check_limits(&changes)?;
        let mut budget = super::trash::INODES_PER_STEP;
        changes
            .into_iter()
            .map(|change| self.change(&given(change.target, "target")?, given(change.action, "action")?, &mut budget))
            .collect()
    }

    /// Changes a draft. Nothing else is within reach, since no version would account for it.
    pub fn change_draft(&mut self, draft: proto::Draft, mut changes: Vec<proto::Change>) -> Outcome<()> {
        let draft = self.draft(draft)?;
        for change in &mut changes {
            match (&mut change.target, &change.action) {
                (Some(target), Some(Action::Create(_) | Action::Write(_) | Action::SetAttributes(_)))
                    if target.inode == InodeId::ROOT.0 =>
                {
                    target.inode = draft.id;
                }
                _ => {
                    return Err(refusal(
                        ErrorKind::Invalid,
                        "a draft can only create, write and set attributes, by path",
                    ));
                }
            }
        }
        self.change_all(changes).map(drop)
    }

    /// `budget` is the number of inodes of removed trees that this commit may still release itself.
    fn change(&mut self, target: &Target, action: Action, budget: &mut usize) -> Outcome<proto::Outcome> {
        let mut offset = 0;
        let file = match action {
            Action::Create(create) => Some(self.create(target, &create)?),
            Action::Write(write) => {
                let mut file = self.blob(target)?;
                offset = self.write(&mut file, write)?;
                Some(file)
            }
            Action::Punch(punch) => {
                let mut file = self.blob(target)?;
                self.punch(&mut file, punch)?;
                Some(file)
            }
            Action::SetAttributes(set) => Some(self.set_attributes(target, set)?),
            Action::Remove(remove) => self.remove(target, remove.scope(), budget).map(|()| None)?,
            Action::Rename(rename) => Some(self.rename(target, &given(rename.to, "new name")?, rename.no_replace)?),
            Action::Require(require) => self.require(target, require.version)?,
            Action::Graft(graft) => Some(self.graft(target, given(graft.draft, "draft")?, budget)?),
        };
        Ok(proto::Outcome { attributes: file.map(|file| file.inode.attributes(file.id)), offset })
    }

    fn blob(&self, target: &Target) -> Outcome<File> {
        let file = self.files().resolve(target)?;
        match file.inode.kind() {
            Kind::Blob => Ok(file),
            Kind::Directory => Err(self.files().refuse(ErrorKind::IsDirectory, target, "is a directory: name a file")),
            _ => Err(self.files().refuse(ErrorKind::Invalid, target, "is a symlink: name what it points at")),
        }
    }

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
                (None, Some(like)) => self.make(file.id, |_| name, like)?,
                (None, None) => return Err(self.files().missing(target)),
            };
        }
        Ok(Slot { directory: file.inode.parent, name: file.inode.name.clone(), taken: Some(file) })
    }

    fn create(&mut self, target: &Target, create: &proto::Create) -> Outcome<File> {
        if create.kind() == Kind::Unspecified
            || (create.kind() == Kind::Symlink) == create.symlink.is_empty()
            || create.symlink.contains(&0)
        {
            return Err(self.files().refuse(
                ErrorKind::Invalid,
                target,
                "must be a blob, a directory, or a symlink to some path",
            ));
        }
        if create.symlink.len() > limits::PATH_BYTES {
            let complaint = format!("would point at a path over the limit of {} bytes", limits::PATH_BYTES);
            return Err(self.files().refuse(ErrorKind::NameTooLong, target, &complaint));
        }
        let parents = proto::Create { uid: create.uid, gid: create.gid, ..plain_directory() };
        let slot = self.slot(target, create.parents.then_some(&parents))?;
        let (kind, complaint) = match slot.taken {
            None => return Ok(self.make(slot.directory, |_| slot.name, create)?),
            Some(file) if create.may_exist && file.inode.kind == create.kind => return Ok(file),
            Some(file) if create.may_exist && file.inode.is_directory() => (ErrorKind::IsDirectory, "is a directory"),
            Some(_) => (ErrorKind::AlreadyExists, "exists already"),
        };
        Err(self.files().refuse(kind, target, &format!("{complaint}: remove it first, or choose another name")))
    }

    fn set_attributes(&mut self, target: &Target, set: proto::SetAttributes) -> Outcome<File> {
        let mut file = if set.size.is_some() { self.blob(target)? } else { self.files().resolve(target)? };
        if let Some(size) = set.size {
            self.truncate(&mut file, size)?;
        }
        let inode = &mut file.inode;
        inode.mode = set.mode.map_or(inode.mode, |mode| mode & PERMISSIONS);
        inode.uid = set.uid.unwrap_or(inode.uid);
        inode.gid = set.gid.unwrap_or(inode.gid);
        inode.accessed = set.accessed.unwrap_or(inode.accessed);
        inode.modified = set.modified.unwrap_or(inode.modified);
        self.save(&mut file)?;
        Ok(file)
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

    fn remove(&mut self, target: &Target, scope: Scope, budget: &mut usize) -> Outcome<()> {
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

    fn rename(&mut self, from: &Target, to: &Target, no_replace: bool) -> Outcome<File> {
        let mut file = self.movable(from)?;
        let slot = self.slot(to, None)?;
        if file.inode.is_directory() && self.files().ancestry(slot.directory)?.iter().any(|above| above.id == file.id) {
            return Err(self.files().refuse(ErrorKind::Invalid, from, "cannot be moved into itself"));
        }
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
        self.unlink(&file)?;
        self.link(&mut file, slot.directory, slot.name)?;
        Ok(file)
    }

    fn require(&self, target: &Target, version: Version) -> Outcome<Option<File>> {
        let now = if_present(self.files().resolve(target))?;
        let identity = |file: &Option<File>| file.as_ref().map(|file| (file.id, file.inode.version));
        let unchanged = if self.volume.keeps(self.txn, version)? {
            let chain = self.volume.chain(self.txn, version)?;
            identity(&if_present(self.volume.files(self.txn, &chain).resolve(target))?) == identity(&now)
        } else {
            now.as_ref().is_some_and(|file| file.inode.version == version)
        };
        let complaint = || format!("is no longer as it was at version {version}: read it again");
        unchanged.then_some(now).ok_or_else(|| self.files().refuse(ErrorKind::Conflict, target, &complaint()))
    }

    fn graft(&mut self, target: &Target, draft: proto::Draft, budget: &mut usize) -> Outcome<File> {
        let mut file = self.draft(draft)?;
        let slot = self.slot(target, Some(&plain_directory()))?;
        let on_root = slot.directory == ATTIC && slot.name == ROOT_NAME;
        if !on_root && self.files().path(slot.directory)?.is_none() {
            return Err(self.files().missing(target));
        }
        if let Some(replaced) = slot.taken {
            self.files().check_directory(&replaced, target)?;
            self.release_tree(replaced, Bytes::new(), budget)?;
        }
        self.unlink(&file)?;
        self.link(&mut file, slot.directory, slot.name)?;
        Ok(file)
    }
}
