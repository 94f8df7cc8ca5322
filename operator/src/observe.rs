//! Asks the version managers how the cluster is, and founds it if it is new.

use std::time::Duration;

use blobweave_client::{Client, ClusterId, Config, Status};

use crate::error::Refusal;
use crate::plan::{MemberSet, Plan, Role};
use crate::report::State;

const TIMEOUT: Duration = Duration::from_secs(10);

fn config(plan: &Plan) -> Config {
    Config::new(plan.endpoints()).insecure(true).timeout(TIMEOUT)
}

/// The id of a cluster that has no record. Only version managers that all answer, and are all fresh, are founded.
pub(crate) async fn found_or_adopt(plan: &Plan) -> Result<String, State> {
    let config = config(plan);
    let identities = blobweave_client::identify(&config).await.map_err(|error| State::Waiting {
        reason: "Starting",
        message: format!("waiting for every version manager to start ({}): {error:#}", plan.where_to_look()),
    })?;
    // The operator may have stopped between founding and recording.
    if let Some(founded) = identities.iter().flatten().next() {
        return Ok(founded.to_string());
    }
    let founded = blobweave_client::found(&config).await;
    let founded = founded.map_err(|error| State::Waiting { reason: "Founding", message: format!("{error:#}") })?;
    tracing::info!(namespace = plan.namespace, cluster = plan.name, id = %founded, "founded");
    Ok(founded.to_string())
}

/// How the cluster with this id is.
pub(crate) async fn state(plan: &Plan, cluster_id: &str) -> State {
    let config = config(plan);
    let error = match ask_status(config.clone()).await {
        Ok(status) if status.cluster == cluster_id => return judge(plan, status),
        Ok(status) => return State::Refused(wrong_cluster(plan, cluster_id, &status.cluster)),
        Err(error) => error,
    };
    let identities = blobweave_client::identify(&config).await.unwrap_or_default();
    match check_identities(plan, cluster_id, &identities) {
        Err(refusal) => State::Refused(refusal),
        Ok(()) => State::Waiting { reason: "Unreachable", message: format!("{error:#} ({})", plan.where_to_look()) },
    }
}

async fn ask_status(config: Config) -> blobweave_client::Result<Status> {
    let client = Client::connect(config).await?;
    let status = client.status().await;
    client.close().await;
    status
}

/// A cluster serves as soon as it has one store of each role. Ready also waits for the rest of the spec to have
/// joined, since a claim made sooner would find too few hosts for its copies.
fn judge(plan: &Plan, status: Status) -> State {
    let joined = |set: &MemberSet| match set.role {
        Role::Provider => status.providers.iter().filter(|store| set.pool.as_ref() == Some(&store.pool)).count(),
        _ => status.metadata_shards.len(),
    };
    if let Some(set) = plan.stores.iter().find(|set| joined(set) < set.replicas) {
        let message =
            format!("{} of {} have joined from {} ({})", joined(set), set.replicas, set.name, plan.where_to_look());
        return State::Waiting { reason: "Joining", message };
    }
    if !status.serving {
        return State::Waiting { reason: "NotServing", message: crate::report::summary(&status.problems) };
    }
    State::Serving { problems: status.problems }
}

/// Looks for a cause of silence that will not pass by itself.
fn check_identities(plan: &Plan, cluster_id: &str, identities: &[Option<ClusterId>]) -> Result<(), Refusal> {
    if let Some(other) = identities.iter().flatten().map(ClusterId::to_string).find(|id| id != cluster_id) {
        return Err(wrong_cluster(plan, cluster_id, &other));
    }
    let wiped = identities.iter().filter(|identity| identity.is_none()).count();
    if wiped * 2 > identities.len() {
        let message = format!(
            "{wiped} of {} version managers have empty disks, and cluster {cluster_id} will not be founded again: \
             restore their claims; or, {}",
            identities.len(),
            plan.how_to_start_anew()
        );
        return Err(Refusal { reason: "ManagersWiped", message });
    }
    Ok(())
}

fn wrong_cluster(plan: &Plan, expected: &str, found: &str) -> Refusal {
    let message = format!(
        "a version manager's disk belongs to cluster {found}, not {expected}: restore the right claims; or, {}",
        plan.how_to_start_anew()
    );
    Refusal { reason: "WrongCluster", message }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::example;

    #[test]
    fn only_a_wiped_majority_or_a_foreign_disk_is_beyond_waiting() {
        let plan = Plan::of(&example(serde_json::json!({})));
        let (ours, foreign) = (ClusterId([1; 16]), ClusterId([2; 16]));
        let reason =
            |seen: &[Option<ClusterId>]| check_identities(&plan, &ours.to_string(), seen).err().map(|no| no.reason);
        assert_eq!(reason(&[]), None);
        assert_eq!(reason(&[Some(ours), None, Some(ours)]), None);
        assert_eq!(reason(&[Some(ours), None, None]), Some("ManagersWiped"));
        assert_eq!(reason(&[Some(ours), Some(ours), Some(foreign)]), Some("WrongCluster"));
    }
}
