//! Applying a commit, or a part of a draft, one change at a time. `blob.rs` has the changes to data, and `names.rs`
//! those to names.

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::{InodeId, LeaseId, ValueName, Version, VolumeId};
use blobweave_core::limits;
use blobweave_proto::v1::change::Action;
use blobweave_proto::v1::{Cause, Kind, SubmitReply, Target};
use blobweave_proto::{ErrorKind, v1 as proto};

use super::CatalogTxn;
use super::editor::{Editor, PERMISSIONS};
use super::files::{File, if_present};
use super::quota::Growth;
use super::trash::ReleaseBudget;
use crate::replicated::{ApplyResult, Failure, keys, refusal, required_field};

/// A directory that is created without being asked for by name.
pub fn plain_directory() -> proto::Create {
    proto::Create { kind: Kind::Directory.into(), mode: 0o755, ..Default::default() }
}

pub fn check_commit_size(changes: &[proto::Change]) -> ApplyResult<()> {
    let extents = changes.iter().map(|change| match &change.action {
        Some(Action::Write(write)) => write.extents.len(),
        _ => 0,
    });
    for (what, count, limit) in
        [("changes", changes.len(), limits::CHANGES_PER_COMMIT), ("extents", extents.sum(), limits::EXTENTS_PER_COMMIT)]
    {
        if count > limit {
            let message = format!(
                "{count} {what} are over the limit of {limit} for one commit: split it, or stage them in a draft"
            );
            return Err(refusal(ErrorKind::TooLarge, message));
        }
    }
    Ok(())
}

impl CatalogTxn<'_, '_> {
    /// Publishes the changes as the volume's next version. `is_delegated` says that the caller has the write delegation,
    /// and `granted` that it acts under a grant.
    pub fn commit(
        &mut self,
        id: VolumeId,
        commit: proto::Commit,
        carried: Option<proto::CarriedPage>,
        is_delegated: bool,
        granted: bool,
    ) -> ApplyResult<SubmitReply> {
        let proto::Commit { changes, lease } = commit;
        if changes.is_empty() {
            return Err(refusal(ErrorKind::Invalid, "a commit needs at least one change"));
        }
        let mut editor = self.edit(id)?;
        editor.lease = LeaseId(lease);
        editor.is_write_back = changes.iter().all(|change| change.time.is_some()) && editor.was_ever_delegated()?;
        let grafts = changes.iter().any(|change| matches!(change.action, Some(Action::Graft(_))));

        editor.record_unflushed(&changes)?;
        let outcomes = editor.apply_changes(changes)?;
        editor.check_kind_allows_commit(granted)?;
        editor.check_quota(if grafts { Growth::Graft } else { Growth::Commit })?;
        let volume = editor.publish(Cause::Commit)?;
        if let Some(page) = carried {
            self.keep_carried(&volume, &outcomes, page);
        }
        let alone = is_delegated && volume.allows_write_back(self.has_limits());
        Ok(SubmitReply { version: volume.head, outcomes, alone, ..SubmitReply::default() })
    }

    /// Adds changes to a draft, which it begins if the request names none. No version is made.
    pub fn stage(&mut self, id: VolumeId, stage: proto::Stage, granted: bool) -> ApplyResult<proto::Draft> {
        let mut editor = self.edit(id)?;
        editor.check_kind_allows_writer(granted)?;
        let draft = match stage.draft {
            Some(draft) => draft,
            None => editor.begin_draft()?,
        };
        editor.record_unflushed(&stage.changes)?;
        editor.apply_to_draft(draft, stage.changes)?;
        editor.check_quota(Growth::Draft)?;
        editor.stage();
        Ok(draft)
    }
}

impl Editor<'_, '_> {
    fn apply_changes(&mut self, changes: Vec<proto::Change>) -> ApplyResult<Vec<proto::Outcome>> {
        check_commit_size(&changes)?;
        let mut budget = ReleaseBudget::for_one_command();
        let mut outcomes = Vec::with_capacity(changes.len());
        for change in changes {
            self.check_work()?;
            // A mount has shown the times of write-back changes to its users already.
            self.time = match change.time {
                Some(time) if self.is_write_back => time,
                _ => change.shown_time.unwrap_or(self.cluster.now()),
            };
            self.is_time_shown = change.shown_time.is_some();
            let target = required_field(change.target, "target")?;
            outcomes.push(self.apply_change(&target, required_field(change.action, "action")?, &mut budget)?);
        }
        Ok(outcomes)
    }

    /// Nothing outside the draft may be changed, since no version would account for it.
    fn apply_to_draft(&mut self, draft: proto::Draft, mut changes: Vec<proto::Change>) -> ApplyResult<()> {
        let draft = self.find_draft(draft)?;
        for change in &mut changes {
            let is_allowed = matches!(
                change.action,
                Some(Action::Create(_) | Action::Write(_) | Action::SetAttributes(_) | Action::SetXattr(_))
            );
            match &mut change.target {
                Some(target) if is_allowed && target.inode == InodeId::ROOT.0 => target.inode = draft.id.0,
                _ => {
                    let message = "a draft can only create, write and set attributes, by path";
                    return Err(refusal(ErrorKind::Invalid, message));
                }
            }
        }
        self.apply_changes(changes).map(drop)
    }

