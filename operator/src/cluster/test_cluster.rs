//! A model of a running cluster, in which the unit tests start and stop members and edit the spec.

use blobweave_crds::BlobCluster;
use jiff::Timestamp;
use serde_json::Value;

use super::identity::IdentityRecord;
use super::member::{Claim, Member, MemberId, Pod, Role};
use super::observed_state::{Group, ObservedState, Server};
use super::plan::{LiveStatefulSet, MemberSet, Plan};
use super::quantities::to_bytes;
use crate::Settings;
use crate::api::ObjectVersion;

/// The `BlobCluster` `storage/main` with this spec.
pub(super) fn resource(spec: &Value) -> BlobCluster {
    let mut cluster = BlobCluster::new("main", serde_json::from_value(spec.clone()).unwrap());
    cluster.metadata.namespace = Some("storage".into());
    cluster
}

pub(super) fn settings() -> Settings {
    Settings {
        priority_class: None,
        image: "blobweave:1".into(),
        image_pull_policy: "IfNotPresent".into(),
        environment: vec![("BLOBWEAVE_LOG_FORMAT".into(), "json".into())],
        pods_have_ipv6: false,
        namespace: "system".into(),
        identity: "one".into(),
    }
}

/// The methods take a member by its pod's name without `main-`. That name is also its id, and a store's address.
pub(super) struct TestCluster {
    pub plan: Plan,
    pub observed: ObservedState,
}

impl TestCluster {
    /// Every member is up, on one of three hosts. The first three stores of each set form a group.
    pub fn new(spec: Value) -> Self {
        let mut plan = Plan::from_spec(&resource(&spec));
        let bootstrap_managers = plan.managers().desired_replicas;
        plan.identity = Some(IdentityRecord { cluster_id: "c1".into(), bootstrap_managers });

        let observed = ObservedState { serving: true, serves_any: true, ..ObservedState::default() };
        let mut cluster = Self { plan: plan.clone(), observed };
        for set in &plan.sets {
            let names: Vec<String> = set.members.iter().map(|member| member.name.replace("main-", "")).collect();
            for name in &names {
                cluster.start(name);
                cluster.join(name);
            }
            if set.role != Role::VersionManager {
                let members = names.into_iter().take(3).map(MemberId::new).collect();
                cluster.observed.groups.push(Group { members, empty: false, behind: Vec::new() });
            }
        }
        cluster
    }

    /// The same cluster, just after an edit of its spec.
    pub fn with_spec(self, spec: Value) -> Self {
        let mut plan = Plan { identity: self.plan.identity, ..Plan::from_spec(&resource(&spec)) };
        for old in self.plan.sets {
            let Some(new) = plan.sets.iter_mut().find(|new| new.name == old.name) else {
                plan.sets.push(MemberSet { desired_replicas: 0, ..old });
                continue;
            };
            new.live = old.live;
            for member in &old.members {
                *new.ensure_member(member.ordinal) = member.clone();
            }
        }
        Self { plan, observed: self.observed }
    }

    pub fn set_of(&mut self, member: &str) -> &mut MemberSet {
        let (set_name, _) = member.rsplit_once('-').unwrap();
        self.plan.sets.iter_mut().find(|set| set.name == format!("main-{set_name}")).unwrap()
    }

    pub fn member(&mut self, name: &str) -> &mut Member {
        let (_, ordinal) = name.rsplit_once('-').unwrap();
        self.set_of(name).ensure_member(ordinal.parse().unwrap())
    }

    pub fn claim(&mut self, name: &str) -> &mut Claim {
        self.member(name).claim.as_mut().unwrap()
    }

    pub fn pod(&mut self, name: &str) -> &mut Pod {
        self.member(name).pod.as_mut().unwrap()
    }

    pub fn server(&mut self, name: &str) -> &mut Server {
        self.observed.servers.iter_mut().find(|server| server.id.as_str() == name).unwrap()
    }

    /// Kubernetes runs the member's pod from the newest template. A missing StatefulSet or claim is created.
    pub fn start(&mut self, name: &str) {
        let set = self.set_of(name);
        let storage = set.storage.clone();
        let live = set.live.get_or_insert(LiveStatefulSet {
            owned: true,
            revision: Some("old".into()),
            storage: storage.clone(),
            ..LiveStatefulSet::default()
        });
        let revision = live.revision.clone().unwrap();

        let object = ObjectVersion { name: name.into(), ..ObjectVersion::default() };
        let member = self.member(name);
        member.claim.get_or_insert(Claim {
            object: object.clone(),
            bound: true,
            capacity_bytes: to_bytes(&storage.size),
            storage,
            ..Claim::default()
        });
        member.pod = Some(Pod {
            object,
            address: Some(name.into()),
            ready_since: Some(Timestamp::UNIX_EPOCH),
            revision,
            ..Pod::default()
        });
    }

    /// The member joins the cluster, and the operator writes its id on its claim.
    pub fn join(&mut self, name: &str) {
        let set = self.set_of(name).clone();
        let member = self.member(name).clone();
        let address = if set.role == Role::VersionManager { self.plan.endpoint(&member) } else { name.into() };
        self.observed.servers.push(Server {
            pool: set.pool.clone(),
            host: format!("host{}", member.ordinal % 3),
            groups: 4,
            stored_bytes: 10,
            free_bytes: 10,
            ..Server::new(MemberId::new(name), set.role, address, true)
        });
        let id = self.observed.new_member_id(&self.plan, &set, &member).unwrap().clone();
        self.claim(name).member_id = Some(id);
    }

    /// The member goes down, and both Kubernetes and the cluster notice.
    pub fn stop(&mut self, name: &str) {
        self.pod(name).ready_since = None;
        self.server(name).up = false;
    }

    /// The version managers drop the member's entry.
    pub fn remove_server(&mut self, name: &str) {
        self.observed.servers.retain(|server| server.id.as_str() != name);
    }
}
