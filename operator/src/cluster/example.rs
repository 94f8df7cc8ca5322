//! Clusters for the unit tests to reason about.

use blobweave_crds::BlobCluster;
use jiff::Timestamp;
use serde_json::Value;

use super::plan::{Claim, Member, MemberSet, Plan, Pod, Role, Workload, bytes};
use super::record::Record;
use super::sight::{Group, Server, Sight};
use crate::api::Seen;

/// The cluster `storage/main` with this spec.
pub(super) fn cluster(spec: &Value) -> BlobCluster {
    let mut cluster = BlobCluster::new("main", serde_json::from_value(spec.clone()).unwrap());
    cluster.metadata.namespace = Some("storage".into());
    cluster
}

/// Members go by their pod's name without `main-`, which is also their id and their address.
pub(super) struct World {
    pub plan: Plan,
    pub sight: Sight,
}

fn seen(name: String) -> Seen {
    Seen { name, ..Seen::default() }
}

impl World {
    /// All is up, on three hosts, and each set's first three stores are a group.
    pub fn new(spec: Value) -> Self {
        let mut plan = Plan::of(&cluster(&spec));
        plan.record = Some(Record { cluster_id: "c1".into(), founders: plan.managers().wanted });
        let mut world = Self { plan: plan.clone(), sight: Sight { serving: true, ..Sight::default() } };
        for set in &plan.sets {
            let names: Vec<String> = set.members.iter().map(|member| member.name.replace("main-", "")).collect();
            for name in &names {
                world.start(name);
                world.join(name);
            }
            if set.role != Role::VersionManager {
                world.sight.groups.push(Group { members: names.into_iter().take(3).collect(), empty: false });
            }
        }
        world
    }

    /// The same, after an edit of the spec.
    pub fn wanting(self, spec: Value) -> Self {
        let mut plan = Plan { record: self.plan.record, ..Plan::of(&cluster(&spec)) };
        for old in self.plan.sets {
            let Some(new) = plan.sets.iter_mut().find(|new| new.name == old.name) else {
                plan.sets.push(MemberSet { wanted: 0, ..old });
                continue;
            };
            new.workload = old.workload;
            old.members.iter().for_each(|member| *new.member(member.ordinal) = member.clone());
        }
        Self { plan, sight: self.sight }
    }

    pub fn set(&mut self, member: &str) -> &mut MemberSet {
        let name = format!("main-{}", member.rsplit_once('-').unwrap().0);
        self.plan.sets.iter_mut().find(|set| set.name == name).unwrap()
    }

    pub fn member(&mut self, name: &str) -> &mut Member {
        self.set(name).member(name.rsplit_once('-').unwrap().1.parse().unwrap())
    }

    pub fn claim(&mut self, name: &str) -> &mut Claim {
        self.member(name).claim.as_mut().unwrap()
    }

    pub fn pod(&mut self, name: &str) -> &mut Pod {
        self.member(name).pod.as_mut().unwrap()
    }

    pub fn server(&mut self, name: &str) -> &mut Server {
        self.sight.servers.iter_mut().find(|server| server.id == name).unwrap()
    }

    /// Kubernetes runs its pod from the newest template, and makes whatever that needs.
    pub fn start(&mut self, name: &str) {
        let set = self.set(name);
        let storage = set.storage.clone();
        let workload =
            Workload { owned: true, revision: Some("old".into()), storage: storage.clone(), ..Workload::default() };
        let revision = set.workload.get_or_insert(workload).revision.clone().unwrap();
        let (member, capacity_bytes) = (self.member(name), bytes(&storage.size));
        member.claim.get_or_insert(Claim {
            seen: seen(name.into()),
            bound: true,
            storage,
            capacity_bytes,
            ..Claim::default()
        });
        let (address, ready_since) = (Some(name.into()), Some(Timestamp::UNIX_EPOCH));
        member.pod = Some(Pod { seen: seen(name.into()), address, ready_since, revision, ..Pod::default() });
    }

    /// The cluster takes it in, and the operator notes that.
    pub fn join(&mut self, name: &str) {
        let (set, member) = (self.set(name).clone(), self.member(name).clone());
        let address = if set.role == Role::VersionManager { self.plan.endpoint(&member) } else { name.into() };
        let (pool, host) = (set.pool.clone(), format!("host{}", member.ordinal % 3));
        let server = Server::new(name.into(), set.role, address, true);
        self.sight.servers.push(Server { pool, host, groups: 4, stored_bytes: 10, free_bytes: 10, ..server });
        self.claim(name).id = Some(self.sight.identify(&self.plan, &set, &member).unwrap().into());
    }

    pub fn stop(&mut self, name: &str) {
        (self.pod(name).ready_since, self.server(name).up) = (None, false);
    }

    pub fn forget(&mut self, name: &str) {
        self.sight.servers.retain(|server| server.id != name);
    }
}
