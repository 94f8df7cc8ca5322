//! Making, cloning, tagging, rolling back and deleting volumes. Each is a few rows, whatever the volume holds.

use std::collections::BTreeMap;

use blobweave_core::id::{InodeId, Version};
use blobweave_core::options::{Durability, VolumeOptions};
use blobweave_core::{limits, place};
use blobweave_proto::v1::Cause;
use blobweave_proto::v1::revision::By;
use blobweave_proto::{ErrorKind, Result, v1 as proto};
use bytes::Bytes;

use super::Step;
use super::commit::plain_directory;
use super::editor::Editor;
use super::failure::{Outcome, refusal};
use super::files::{ATTIC, ROOT_NAME};
use super::keys::{self, EMPTY, Table};
use super::record::{Branch, Id, Request, Span, Volume};
use crate::rows::Rows;

const DEFAULT_TENANT: &str = "default";

/// The volumes with `reserve`, each with its options and the bytes of one copy that are still set aside for it.
pub fn reservations(rows: &dyn Rows) -> Result<Vec<(u64, VolumeOptions, u64)>> {
    let reservation = |(key, _): (Bytes, Bytes)| {
        let volume = Volume::load(rows, keys::number_in(&key, 0)?)?;
        Ok((volume.id, volume.parsed_options()?, volume.size_bytes.saturating_sub(volume.used_bytes())))
    };
    Table::Reserved.key().scan(rows).map(|row| reservation(row?)).collect()
}

impl Step<'_, '_> {
    pub fn create_volume(&mut self, create: proto::CreateVolume, request: &Request) -> Outcome<Volume> {
        let tenant = if create.tenant.is_empty() { DEFAULT_TENANT.to_owned() } else { create.tenant };
        limits::check_label("tenant", &tenant)?;
        let defaults = VolumeOptions::default().with([("replicas", request.default_replicas.to_string())])?;
        let (options, ephemeral) = self.settle_options(defaults, &create.options, false)?;
        let volume = Volume {
            name: create.name,
            tenant,
            size_bytes: create.size_bytes,
            ephemeral,
            claim: create.claim,
            last_inode: InodeId::ROOT.0,
            ..Volume::default()
        };
        let volume = self.admit(volume, &options, (0, 0), request)?;
        let root = proto::Create { uid: create.uid, gid: create.gid, ..plain_directory() };
        let root = proto::Create { mode: if create.mode == 0 { root.mode } else { create.mode }, ..root };
        let mut editor = Editor::at(0, self.txn, self.cluster, volume, self.due)?;
        editor.make(ATTIC, |_| Bytes::from_static(ROOT_NAME), &root)?;
        editor.publish(Cause::Create, 0)
    }

    pub fn clone_volume(&mut self, id: u64, clone: proto::CloneVolume, request: &Request) -> Outcome<Volume> {
        let source = Volume::load(self.txn, id)?;
        let version = source.offered_version(self.txn, clone.revision.as_ref())?;
        if version > source.flushed() {
            let message = format!("version {version} of {} is not on disk yet: wait until it is safe", source.name);
            return Err(refusal(ErrorKind::Conflict, message));
        }
        let (options, ephemeral) = self.settle_options(source.parsed_options()?, &clone.options, source.ephemeral)?;
        let tag = match clone.revision.and_then(|revision| revision.by) {
            Some(By::Tag(tag)) => tag,
            _ => String::new(),
        };
        let volume = Volume {
            name: clone.name,
            tenant: source.tenant.clone(),
            size_bytes: if clone.size_bytes == 0 { source.size_bytes } else { clone.size_bytes },
            // Numbers go on from the source's, so that they only ever rise along a chain of branches.
            head: version,
            oldest: version,
            kept_from: version,
            tally: source.logged(self.txn, version)?.and_then(|logged| logged.tally),
            origin: Some(proto::Origin { volume: source.name.clone(), version, tag }),
            last_inode: source.last_inode,
            restored: self.cluster.time,
            ephemeral,
            claim: clone.claim,
            ..Volume::default()
        };
        if clone.size_bytes > 0 {
            check_size(&volume)?;
        }
        let volume = self.admit(volume, &options, (source.branch_at(version)?, version), request)?;
        Editor::at(version, self.txn, self.cluster, volume, self.due)?.publish(Cause::Clone, 0)
    }

