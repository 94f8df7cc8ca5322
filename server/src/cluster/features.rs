//! Raising the cluster's feature level once every member supports a higher one (invariant 14).
//!
//! After a raise, `liveness.rs` refuses older stores, `raft` refuses to add older version managers, and an older
//! version manager that is already a member stops at the command, or at its start if it has applied the command before.

use blobweave_proto::Result;

use super::ClusterLeader;
use crate::replicated::commands::Levels;
use crate::replicated::record::command::Action;

/// Raises the cluster's level to what all members support, if that is higher. It waits while any member is unknown.
pub async fn raise_feature_level(leader: &ClusterLeader) -> Result<()> {
    let current = leader.local_state()?.feature_level();
    if let Some(of_managers) = leader.consensus.common_feature_level()
        && let Some(common) = leader.liveness.common_level(&leader.map(), of_managers)
        && common > current
        && leader.consensus.confirm_feature_level(common).await
        // This comes last, because it turns older stores away even if the level does not rise after all.
        && leader.liveness.require_common_level(&leader.map(), common) == Some(common)
    {
        leader.raft.raise_levels(Levels { cluster: current, members: common });
        leader.raft.propose(Action::RaiseFeatureLevel(common.to_wire())).await?;
        tracing::info!("every member supports feature level {common}, so the cluster uses it from now on");
    }

    let committed = leader.local_state()?.feature_level();
    leader.consensus.require_feature_level(committed);
    leader.raft.raise_levels(Levels { cluster: committed, members: committed });
    Ok(())
}
