//! Asks the version managers how the cluster is, and founds it if it is new.

use std::time::Duration;

use blobweave_client::internal::StatusExt;
use blobweave_client::{Client, Config, Credentials, StoreStatus};
use blobweave_core::id::ClusterId;
use blobweave_crds::ArchiveStatus;
use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use super::plan::{Member, Plan, Role};
use super::record::Record;
use super::sight::{Group, Server, Sight, Volume};
use crate::conditions::{Progress, Remark};

pub(super) const TIMEOUT: Duration = Duration::from_secs(10);

/// In plain text if there are no credentials.
pub(super) fn config(plan: &Plan, credentials: Option<Credentials>) -> Config {
    let config = Config::new(plan.endpoints(plan.managers().running())).timeout(TIMEOUT);
    match credentials {
        Some(credentials) => config.credentials(credentials),
        None => config.insecure(true),
    }
}

/// The id of a cluster that has no record. Only version managers that all answer, and are all fresh, are founded.
pub(super) async fn found_or_adopt(plan: &Plan, config: &Config) -> Result<String, Progress> {
    let identities = blobweave_client::internal::identify(config).await.map_err(|error| {
        let message = format!("waiting for every version manager to start ({}): {error:#}", plan.where_to_look());
        Progress::Working(Remark::new("Starting", message))
    })?;
    // The operator may have stopped between founding and recording.
    if let Some(founded) = identities.iter().flatten().next() {
        return Ok(founded.to_string());
    }
    let founded = blobweave_client::internal::found(config).await;
    Ok(founded.map_err(|error| Progress::Working(Remark::new("Founding", format!("{error:#}"))))?.to_string())
}

/// A client of the cluster that the record names, and how that cluster is.
pub(super) async fn look(plan: &Plan, record: &Record, config: &Config) -> Result<(Client, Sight), Progress> {
    let error = match Client::connect(config.clone()).await {
        Ok(client) => match ask(plan, config, &client).await {
            Ok((id, sight)) if id == record.cluster_id => return Ok((client, sight)),
            other => {
                client.close().await;
                match other {
                    Ok((id, _)) => return Err(wrong_cluster(plan, record, &id)),
                    Err(error) => error,
                }
            }
        },
        Err(error) => error,
    };
    check_identities(plan, record, &blobweave_client::internal::identify(config).await.unwrap_or_default())?;
    Err(Progress::Working(Remark::new("Unreachable", format!("{error:#} ({})", plan.where_to_look()))))
}

async fn ask(plan: &Plan, config: &Config, client: &Client) -> blobweave_client::Result<(String, Sight)> {
    let (status, managers) = tokio::try_join!(client.status(), blobweave_client::internal::managers(config))?;
    let managers = managers.into_iter().map(|manager| Server {
        leader: manager.leader,
        learner: !manager.voter,
        ..Server::new(manager.id, Role::VersionManager, manager.address, manager.up)
    });
    let store = |role: Role, store: StoreStatus| Server {
        pool: (role == Role::Provider).then_some(store.pool),
        host: store.host,
        draining: store.draining,
        groups: store.groups,
        stored_bytes: store.stored_bytes,
        free_bytes: store.capacity_bytes.saturating_sub(store.stored_bytes),
        ..Server::new(store.id, role, store.address, store.up)
    };
    let groups =
        status.groups().into_iter().map(|group| Group { members: group.members, empty: group.empty }).collect();
    let shards = status.metadata_shards.into_iter().map(|shard| store(Role::MetadataShard, shard));
    let providers = status.providers.into_iter().map(|provider| store(Role::Provider, provider));
    let mut sight = Sight {
        serving: status.serving,
        problems: status.problems,
        copies_missing: status.copies_missing > 0,
        servers: managers.chain(shards).chain(providers).collect(),
        groups,
        volumes: Vec::new(),
        archive: status.archive.map(archive),
    };
    let is_to_drain = |member: &Member| sight.server(member).is_none_or(|store| !store.draining);
    if plan.sets_of(Role::Provider).any(|set| set.surplus().iter().any(is_to_drain)) {
        let volume = |info: blobweave_client::VolumeInfo| Volume {
            pool: info.options.get("pool").filter(|pool| *pool != "any").cloned(),
            copies: info.options.get("replicas").and_then(|copies| copies.parse().ok()).unwrap_or(1),
            name: info.name,
        };
        sight.volumes = client.volumes().await?.into_iter().map(volume).collect();
    }
    Ok((status.cluster, sight))
}

fn archive(status: blobweave_client::ArchiveStatus) -> (ArchiveStatus, Option<String>) {
    // Kubernetes keeps whole seconds, and a status that differed from its own would be written at every pass.
    let point = status.recovery_point.and_then(|point| Timestamp::from_second(point.as_second()).ok());
    let (in_use, restoring) = (point.is_some() || status.stored_bytes > 0, status.restoring_bytes > 0);
    (ArchiveStatus { recovery_point: point.map(Time), in_use, restoring }, status.problem)
}

/// Looks for a cause of silence that will not pass by itself.
fn check_identities(plan: &Plan, record: &Record, identities: &[Option<ClusterId>]) -> Result<(), Progress> {
    if let Some(other) = identities.iter().flatten().map(ClusterId::to_string).find(|id| *id != record.cluster_id) {
        return Err(wrong_cluster(plan, record, &other));
    }
    let wiped = |identities: &[Option<ClusterId>]| identities.iter().filter(|identity| identity.is_none()).count();
    // Those that have yet to be added have empty disks too.
    let founders = &identities[..record.founders.min(identities.len())];
    if wiped(identities) * 2 > identities.len() && wiped(founders) * 2 > founders.len() {
        let message = format!(
            "{} of {} version managers have empty disks, and cluster {} will not be founded again: restore their \
             claims; or, {}",
            wiped(identities),
            identities.len(),
            record.cluster_id,
            plan.how_to_start_anew()
        );
        return Err(Progress::Refused(Remark::new("ManagersWiped", message)));
    }
    Ok(())
}

fn wrong_cluster(plan: &Plan, record: &Record, found: &str) -> Progress {
    let message = format!(
        "a version manager's disk belongs to cluster {found}, not {}: restore the right claims; or, {}",
        record.cluster_id,
        plan.how_to_start_anew()
    );
    Progress::Refused(Remark::new("WrongCluster", message))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::example;

    #[test]
    fn only_a_wiped_majority_or_a_foreign_disk_is_beyond_waiting() {
        let plan = Plan::of(&example::cluster(&serde_json::json!({})));
        let (ours, foreign) = (ClusterId([1; 16]), ClusterId([2; 16]));
        let reason = |founders: usize, seen: &[Option<ClusterId>]| {
            let record = Record { cluster_id: ours.to_string(), founders };
            check_identities(&plan, &record, seen).err().map(|no| no.remark().reason)
        };
        assert_eq!(reason(3, &[]), None);
        assert_eq!(reason(3, &[Some(ours), None, Some(ours)]), None);
        assert_eq!(reason(3, &[Some(ours), None, None]), Some("ManagersWiped"));
        assert_eq!(reason(1, &[Some(ours), None, None]), None);
        assert_eq!(reason(3, &[Some(ours), Some(ours), Some(foreign)]), Some("WrongCluster"));
    }
}