    fn apply_change(
        &mut self,
        target: &Target,
        action: Action,
        budget: &mut ReleaseBudget,
    ) -> ApplyResult<proto::Outcome> {
        let mut offset = 0;
        let mut previous_version = 0;
        let file = match action {
            Action::Create(create) => Some(self.create(target, &create)?),
            Action::Write(write) => {
                let mut file = self.resolve_blob(target)?;
                if file.inode.version != self.version && self.cluster.feature_level() >= FeatureLevel::SECOND {
                    previous_version = file.inode.version;
                }
                offset = self.write(&mut file, write)?;
                Some(file)
            }
            Action::Punch(punch) => {
                let mut file = self.resolve_blob(target)?;
                self.punch(&mut file, punch)?;
                Some(file)
            }
            Action::SetAttributes(set) => Some(self.set_attributes(target, set)?),
            Action::Remove(remove) => {
                self.remove(target, remove.scope(), budget)?;
                None
            }
            Action::Rename(rename) => {
                Some(self.rename(target, &required_field(rename.to, "new name")?, rename.no_replace)?)
            }
            Action::Link(to) => Some(self.hard_link(target, &to)?),
            Action::Exchange(other) => Some(self.exchange(target, &other)?),
            Action::SetXattr(set) => Some(self.set_xattr(target, set)?),
            Action::RequireLease(lease) => {
                self.volume.check_fence(self.txn, LeaseId(lease), InodeId(target.inode))?;
                self.holds_attachment |= self.volume.attachment() == LeaseId(lease);
                None
            }
            Action::Require(require) if require.inode != 0 => {
                self.require_inode(target, require.inode).map(|()| None)?
            }
            Action::Require(require) => self.require_unchanged(target, require.version)?,
            Action::Graft(graft) => Some(self.graft(target, required_field(graft.draft, "draft")?, budget)?),
        };
        Ok(proto::Outcome { attributes: file.map(|file| file.attributes()), offset, previous_version })
    }

    fn resolve_blob(&self, target: &Target) -> ApplyResult<File> {
        let file = self.files().resolve(target)?;
        let (kind, reason) = match file.inode.kind() {
            Kind::Blob => return Ok(file),
            Kind::Directory => (ErrorKind::IsDirectory, "is a directory: name a file"),
            _ => (ErrorKind::Invalid, "is a symlink or a special file: name a regular file"),
        };
        Err(self.files().refusal(kind, target, reason))
    }

    fn set_attributes(&mut self, target: &Target, set: proto::SetAttributes) -> ApplyResult<File> {
        let mut file = if set.size.is_some() { self.resolve_blob(target)? } else { self.files().resolve(target)? };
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

    /// Sets an extended attribute, or removes it if the change has no value. They are kept sorted by name.
    fn set_xattr(&mut self, target: &Target, set: proto::SetXattr) -> ApplyResult<File> {
        let mut file = self.files().resolve(target)?;
        let mut all = self.files().xattrs(file.id)?;
        let refuse = |kind, reason: &str| Err(self.files().refusal(kind, target, reason));
        if !(1..=limits::NAME_BYTES).contains(&set.name.len()) || set.name.contains(&0) {
            let reason = "can only have extended attributes with names of 1 to 255 bytes, none NUL";
            return refuse(ErrorKind::NameTooLong, reason);
        }

        let must_exist = set.exists.unwrap_or(set.value.is_none());
        let index = match all.xattrs.binary_search_by(|xattr| xattr.name.cmp(&set.name)) {
            Ok(_) if set.exists == Some(false) => {
                return refuse(ErrorKind::AlreadyExists, "has that extended attribute already");
            }
            Err(_) if must_exist => return refuse(ErrorKind::XattrNotFound, "has no such extended attribute"),
            Ok(index) => {
                all.xattrs.remove(index);
                index
            }
            Err(index) => index,
        };
        if let Some(value) = set.value {
            all.xattrs.insert(index, proto::Xattr { name: set.name, value });
        }
        if all.xattrs.iter().map(|xattr| xattr.name.len() + xattr.value.len()).sum::<usize>() > limits::XATTR_BYTES {
            return refuse(ErrorKind::TooLarge, "would be over the limit of 128 KiB of extended attributes");
        }

        let row = keys::encode(&all);
        let digest = ValueName::of_content(&row).0.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes));
        // A digest of 0 says that the inode has no extended attributes.
        file.inode.xattr_digest = if all.xattrs.is_empty() { 0 } else { digest.max(1) };
        self.put_xattrs(file.id, row)?;
        self.save(&mut file)?;
        Ok(file)
    }

    /// Refuses the commit unless the target leads to `inode`.
    fn require_inode(&self, target: &Target, inode: u64) -> ApplyResult<()> {
        match self.files().resolve(target) {
            Ok(file) if file.attributes().inode == inode => Ok(()),
            Err(Failure::Fatal(error)) => Err(Failure::Fatal(error)),
            _ => Err(self.files().refusal(ErrorKind::Conflict, target, "has been moved or removed: look it up again")),
        }
    }

    /// Refuses the commit unless the target is as it was at `version`. `None` means that it is still absent.
    fn require_unchanged(&self, target: &Target, version: Version) -> ApplyResult<Option<File>> {
        let current = if_present(self.files().resolve(target))?;
        let is_unchanged = if self.volume.keeps(self.txn, version)? {
            let chain = self.volume.chain(self.txn, version)?;
            let earlier = if_present(self.volume.files(self.txn, &chain).resolve(target))?;
            let identity = |file: &File| (file.id, file.inode.version);
            earlier.as_ref().map(identity) == current.as_ref().map(identity)
        } else {
            current.as_ref().is_some_and(|file| file.inode.version == version)
        };
        if !is_unchanged {
            let reason = format!("is no longer as it was at version {version}: read it again");
            return Err(self.files().refusal(ErrorKind::Conflict, target, &reason));
        }
        Ok(current)
    }
}
