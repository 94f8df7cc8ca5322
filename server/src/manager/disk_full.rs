//! Refusing the requests that add rows, while a version manager's disk is nearly full. Reads and deletes go on.

use blobweave_proto::convert::required;
use blobweave_proto::v1::submit_request::Action;
use blobweave_proto::v1::{Refusal, SubmitRequest, change};
use blobweave_proto::{Error, ErrorKind, Result};

use super::leader::Leader;
use super::replies;
use crate::raft::Shortage;

/// What [`screen`] found, which is needed to explain a refusal.
pub struct Screened {
    adds_rows: bool,
    shortage: Option<Shortage>,
}

fn adds_rows(action: &Action) -> bool {
    use change::Action::{Remove, Require};
    match action {
        Action::Commit(commit) => {
            !commit.changes.iter().all(|change| matches!(change.action, Some(Remove(_) | Require(_))))
        }
        Action::Stage(_) | Action::CreateVolume(_) | Action::CloneVolume(_) => true,
        Action::CreateTag(_) | Action::TagTogether(_) | Action::Rewrite(_) => true,
        _ => false,
    }
}

/// Takes the action out of a request for which there is no disk space, so that the state machine refuses it.
///
/// The request's id still goes through the log. So a retry finds the reply of a copy that was applied earlier, and a
/// copy that arrives later finds the refusal.
pub async fn screen(leader: &Leader, request: &mut SubmitRequest) -> Result<Screened> {
    let adds_rows = request.action.as_ref().is_some_and(adds_rows);
    let shortage = if adds_rows { leader.consensus.shortage() } else { None };
    if let Some(shortage) = &shortage {
        // Stored refusals must not take the last of the space, which deletes need.
        if shortage.is_exhausted && replies::is_new(&*leader.raft.read().await?, request)? {
            return Err(shortage.error.clone());
        }
        request.action = None;
    }
    Ok(Screened { adds_rows, shortage })
}

impl Screened {
    /// The error for a refusal, which may be the stored refusal of an earlier copy of the request.
    pub fn explain(self, refusal: Refusal) -> Error {
        let action_removed = required(None::<()>, "action").err().map(Refusal::from);
        if !self.adds_rows || action_removed.as_ref() != Some(&refusal) {
            return refusal.into();
        }
        match self.shortage {
            Some(shortage) => shortage.error,
            None => {
                Error::new(ErrorKind::NoSpace, "a version manager's disk was nearly full, and has room now: try again")
            }
        }
    }
}
