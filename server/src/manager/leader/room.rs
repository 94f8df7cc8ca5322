//! Refusing the requests that add, while a version manager's disk is nearly full.

use blobweave_proto::convert::required;
use blobweave_proto::v1::submit_request::Action;
use blobweave_proto::v1::{Refusal, Store, SubmitRequest, change};
use blobweave_proto::{Error, ErrorKind, Result};

use super::{Leader, free_bytes};
use crate::manager::state::record::{Cluster, Reply};
use crate::manager::state::reply_key;
use crate::raft::Shortage;

const SPARE_BYTES: u64 = 256 << 20;

pub struct Screened {
    adds: bool,
    shortage: Option<Shortage>,
}

fn adds(action: &Action) -> bool {
    use change::Action::{Remove, Require};
    match action {
        Action::Commit(commit) => !commit.changes.iter().all(|it| matches!(it.action, Some(Remove(_) | Require(_)))),
        Action::Stage(_) | Action::CreateVolume(_) | Action::CloneVolume(_) => true,
        Action::CreateTag(_) | Action::TagTogether(_) => true,
        _ => false,
    }
}

impl Leader {
    /// What a mount has answered for must not meet a full disk.
    pub(super) fn has_room_for_pipelines(&self) -> bool {
        let is_nearly_full =
            |store: &Store| store.up && free_bytes(store) < SPARE_BYTES && store.load.is_some_and(|load| !load.evicts);
        self.consensus.shortage().is_none() && !self.news.borrow().map.stores.iter().any(is_nearly_full)
    }

    /// Takes the action out of a request that there is no room for. Its id still goes through the log: so a retry finds
    /// the reply of a copy that was applied, and a copy that comes later finds the refusal.
    pub(super) async fn screen(&self, request: &mut SubmitRequest) -> Result<Screened> {
        let adds = request.action.as_ref().is_some_and(adds);
        let shortage = adds.then(|| self.consensus.shortage()).flatten();
        if let Some(shortage) = &shortage {
            request.action = None;
            // Refusals must not take the last of the room that deletes need.
            if let Some(key) = reply_key(request).filter(|_| shortage.dire) {
                let rows = self.consensus.read().await?;
                let reply: Option<Reply> = key.get(&*rows)?;
                if reply.is_none() && request.since >= Cluster::load(&*rows)?.remembered {
                    return Err(shortage.error.clone());
                }
            }
        }
        Ok(Screened { adds, shortage })
    }
}

impl Screened {
    /// The error for a refusal, which may be that of an earlier copy of the request.
    pub fn explain(self, refusal: Refusal) -> Error {
        let emptied = required(None::<()>, "action").err().map(Refusal::from);
        if !self.adds || emptied.as_ref() != Some(&refusal) {
            return refusal.into();
        }
        let past =
            || Error::new(ErrorKind::NoSpace, "a version manager's disk was nearly full, and has room now: try again");
        self.shortage.map_or_else(past, |shortage| shortage.error)
    }
}
