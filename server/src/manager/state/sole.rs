//! The sole use of a volume, under which a mount answers for changes before it commits them.
//!
//! It only makes others wait. The holder's commits are checked like any others, and are taken also after its end.

use blobweave_core::limits::PIPELINE_BYTES;
use blobweave_proto::v1::submit_request::Action;
use blobweave_proto::v1::{SubmitReply, SubmitRequest};
use blobweave_proto::{ErrorKind, Result, v1 as proto};

use super::Step;
use super::editor::Editor;
use super::failure::{Outcome, refusal};
use super::keys::{self, Table};
use super::record::{Id, Lease, Volume};
use crate::rows::Rows;

/// Set aside at a time. Those that go unused are never given out again.
const INODES: u64 = 1024;

/// The lease that has the sole use of a volume.
pub fn holder(rows: &dyn Rows, volume: u64) -> Result<Option<u64>> {
    Ok(Table::Sole.of(volume).get::<Id>(rows)?.map(|holder| holder.id))
}

/// The caller's lease, or 0, if the request has to wait for the end of another's sole use.
pub fn contender(request: &SubmitRequest) -> Option<u64> {
    match request.action.as_ref()? {
        Action::Commit(proto::Commit { lease, .. }) | Action::UseAlone(proto::UseAlone { lease, .. }) => Some(*lease),
        Action::Rollback(_) | Action::ResizeVolume(_) | Action::Attach(_) => Some(0),
        _ => None,
    }
}

impl Volume {
    /// Whether the holder of the sole use may go on answering for changes that it has not committed.
    pub(super) fn lets_pipeline(&self) -> bool {
        let has_room = self.size_bytes == 0 || self.used_bytes().saturating_add(PIPELINE_BYTES) <= self.size_bytes;
        has_room && self.attachment == 0
    }
}

impl Step<'_, '_> {
    pub fn use_alone(&mut self, id: u64, proto::UseAlone { lease, again }: proto::UseAlone) -> Outcome<SubmitReply> {
        let mut volume = Volume::load_live(self.txn, id)?;
        volume.check_lease(self.txn, lease)?;
        // A holder dates its own changes, and expiry must go by the cluster's clock.
        if !again && volume.parsed_options()?.expire_after.is_none() {
            self.txn.put(Table::Sole.of(id), keys::encode(&Id { id: lease }));
        }
        if !volume.lets_pipeline() || holder(self.txn, id)? != Some(lease) {
            return self.share(id, lease).map(|()| SubmitReply::default());
        }
        let first_inode = volume.last_inode + 1;
        let end_inode = first_inode + INODES;
        volume.last_inode = end_inode - 1;
        self.save(volume);
        self.txn.put(Table::Lease.of(id).number(lease), keys::encode(&Lease { next_inode: first_inode, end_inode }));
        Ok(SubmitReply { alone: true, first_inode, end_inode, ..SubmitReply::default() })
    }

    pub fn share(&mut self, id: u64, lease: u64) -> Outcome<()> {
        if holder(self.txn, id)? == Some(lease) {
            self.txn.delete(Table::Sole.of(id));
        }
        Ok(())
    }
}

impl Editor<'_, '_> {
    /// Whether the commit's lease has had the sole use, and so may have answered for these changes already.
    pub(super) fn may_be_late(&self) -> Result<bool> {
        let lease = Table::Lease.of(self.volume.id).number(self.lease).get::<Lease>(self.txn)?;
        Ok(lease.is_some_and(|lease| lease.end_inode > 0))
    }

    /// Uses up the numbers of the commit's lease through `inode`, so that none serves twice.
    pub(super) fn claim_inode(&mut self, inode: u64) -> Outcome<u64> {
        self.volume.check_lease(self.txn, self.lease)?;
        let key = Table::Lease.of(self.volume.id).number(self.lease);
        let lease: Lease = key.get(self.txn)?.unwrap_or_default();
        if !(lease.next_inode..lease.end_inode).contains(&inode) {
            let message = format!("inode {inode} is not set aside for lease {}: use each number once", self.lease);
            return Err(refusal(ErrorKind::Invalid, message));
        }
        self.txn.put(key, keys::encode(&Lease { next_inode: inode + 1, ..lease }));
        Ok(inode)
    }
}
