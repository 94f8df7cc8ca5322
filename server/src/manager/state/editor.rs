//! Writing the rows of a volume's next version.

use std::collections::BTreeSet;

use blobweave_core::id::Version;
use blobweave_core::limits::PIPELINE_BYTES;
use blobweave_proto::v1::{Cause, Kind};
use blobweave_proto::{ErrorKind, Result, v1 as proto};
use bytes::Bytes;

use super::branch::{self, Chain, Found};
use super::failure::{Outcome, refusal};
use super::files::{ATTIC, File, Files};
use super::keys::{self, EMPTY, Row, Table};
use super::record::{Cluster, Due, Entry, Inode, Logged, Volume};
use crate::rows::Overlay;

const SET_GROUP_ID: u32 = 0o2000;
pub const PERMISSIONS: u32 = 0o7777;

/// How a command adds to a volume.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Growth {
    Commit,
    Draft,
    Graft,
}

/// Everything is written under the number after the volume's newest, where no reader looks until it is published.
/// So rows can also be staged: they wait there, out of any path's reach, and become part of whichever version is next.
pub struct Editor<'a, 'b> {
    pub txn: &'a mut Overlay<'b>,
    pub cluster: &'a Cluster,
    pub volume: Volume,
    pub chain: Chain,
    pub branch: u64,
    pub version: Version,
    /// The blobs that need a weave. They are reported even if the command is refused.
    pub due: &'a mut Vec<Due>,
    /// The blobs that this command has added intents to.
    pub laid: BTreeSet<u64>,
    /// The caller's, or 0.
    pub lease: u64,
    /// A mount has answered for the changes already.
    pub is_pipelined: bool,
    /// What the files that change now get as their times.
    pub time: i64,
    /// The command has named the lease that the volume is attached under.
    pub under_attachment: bool,
    /// Of the directories that it makes above other files.
    pub parents_made: usize,
    used_before: u64,
}

impl<'a, 'b> Editor<'a, 'b> {
    pub fn new(txn: &'a mut Overlay<'b>, cluster: &'a Cluster, volume: Volume, due: &'a mut Vec<Due>) -> Result<Self> {
        let version = volume.head + 1;
        Self::at(version, txn, cluster, volume, due)
    }

    /// For the first version of a new volume, whose number is not the next but the newest.
    pub fn at(
        version: Version,
        txn: &'a mut Overlay<'b>,
        cluster: &'a Cluster,
        volume: Volume,
        due: &'a mut Vec<Due>,
    ) -> Result<Self> {
        let (chain, branch, used_before) =
            (volume.chain(txn, version)?, volume.branch_at(version)?, volume.used_bytes());
        Ok(Self {
            txn,
            cluster,
            volume,
            chain,
            branch,
            version,
            due,
            laid: BTreeSet::new(),
            lease: 0,
            is_pipelined: false,
            time: cluster.time,
            under_attachment: false,
            parents_made: 0,
            used_before,
        })
    }

