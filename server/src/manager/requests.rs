//! Applying clients' requests, each of which takes effect once however often it is retried.
//! `replies` keeps what that takes.

use blobweave_core::id::{LeaseId, VolumeId};
use blobweave_proto::ErrorKind;
use blobweave_proto::v1::submit_request::Action;
use blobweave_proto::v1::{CreateTag, SubmitReply, TagTogether};

use super::machine::Machine;
use super::replies::{self, LedgerId, Lookup, REQUEST_ID_BYTES};
use crate::catalog::state::{Tagger, delegation};
use crate::cluster::view::ApplyView;
use crate::replicated::record::{Reply, Request, Volume};
use crate::replicated::{ApplyResult, refusal, required_field};

fn describe(volume: Volume) -> SubmitReply {
    SubmitReply { version: volume.head, volume: Some(volume.into()), ..SubmitReply::default() }
}

impl Machine<'_, '_> {
    /// Applies a request and stores its reply, or returns the stored reply if the request is a repeat.
    ///
    /// A refusal that is returned as an error is not stored, so the request can be tried again.
    pub fn apply_request(&mut self, mut request: Request) -> ApplyResult<Reply> {
        let mut submitted = request.submitted.take().unwrap_or_default();
        if submitted.id.len() != REQUEST_ID_BYTES || submitted.since > self.cluster.request_count() {
            let message = "a request needs an id of 16 bytes, and a count that the cluster has given";
            return Err(refusal(ErrorKind::Invalid, message));
        }
        let lease = replies::lease_of(&submitted).max(LeaseId(request.removed_commit_lease));
        let ledger = LedgerId::of(&submitted, lease);
        match replies::look_up(self.txn, self.cluster, ledger, &submitted)? {
            Lookup::New => {}
            Lookup::Stored(reply) => return Ok(*reply),
            Lookup::Forgotten => {
                let message = "the request was retried for so long that it may or may not have happened: check the log";
                return Err(refusal(ErrorKind::Forgotten, message));
            }
        }

        let volume = VolumeId(submitted.volume);
        let mut is_delegated = false;
        if let Some(own) = delegation::contender(&submitted)
            && let Some(holder) = delegation::holder(self.txn, volume)?
        {
            // Another lease got the delegation after the leader's recall. The client retries, and the leader recalls.
            if holder != own {
                let message = "a mount has the write delegation of the volume: try again";
                return Err(refusal(ErrorKind::Unavailable, message));
            }
            is_delegated = true;
        }

        replies::count_request(self.txn, self.cluster)?;
        let count = self.cluster.request_count();
        let reply = self.atomically(|machine| {
            let action = required_field(submitted.action.take(), "action")?;
            machine.catalog().check_history_hold(volume, &action, request.history_hold)?;
            machine.catalog().take_from_lapsed(volume, &action, &request.lapsed)?;
            let reply = machine.dispatch_request(volume, action, &request, is_delegated)?;
            Ok(Reply { submitted: Some(SubmitReply { count, ..reply }), ..Reply::default() })
        })?;
        // Refusals are stored too. Otherwise a delayed copy of a refused request could succeed after its client has
        // moved on.
        replies::store(self.txn, self.cluster, ledger, &submitted, &reply)?;
        Ok(reply)
    }

    fn dispatch_request(
        &mut self,
        id: VolumeId,
        action: Action,
        request: &Request,
        is_delegated: bool,
    ) -> ApplyResult<SubmitReply> {
        let tagger = if request.granted { Tagger::GrantHolder } else { Tagger::Admin };
        let mut reply = SubmitReply::default();
        match action {
            Action::Grant(grant) => self.cluster.set_grant(self.txn, grant)?,
            Action::Revoke(name) => self.cluster.revoke_grant(self.txn, &name)?,

            Action::Commit(commit) => {
                reply = self.catalog().commit(id, commit, request.page.clone(), is_delegated, request.granted)?;
            }
            Action::Stage(stage) => reply.draft = Some(self.catalog().stage(id, stage, request.granted)?),
            Action::Woven(woven) => self.catalog().install_tree(id, woven)?,
            Action::Rewrite(woven) => reply.version = self.catalog().rewrite(id, woven)?.unwrap_or_default(),

            Action::CreateVolume(create) => reply = describe(self.catalog().create_volume(create, request)?),
            Action::CloneVolume(clone) => reply = describe(self.catalog().clone_volume(id, clone, request)?),
            Action::ResizeVolume(resize) => {
                reply = describe(self.catalog().resize_volume(id, resize.size_bytes, request)?)
            }
            Action::Rollback(rollback) => reply = describe(self.catalog().rollback(id, rollback.revision.as_ref())?),
            Action::SetKind(set) => reply = describe(self.catalog().set_kind(id, set)?),
            Action::DeleteVolume(delete) => self.catalog().delete_volume(id, delete.keep_tags)?,

            Action::CreateTag(create) => {
                let tag = self.catalog().create_tag(id, create, tagger)?;
                reply.version = tag.version;
                reply.tag = Some(tag);
            }
            Action::TagTogether(TagTogether { name, volumes }) => {
                for volume in volumes {
                    let create = CreateTag { name: name.clone(), revision: None };
                    reply.tags.push(self.catalog().create_tag(VolumeId(volume), create, Tagger::Admin)?);
                }
            }
            Action::DeleteTag(tag) => self.catalog().delete_tag(id, &tag.name, tagger)?,

            Action::TakeLease(take) => reply.lease = self.catalog().take_lease(id, take)?.0,
            Action::HoldVersion(hold) => self.catalog().hold_version(id, hold)?,
            Action::ReleaseLease(lease) => self.catalog().end_lease(id, LeaseId(lease))?,
            Action::Attach(lease) => {
                self.catalog().check_kind_allows_attachment(id, request.granted)?;
                self.catalog().attach(id, LeaseId(lease))?;
            }
            Action::SetLock(set) => reply.obstacle = self.catalog().set_lock(id, set)?,
            Action::UseAlone(acquire) => reply = self.catalog().acquire_delegation(id, acquire)?,
            Action::Share(lease) => self.catalog().end_delegation(id, LeaseId(lease))?,
            Action::ReserveInodes(_) => reply = self.catalog().reserve_inodes(id)?,
        }
        Ok(reply)
    }
}
