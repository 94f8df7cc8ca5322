//! Reads the Kubernetes nodes and the disks of those members that may need another node.
//!
//! A large Kubernetes cluster has thousands of nodes, so they are listed only while there is such a member.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;

use super::decide::{crowded_members, has_passed};
use super::member::{Member, Role};
use super::nodes::{Disk, Node};
use super::observed_state::ObservedState;
use super::plan::{MemberSet, Plan};
use crate::api::{Kind, Scope};
use crate::error::Result;

/// How long a pod may fail to mount its disk, on a node that is newer than that disk, before the disk counts as lost.
const MOUNT_TIMEOUT: Duration = Duration::from_mins(5);

#[derive(Debug, Clone, Default)]
pub(super) struct Survey {
    /// The members whose disks, by the kubelet's word, have not existed for [`MOUNT_TIMEOUT`].
    pub missing_disks: BTreeSet<String>,
    /// All nodes, unless `disks` is empty.
    pub nodes: Vec<Node>,
    /// By the member's name: the disks of those whose pods wait for a node or a mount, or share a node where that does harm.
    pub disks: BTreeMap<String, Disk>,
}

impl Survey {
    pub async fn take(scope: &Scope, plan: &Plan, observed: Option<&ObservedState>) -> Result<Self> {
        let mut survey = Self::default();
        for member in plan.sets.iter().flat_map(MemberSet::desired_members) {
            if is_disk_missing(scope, member).await? {
                survey.missing_disks.insert(member.name.clone());
            }
        }
        let scope = scope.cluster_wide();
        for set in &plan.sets {
            let mut members = observed.map(|observed| crowded_members(set, observed)).unwrap_or_default();
            let waits =
                |member: &&Member| member.unscheduled_pod().is_some() || survey.missing_disks.contains(&member.name);
            members.extend(set.desired_members().iter().filter(waits));
            for member in members {
                if let Some(name) = member.claim.as_ref().and_then(|claim| claim.volume.as_ref())
                    && let Some(volume) = scope.get(Kind::PERSISTENT_VOLUME, name).await?
                {
                    survey.disks.insert(member.name.clone(), Disk::parse(&volume));
                }
            }
        }
        if !survey.disks.is_empty() {
            survey.nodes = scope.list(Kind::NODE, "").await?.iter().map(Node::parse).collect();
        }
        Ok(survey)
    }

    /// Whether the member's disk is in a node that has been deleted, or is out of service. A cloud may also make a new
    /// node under the old one's name.
    ///
    /// Kubernetes removes the pods of such a node, so the member's next pod waits for one. Until then, its old pod may
    /// still be running.
    pub fn has_lost_disk(&self, member: &Member) -> bool {
        let Some(disk) = self.disks.get(&member.name).filter(|disk| disk.is_local) else { return false };
        let mut nodes = self.nodes.iter().filter(|node| node.matches(&disk.node_selector) && !node.is_out_of_service());
        let is_newer = |created| created > disk.created;
        match member.node() {
            None => member.unscheduled_pod().is_some() && nodes.next().is_none(),
            Some(own) => {
                self.missing_disks.contains(&member.name)
                    && nodes.any(|node| node.name == own && node.available_since.is_some_and(is_newer))
            }
        }
    }

    /// The hosts on which the set has pods that can run.
    pub fn hosts_of<'a>(&'a self, plan: &Plan, set: &MemberSet) -> BTreeSet<&'a str> {
        let has_member = |node: &&Node| {
            set.members.iter().any(|member| member.node() == Some(&node.name) && !self.has_lost_disk(member))
        };
        self.nodes.iter().filter(has_member).filter_map(|node| host_of(node, plan, set)).collect()
    }

    /// The nodes that admit the set's pods, and whose host has none of them.
    pub fn free_nodes(&self, plan: &Plan, set: &MemberSet) -> Vec<&Node> {
        let taken = self.hosts_of(plan, set);
        let is_free = |node: &Node| host_of(node, plan, set).is_some_and(|host| !taken.contains(host));
        self.nodes.iter().filter(|node| node.admits(&set.pod_settings) && is_free(node)).collect()
    }
}

/// A pod also goes without a sandbox after a reboot, or while its network fails. Only an event names the disk.
async fn is_disk_missing(scope: &Scope, member: &Member) -> Result<bool> {
    let is_overdue = |since| has_passed(since, MOUNT_TIMEOUT, Timestamp::now());
    let pod = member.pod.as_ref().filter(|pod| !pod.terminating && pod.unmounted_since.is_some_and(is_overdue));
    let Some((pod, volume)) = pod.zip(member.claim.as_ref().and_then(|claim| claim.volume.as_ref())) else {
        return Ok(false);
    };
    let failures = scope.event_messages(&pod.object, "FailedMount").await?;
    Ok(failures.iter().any(|message| message.contains(volume) && message.contains("does not exist")))
}

/// `None` for a node that lacks the host label, where no store starts.
fn host_of<'a>(node: &'a Node, plan: &Plan, set: &MemberSet) -> Option<&'a str> {
    match &plan.host_label {
        Some(key) if set.role != Role::VersionManager => node.labels.get(key).map(String::as_str),
        _ => Some(&node.name),
    }
}
