//! The path of a client's request on the leader: from the `Submit` RPC into the Raft log, and from the state machine's
//! reply back to the client, with tickets.

use std::collections::BTreeMap;

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::{LeaseId, VolumeId};
use blobweave_proto::Result;
use blobweave_proto::v1::submit_request::Action;
use blobweave_proto::v1::{CarriedPage, SubmitReply, SubmitRequest, VolumeKind, Write, change};
use blobweave_rpc::runtime;
use tracing::Instrument;

use super::leader::Leader;
use super::{disk_full, relief, replies};
use crate::catalog::leader::{Job, Prepared, Requester};
use crate::catalog::state::delegation;
use crate::replicated::record::{Reply, Request, command};

/// The writes of a commit, or of a part of a draft.
pub fn writes_of(request: &SubmitRequest) -> impl Iterator<Item = &Write> {
    let changes = match &request.action {
        Some(Action::Commit(commit)) => &commit.changes[..],
        Some(Action::Stage(stage)) => &stage.changes[..],
        _ => &[],
    };
    changes.iter().filter_map(|change| match &change.action {
        Some(change::Action::Write(write)) => Some(write),
        _ => None,
    })
}

/// Removes what clients send to any cluster, and a cluster at the first feature level does without.
fn strip_to_first_level(request: &mut SubmitRequest) {
    request.client = 0;
    request.answered_before = 0;
    match &mut request.action {
        Some(Action::TakeLease(take)) => take.fences_by_file = false,
        // The cluster then dates the changes itself.
        Some(Action::Commit(commit)) => {
            for change in &mut commit.changes {
                change.shown_time = None;
            }
        }
        // The volume's first use at a later level then records its kind.
        Some(Action::CreateVolume(create)) => create.set_kind(VolumeKind::Unspecified),
        Some(Action::CloneVolume(clone)) => clone.set_kind(VolumeKind::Unspecified),
        _ => {}
    }
}

/// Proposes a client's request, and returns its reply once it is applied.
///
/// `page` is the one that a commit carries. A requester with a grant is not trusted with tickets.
pub async fn submit(
    leader: &Leader,
    mut request: SubmitRequest,
    page: Option<CarriedPage>,
    requester: &Requester,
) -> Result<SubmitReply> {
    let granted = requester.grant.is_some();
    let Leader { cluster, catalog, .. } = leader;
    let volume = VolumeId(request.volume);
    // `screen` may remove the action, and a retry of a tag must still wait until the tagged versions are durable.
    let tagged_volumes = match &request.action {
        Some(Action::TagTogether(together)) => together.volumes.iter().copied().map(VolumeId).collect(),
        Some(Action::CreateTag(_)) => vec![volume],
        _ => Vec::new(),
    };
    let is_first_level = leader.raft.feature_level() < FeatureLevel::SECOND;
    if is_first_level {
        strip_to_first_level(&mut request);
    }
    let commit_lease = replies::lease_of(&request);
    let screened = disk_full::screen(leader, &mut request).await?;
    if catalog.prepare(&request).await? == Prepared::DeclineDelegation {
        return Ok(SubmitReply::default());
    }

    // The request moves into the command, so what is needed of it afterwards is taken now.
    let own_lease = delegation::contender(&request);
    let written_bytes = writes_of(&request).map(|write| write.length).fold(0, u64::saturating_add);
    let may_change_reservations = matches!(
        request.action,
        Some(Action::CreateVolume(_) | Action::CloneVolume(_) | Action::ResizeVolume(_) | Action::DeleteVolume(_))
    );

    let command = Request {
        lapsed: catalog.leases.lapsed_in_the_way(&request).await?,
        removed_commit_lease: if request.action.is_none() && !is_first_level { commit_lease.0 } else { 0 },
        page: page.filter(|_| request.action.is_some()),
        submitted: Some(request),
        default_replicas: leader.config.default_replicas,
        free_bytes: if may_change_reservations { cluster.free_bytes_by_pool() } else { BTreeMap::new() },
        history_hold: catalog.history_holds.of(volume),
        granted,
    };
    // Raft replicates the command, and every manager applies it in `machine::apply`.
    let applied = commit(leader, requester, volume, command).await?;
    if may_change_reservations {
        cluster.publish()?;
    }
    if let Some(refusal) = applied.refusal {
        catalog.note_refusal(volume, &refusal, &applied.due);
        let error = screened.explain(refusal);
        return Err(if applied.due.is_empty() {
            error
        } else {
            relief::note_full_tail(leader, volume, &applied.due, granted, error)
        });
    }

    cluster.count_committed_bytes(written_bytes).await?;
    let mut reply = applied.submitted.unwrap_or_default();
    // `alone` tells the holder of the write delegation that it may go on acknowledging ahead of its commits.
    if reply.alone {
        if let Some(lease) = own_lease {
            catalog.leases.renew(lease);
        }
        reply.alone = cluster.has_space_for_write_back(granted) && catalog.history_holds.of(volume).is_none();
    }
    for (volume, tag) in tagged_volumes.into_iter().zip(reply.tag.iter().chain(&reply.tags)) {
        catalog.durability.wait_for_tagged(volume, tag.version).await?;
    }
    if reply.lease != 0 {
        catalog.leases.renew(LeaseId(reply.lease));
    }

    if granted {
        catalog.weaver.weave_now(volume, &applied.due);
    } else {
        reply.tickets = catalog.weaver.issue_tickets(volume, &applied.due);
    }
    replies::size::fit_into_message(&mut reply);
    Ok(reply)
}

/// A request under a grant waits for a turn of its tenant, and keeps that until it is applied, even if its caller hangs
/// up.
async fn commit(leader: &Leader, requester: &Requester, volume: VolumeId, request: Request) -> Result<Reply> {
    if !request.granted {
        return leader.raft.commit(command::Action::Request(request)).await;
    }
    let job = Job::of_request(request.submitted.as_ref().and_then(|submitted| submitted.action.as_ref()));
    let turn = leader.catalog.turns.take(requester, volume, job).await?;
    let raft = leader.raft.clone();
    let commit = async move {
        let _turn = turn;
        raft.commit(command::Action::Request(request)).await
    };
    runtime::flatten_join(tokio::spawn(commit.in_current_span()).await)
}