    /// A new volume's options, and whether any of its pages will be in an ephemeral pool.
    fn settle_options(
        &self,
        base: VolumeOptions,
        given: &BTreeMap<String, String>,
        shares_ephemeral: bool,
    ) -> Outcome<(VolumeOptions, bool)> {
        let mut options = base.with(given)?;
        let map = super::map::load(self.txn)?;
        let mut stores = map.stores.iter().filter_map(|store| store.profile.as_ref());
        let ephemeral = shares_ephemeral || stores.any(|it| it.ephemeral && Some(&it.pool) == options.pool.as_ref());
        if ephemeral && options.durability == Durability::Disk && given.keys().any(|key| key.trim() == "durability") {
            let message =
                "durability=disk cannot hold for pages in an ephemeral pool: leave it out, or use another pool";
            return Err(refusal(ErrorKind::Invalid, message));
        }
        options.durability = if ephemeral { Durability::Memory } else { options.durability };
        Ok((options, ephemeral))
    }

    /// Gives a new volume its name, its id, its first branch and somewhere to keep its data.
    fn admit(
        &mut self,
        mut volume: Volume,
        options: &VolumeOptions,
        fork: (u64, Version),
        request: &Request,
    ) -> Outcome<Volume> {
        limits::check_label("volume", &volume.name)?;
        if !volume.claim.is_empty() {
            volume.claim.splitn(2, '/').try_for_each(|part| limits::check_label("claim", part))?;
        }
        let name = Table::Name.key().bytes(volume.name.as_bytes());
        if self.txn.get(&name.0)?.is_some() {
            return Err(refusal(
                ErrorKind::AlreadyExists,
                format!("volume {} exists already: choose another name", volume.name),
            ));
        }
        super::map::provide_for(self.txn, options)?;
        self.cluster.last_volume += 1;
        (volume.id, volume.created, volume.options) = (self.cluster.last_volume, self.cluster.time, options.to_map());
        self.reserve(&volume, request)?;
        self.txn.put(name, keys::encode(&Id { id: volume.id }));
        let first = volume.head;
        self.fork(&mut volume, first, fork);
        Ok(volume)
    }

    fn fork(&mut self, volume: &mut Volume, first: Version, (parent, fork): (u64, Version)) {
        self.cluster.last_branch += 1;
        let branch = Branch { tenant: volume.tenant.clone(), parent, fork, ..Branch::default() };
        self.txn.put(Table::Branch.of(self.cluster.last_branch), keys::encode(&branch));
        volume.spans.push(Span { first, branch: self.cluster.last_branch, lost_from: 0 });
    }

    fn reserve(&mut self, volume: &Volume, request: &Request) -> Outcome<()> {
        let options = volume.parsed_options()?;
        if !options.reserve {
            return Ok(());
        }
        if volume.size_bytes == 0 {
            return Err(refusal(
                ErrorKind::Invalid,
                "reserve=true sets a volume's size aside, so the volume needs a size",
            ));
        }
        let overlaps =
            |pool: Option<&String>| pool.is_none() || options.pool.is_none() || pool == options.pool.as_ref();
        let free: u128 = request
            .free_bytes
            .iter()
            .filter(|(pool, _)| overlaps(Some(pool)))
            .map(|(_, bytes)| u128::from(*bytes))
            .sum();
        let others = reservations(self.txn)?
            .into_iter()
            .filter(|(id, other, _)| *id != volume.id && overlaps(other.pool.as_ref()));
        let free =
            free.saturating_sub(others.map(|(_, other, bytes)| u128::from(bytes) * other.replicas as u128).sum());
        let wanted = u128::from(volume.size_bytes.saturating_sub(volume.used_bytes())) * options.replicas as u128;
        if wanted > free {
            let message = format!(
                "cannot set {wanted} bytes aside for all copies of volume {}: the providers have {free} to spare. Add \
                 providers, or ask for less",
                volume.name
            );
            return Err(refusal(ErrorKind::NoSpace, message));
        }
        self.txn.put(Table::Reserved.of(volume.id), EMPTY);
        Ok(())
    }

