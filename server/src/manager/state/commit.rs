//! The changes that a commit is made of.

use blobweave_core::id::{InodeId, ValueName, Version};
use blobweave_core::limits;
use blobweave_proto::v1::change::Action;
use blobweave_proto::v1::{Kind, Target};
use blobweave_proto::{ErrorKind, v1 as proto};

use super::editor::{Editor, PERMISSIONS};
use super::failure::{Outcome, given, refusal};
use super::files::{File, if_present};
use super::keys::{self, Row};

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
        let change = |change: proto::Change| {
            self.time = change.time.filter(|_| self.is_pipelined).unwrap_or(self.cluster.time);
            self.change(&given(change.target, "target")?, given(change.action, "action")?, &mut budget)
        };
        changes.into_iter().map(change).collect()
    }

    /// Changes a draft. Nothing else is within reach, since no version would account for it.
    pub fn change_draft(&mut self, draft: proto::Draft, mut changes: Vec<proto::Change>) -> Outcome<()> {
        let draft = self.draft(draft)?;
        for change in &mut changes {
            match (&mut change.target, &change.action) {
                (
                    Some(target),
                    Some(Action::Create(_) | Action::Write(_) | Action::SetAttributes(_) | Action::SetXattr(_)),
                ) if target.inode == InodeId::ROOT.0 => {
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
            Action::Link(to) => Some(self.hard_link(target, &to)?),
            Action::Exchange(other) => Some(self.exchange(target, &other)?),
            Action::SetXattr(set) => Some(self.set_xattr(target, set)?),
            Action::RequireLease(lease) => {
                self.volume.check_lease(self.txn, lease)?;
                self.under_attachment |= self.volume.attachment == lease;
                None
            }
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
            _ => Err(self.files().refuse(
                ErrorKind::Invalid,
                target,
                "is a symlink or a special file: name a regular file",
            )),
        }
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

    fn set_xattr(&mut self, target: &Target, set: proto::SetXattr) -> Outcome<File> {
        let mut file = self.files().resolve(target)?;
        let mut all = self.files().xattrs(file.id)?;
        let refuse = |kind, complaint: &str| Err(self.files().refuse(kind, target, complaint));
        if !(1..=limits::NAME_BYTES).contains(&set.name.len()) || set.name.contains(&0) {
            return refuse(
                ErrorKind::NameTooLong,
                "can only have extended attributes with names of 1 to 255 bytes, none NUL",
            );
        }
        let place = all.xattrs.binary_search_by(|xattr| xattr.name.cmp(&set.name));
        match (place, set.exists.or(set.value.is_none().then_some(true))) {
            (Ok(_), Some(false)) => return refuse(ErrorKind::AlreadyExists, "has that extended attribute already"),
            (Err(_), Some(true)) => return refuse(ErrorKind::XattrNotFound, "has no such extended attribute"),
            _ => {}
        }
        let replaced = place.map_or_else(|gap| gap..gap, |found| found..found + 1);
        all.xattrs.splice(replaced, set.value.map(|value| proto::Xattr { name: set.name, value }));
        if all.xattrs.iter().map(|xattr| xattr.name.len() + xattr.value.len()).sum::<usize>() > limits::XATTR_BYTES {
            return refuse(ErrorKind::TooLarge, "would be over the limit of 128 KiB of extended attributes");
        }
        let row = keys::encode(&all);
        let digest = ValueName::of_content(&row).0.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes));
        file.inode.xattr_digest = if all.xattrs.is_empty() { 0 } else { digest.max(1) };
        self.put(Row::xattrs(file.id), row);
        self.save(&mut file)?;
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
}
