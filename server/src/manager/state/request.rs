//! Clients' requests, each of which takes effect once.
//!
//! A request names the count of requests that its client had seen when it first sent it. Replies are kept by that
//! count, and the oldest are dropped, so a retry either finds its reply or is known to be too old. No clock is involved.

use blobweave_proto::v1::submit_request::Action;
use blobweave_proto::v1::{Cause, SubmitReply};
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};

use super::editor::Growth;
use super::failure::{Outcome, given, refusal};
use super::keys::{self, Key, Table};
use super::record::{Reply, Request, Volume};
use super::{Step, settle, sole};
use crate::rows::Rows;

const REMEMBERED_REQUESTS: u64 = 1 << 20;
const FORGET_EVERY: u64 = 1024;
const ID_BYTES: usize = 16;

/// Where a request's reply is kept, unless its id is malformed.
pub fn reply_key(request: &proto::SubmitRequest) -> Option<Key> {
    (request.id.len() == ID_BYTES).then(|| Table::Reply.of(request.since).bytes(&request.id))
}

impl Step<'_, '_> {
    pub fn request(&mut self, mut request: Request) -> Result<Reply> {
        let submitted = request.submitted.take().unwrap_or_default();
        let refused =
            |kind, message: &str| Ok(Reply { refusal: Some(Error::new(kind, message).into()), ..Reply::default() });
        let Some(key) = reply_key(&submitted).filter(|_| submitted.since <= self.cluster.count) else {
            return refused(
                ErrorKind::Invalid,
                "a request needs an id of 16 bytes, and a count that the cluster has given",
            );
        };
        if submitted.since < self.cluster.remembered {
            return refused(
                ErrorKind::Forgotten,
                "the request was retried for so long that it may or may not have happened: check the log",
            );
        }
        if let Some(reply) = key.get(self.txn)? {
            return Ok(reply);
        }
        let own = sole::contender(&submitted);
        let holder = if own.is_some() { sole::holder(self.txn, submitted.volume)? } else { None };
        // It began after the leader had looked. This is no answer, so it is not kept, and the client asks again.
        if holder.is_some() && holder != own {
            return refused(ErrorKind::Unavailable, "a mount has the sole use of the volume: try again");
        }
        self.cluster.count += 1;
        self.forget_replies()?;
        let count = self.cluster.count;
        let reply = settle(self.atomically(|step| {
            let reply = step.act(submitted.volume, given(submitted.action, "action")?, &request, holder.is_some())?;
            Ok(Reply { submitted: Some(SubmitReply { count, ..reply }), ..Reply::default() })
        }))?;
        // Refusals are kept too, or a delayed copy of a refused request could succeed after its client has moved on.
        self.txn.put(key, keys::encode(&reply));
        Ok(reply)
    }

    fn forget_replies(&mut self) -> Result<()> {
        let remembered = self.cluster.count.saturating_sub(REMEMBERED_REQUESTS);
        if remembered >= self.cluster.remembered + FORGET_EVERY {
            let old = self.txn.scan(&Table::Reply.of(self.cluster.remembered).0, &Table::Reply.of(remembered).0);
            for key in old.map(|row| Ok(row?.0)).collect::<Result<Vec<_>>>()? {
                self.txn.delete(key);
            }
            self.cluster.remembered = remembered;
        }
        Ok(())
    }

    fn act(&mut self, id: u64, action: Action, request: &Request, has_sole_use: bool) -> Outcome<SubmitReply> {
        let described = |volume: Volume| SubmitReply {
            version: volume.head,
            volume: Some(volume.into()),
            ..SubmitReply::default()
        };
        let done = |()| SubmitReply::default();
        match action {
            Action::CreateVolume(create) => self.create_volume(create, request).map(described),
            Action::CloneVolume(clone) => self.clone_volume(id, clone, request).map(described),
            Action::ResizeVolume(resize) => self.resize_volume(id, resize.size_bytes, request).map(described),
            Action::Rollback(rollback) => self.rollback(id, rollback.revision.as_ref()).map(described),
            Action::DeleteVolume(delete) => self.delete_volume(id, delete.keep_tags).map(done),
            Action::DeleteTag(tag) => self.delete_tag(id, &tag.name, request.granted).map(done),
            Action::Grant(grant) => self.grant(grant).map(done),
            Action::Revoke(name) => self.revoke(&name).map(done),
            Action::Woven(woven) => self.woven(id, woven).map(done),
            Action::TakeLease(_) => Ok(SubmitReply { lease: self.take_lease(id)?, ..SubmitReply::default() }),
            Action::ReleaseLease(lease) => self.end_lease(id, lease).map(done),
            Action::Attach(lease) => self.attach(id, lease).map(done),
            Action::UseAlone(wish) => self.use_alone(id, wish),
            Action::Share(lease) => self.share(id, lease).map(done),
            Action::SetLock(set) => Ok(SubmitReply { obstacle: self.set_lock(id, set)?, ..SubmitReply::default() }),
            Action::CreateTag(tag) => {
                let tag = self.create_tag(id, tag, request.granted)?;
                Ok(SubmitReply { version: tag.version, tag: Some(tag), ..SubmitReply::default() })
            }
            Action::TagTogether(proto::TagTogether { name, volumes }) => {
                let tag = |id| self.create_tag(id, proto::CreateTag { name: name.clone(), revision: None }, false);
                Ok(SubmitReply {
                    tags: volumes.into_iter().map(tag).collect::<Outcome<_>>()?,
                    ..SubmitReply::default()
                })
            }
            Action::Commit(proto::Commit { changes, .. }) if changes.is_empty() => {
                Err(refusal(ErrorKind::Invalid, "a commit needs at least one change"))
            }
            Action::Commit(commit) => self.commit(id, commit, has_sole_use),
            Action::Stage(stage) => {
                let mut editor = self.edit(id)?;
                let draft = stage.draft.map_or_else(|| editor.begin_draft(), Ok)?;
                editor.note_unflushed(&stage.changes)?;
                editor.change_draft(draft, stage.changes)?;
                editor.check_size(Growth::Draft)?;
                editor.stage().map(|_| SubmitReply { draft: Some(draft), ..SubmitReply::default() })
            }
        }
    }

    fn commit(&mut self, id: u64, commit: proto::Commit, has_sole_use: bool) -> Outcome<SubmitReply> {
        let proto::Commit { changes, lease } = commit;
        let mut editor = self.edit(id)?;
        editor.lease = lease;
        editor.is_pipelined = changes.iter().all(|change| change.time.is_some()) && editor.may_be_late()?;
        let growth = if changes.iter().any(|change| matches!(change.action, Some(proto::change::Action::Graft(_)))) {
            Growth::Graft
        } else {
            Growth::Commit
        };
        editor.note_unflushed(&changes)?;
        let outcomes = editor.change_all(changes)?;
        editor.check_size(growth)?;
        let volume = editor.publish(Cause::Commit, 0)?;
        let alone = has_sole_use && volume.lets_pipeline();
        Ok(SubmitReply { version: volume.head, outcomes, alone, ..SubmitReply::default() })
    }

    pub fn woven(&mut self, id: u64, woven: proto::Woven) -> Outcome<()> {
        let mut editor = self.edit(id)?;
        editor.install(woven)?;
        editor.stage().map(drop)
    }
}