    pub fn resize_volume(&mut self, id: u64, size_bytes: u64, request: &Request) -> Outcome<Volume> {
        let mut volume = Volume::load_live(self.txn, id)?;
        let before = std::mem::replace(&mut volume.size_bytes, size_bytes);
        if volume.attachment != 0 && (1..before).contains(&size_bytes) {
            let message =
                format!("volume {} is attached as a block device, which cannot shrink: give it more", volume.name);
            return Err(refusal(ErrorKind::Invalid, message));
        }
        check_size(&volume)?;
        if size_bytes > before || size_bytes == 0 {
            self.reserve(&volume, request)?;
        }
        Ok(self.save(volume))
    }

    pub fn save(&mut self, volume: Volume) -> Volume {
        self.txn.put(Table::Volume.of(volume.id), keys::encode(&volume));
        volume
    }

    /// Only the volume's own row and its name go. Garbage collection finds that nothing needs the rest.
    pub fn delete_volume(&mut self, id: u64, keep_tags: bool) -> Outcome<()> {
        let volume = Volume::load(self.txn, id)?;
        self.txn.delete(Table::Reserved.of(id));
        if keep_tags && volume.tags(self.txn).next().transpose()?.is_some() {
            let none = volume.head + 1;
            self.save(Volume { retired: true, oldest: none, kept_from: none, ..volume });
        } else {
            self.txn.delete(Table::Name.key().bytes(volume.name.as_bytes()));
            self.txn.delete(Table::Volume.of(id));
        }
        Ok(())
    }

    pub fn create_tag(&mut self, id: u64, create: proto::CreateTag, granted: bool) -> Outcome<proto::Tag> {
        place::check_tag(&create.name)?;
        let volume = Volume::load(self.txn, id)?;
        let key = Table::Tag.of(id).bytes(create.name.as_bytes());
        if let Some(proto::Tag { name, version, .. }) = key.get(self.txn)? {
            let message = format!(
                "tag {name} already names version {version} of {}: remove it first, or choose another name",
                volume.name
            );
            return Err(refusal(ErrorKind::AlreadyExists, message));
        }
        let version = volume.offered_version(self.txn, create.revision.as_ref())?;
        let tag = proto::Tag { name: create.name, version, created: self.cluster.time, granted };
        self.txn.put(key, keys::encode(&tag));
        self.txn.put(Table::Tagged.of(id).number(version).bytes(tag.name.as_bytes()), EMPTY);
        Ok(tag)
    }

    pub fn delete_tag(&mut self, id: u64, name: &str, granted: bool) -> Outcome<()> {
        let mut volume = Volume::load(self.txn, id)?;
        let tag = volume.tag(self.txn, name)?;
        if granted && !tag.granted {
            let message = format!("tag {name} is a snapshot, or an admin's: it takes an admin to delete it");
            return Err(refusal(ErrorKind::Denied, message));
        }
        let version = tag.version;
        self.txn.delete(Table::Tag.of(id).bytes(name.as_bytes()));
        self.txn.delete(Table::Tagged.of(id).number(version).bytes(name.as_bytes()));
        // It may have readers. The next collection asks.
        if !volume.keeps(self.txn, version)? {
            volume.held.push(version);
        }
        if self.save(volume).retired { self.delete_volume(id, true) } else { Ok(()) }
    }

    pub fn rollback(&mut self, id: u64, revision: Option<&proto::Revision>) -> Outcome<Volume> {
        let volume = Volume::load_live(self.txn, id)?;
        let version = volume.offered_version(self.txn, revision)?;
        let volume = self.restore(volume, version, Cause::Rollback)?;
        check_size(&volume).map(|()| volume)
    }

    /// Makes a new version that equals an old one.
    pub(super) fn restore(&mut self, mut volume: Volume, version: Version, cause: Cause) -> Outcome<Volume> {
        volume.tally = volume.logged(self.txn, version)?.and_then(|logged| logged.tally);
        volume.restored = self.cluster.time;
        let (first, parent) = (volume.head + 1, volume.branch_at(version)?);
        self.fork(&mut volume, first, (parent, version));
        Editor::new(self.txn, self.cluster, volume, self.due)?.publish(cause, version)
    }
}

fn check_size(volume: &Volume) -> Outcome<()> {
    let (size, used) = (volume.size_bytes, volume.used_bytes());
    if size > 0 && size < used {
        let message = format!(
            "a size of {size} bytes is less than the {used} that volume {} would hold: give it a larger one",
            volume.name
        );
        return Err(refusal(ErrorKind::Invalid, message));
    }
    Ok(())
}