    pub fn files(&self) -> Files<'_> {
        self.volume.files(self.txn, &self.chain)
    }

    pub fn put(&mut self, row: Row, value: Bytes) -> Found {
        self.txn.put(row.change_key(self.branch, self.version), EMPTY);
        let found = Found { branch: self.branch, version: self.version, value };
        self.chain.put(self.txn, row, found.clone());
        found
    }

    /// Writes an inode that has changed.
    pub fn save(&mut self, file: &mut File) -> Result<()> {
        (file.inode.version, file.inode.changed) = (self.version, self.time);
        self.amend(file)
    }

    /// Writes an inode whose bookkeeping has changed, and nothing that users would call a change.
    pub fn amend(&mut self, file: &mut File) -> Result<()> {
        if file.found.branch != self.branch {
            branch::copy_tail(self.txn, file.id, &file.found, self.branch)?;
        }
        file.found = self.put(Row::inode(file.id), keys::encode(&file.inode));
        Ok(())
    }

    /// Makes an inode and its entry.
    pub fn make(&mut self, directory: u64, name: impl FnOnce(u64) -> Bytes, create: &proto::Create) -> Result<File> {
        self.volume.last_inode += 1;
        self.make_as(self.volume.last_inode, directory, name, create)
    }

    pub fn make_as(
        &mut self,
        id: u64,
        directory: u64,
        name: impl FnOnce(u64) -> Bytes,
        create: &proto::Create,
    ) -> Result<File> {
        self.volume.tally.get_or_insert_default().inodes += 1;
        let time = self.time;
        let mut inode = Inode {
            kind: create.kind,
            size: create.symlink.len() as u64,
            mode: create.mode & PERMISSIONS,
            uid: create.uid,
            gid: create.gid,
            accessed: time,
            modified: time,
            symlink: create.symlink.clone(),
            device: create.device,
            ..Inode::default()
        };
        if let Some(parent) = self.files().get(directory)?.filter(|parent| parent.inode.mode & SET_GROUP_ID != 0) {
            inode.gid = parent.inode.gid;
            inode.mode |= if inode.is_directory() { SET_GROUP_ID } else { 0 };
        }
        let mut file =
            File { id, inode, found: Found { branch: self.branch, version: self.version, value: Bytes::new() } };
        self.link(&mut file, directory, name(id))?;
        Ok(file)
    }

    /// Gives an inode an entry, under a name that is free.
    pub fn link(&mut self, file: &mut File, directory: u64, name: Bytes) -> Result<()> {
        self.put_entry(directory, &name, &Entry { inode: file.id, ..Entry::default() });
        let inode = &mut file.inode;
        let earlier = proto::Target {
            inode: std::mem::replace(&mut inode.parent, directory),
            path: std::mem::replace(&mut inode.name, name),
        };
        inode.more_names.extend(Some(earlier).filter(|earlier| !earlier.path.is_empty()));
        self.save(file)?;
        self.count_entries(directory, &file.inode, 1)
    }

    pub fn put_entry(&mut self, directory: u64, name: &[u8], entry: &Entry) {
        self.put(Row::entry(directory, name), keys::encode(entry));
    }

    /// Removes the entry that an inode was reached by. The inode must then be linked, saved or released.
    pub fn unlink(&mut self, file: &mut File) -> Result<()> {
        let inode = &mut file.inode;
        self.put(Row::entry(inode.parent, &inode.name), Bytes::from_static(EMPTY));
        self.count_entries(inode.parent, inode, -1)?;
        proto::Target { inode: inode.parent, path: inode.name } = inode.more_names.pop().unwrap_or_default();
        Ok(())
    }

    fn count_entries(&mut self, directory: u64, child: &Inode, change: i32) -> Result<()> {
        if directory == ATTIC {
            return Ok(());
        }
        let mut file = self.files().named(directory)?;
        let inode = &mut file.inode;
        (inode.size, inode.modified) = (inode.size.saturating_add_signed(change.into()), self.time);
        inode.subdirectories =
            inode.subdirectories.saturating_add_signed(if child.is_directory() { change } else { 0 });
        self.save(&mut file)
    }

    /// Removes the entry of a file or an empty directory, and the inode with its last entry.
    pub fn release(&mut self, mut file: File) -> Result<()> {
        self.unlink(&mut file)?;
        if !file.inode.name.is_empty() {
            return self.save(&mut file);
        }
        if file.inode.xattr_digest != 0 {
            self.put(Row::xattrs(file.id), Bytes::from_static(EMPTY));
        }
        if file.inode.kind() == Kind::Blob {
            self.resize(&mut file.inode, 0, 0);
        }
        let tally = self.volume.tally.get_or_insert_default();
        tally.inodes = tally.inodes.saturating_sub(1);
        self.put(Row::inode(file.id), Bytes::from_static(EMPTY));
        Ok(())
    }

    /// Sets a blob's size and used bytes, and the volume's with them.
    pub fn resize(&mut self, inode: &mut Inode, size: u64, used_bytes: u64) {
        let (tally, used_bytes) = (self.volume.tally.get_or_insert_default(), used_bytes.min(size));
        // A thousand huge sparse blobs overflow the sum. Wrapping keeps it right for when they are gone.
        tally.logical_bytes = tally.logical_bytes.wrapping_sub(inode.size).wrapping_add(size);
        tally.used_bytes = tally.used_bytes.wrapping_sub(inode.used_bytes).wrapping_add(used_bytes);
        (inode.size, inode.used_bytes) = (size, used_bytes);
    }

    /// A draft is built beside the tree that it may replace, so it gets twice the volume's size until it is grafted.
    pub fn check_size(&self, growth: Growth) -> Outcome<()> {
        let (name, size, used) = (&self.volume.name, self.volume.size_bytes, self.volume.used_bytes());
        let limit = match growth {
            Growth::Draft => size.saturating_mul(2),
            Growth::Commit if self.is_pipelined => size.saturating_add(PIPELINE_BYTES),
            Growth::Commit | Growth::Graft => size,
        };
        if size == 0 || used <= limit || (used <= self.used_before && growth != Growth::Graft) {
            return Ok(());
        }
        match (self.volume.has_trash(self.txn)?, growth) {
            // What the graft replaced is not all counted out yet, and may well be enough.
            (true, Growth::Graft) => Ok(()),
            (true, _) => Err(refusal(
                ErrorKind::Busy,
                format!("volume {name} is full until a removed tree is released: try again"),
            )),
            (false, _) => {
                let message = format!(
                    "volume {name} is full: it would hold {used} bytes, and its size is {size}. Remove files, or run \
                     `blobweave volume resize {name}`"
                );
                Err(refusal(ErrorKind::NoSpace, message))
            }
        }
    }

    /// Keeps what was written for the next version.
    pub fn stage(self) -> Outcome<Volume> {
        self.txn.put(Table::Volume.of(self.volume.id), keys::encode(&self.volume));
        Ok(self.volume)
    }

    /// Makes the version. `restored` is for a rollback.
    pub fn publish(mut self, cause: Cause, restored: Version) -> Outcome<Volume> {
        // A cleanup changes no path, so the attached host would notice nothing.
        if self.volume.attachment != 0 && !self.under_attachment && cause != Cause::Cleanup {
            let message = format!(
                "volume {} is attached to a host as a block device, and only that host may change it: detach it first",
                self.volume.name
            );
            return Err(refusal(ErrorKind::Fenced, message));
        }
        self.volume.head = self.version;
        self.volume.ordinal += u64::from(cause != Cause::Cleanup);
        let Volume { tally, ordinal, .. } = self.volume;
        let logged = Logged { time: self.cluster.time, cause: cause.into(), tally, restored, ordinal };
        self.txn.put(Table::Log.of(self.volume.id).number(self.version), keys::encode(&logged));
        self.stage()
    }
}
