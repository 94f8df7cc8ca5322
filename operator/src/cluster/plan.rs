//! A cluster as sets of like members: what the spec wants of each, and what Kubernetes has.

use blobweave_crds::{BlobCluster, Medium, PodSettings, Storage};
use jiff::Timestamp;
use kube::ResourceExt;
use serde_json::Value;

use super::record::Record;
use crate::api::{Kind, Seen};

pub(crate) const PORT: u16 = 7400;
/// On every object of a cluster, its data claims included. The value is the cluster's name.
pub(crate) const CLUSTER_LABEL: &str = "blobweave.io/cluster";
pub(crate) const ROLE_LABEL: &str = "app.kubernetes.io/component";
pub(crate) const POOL_LABEL: &str = "blobweave.io/pool";
/// The name of the claim template, which begins the name of each claim.
pub(crate) const DATA_VOLUME: &str = "data";

/// The annotations in which the operator keeps what it knows of a member.
pub(crate) mod note {
    /// On a claim: the id of the member whose disk it is.
    pub const MEMBER: &str = "blobweave.io/member";
    /// On a claim: its [`Standing`](super::Standing).
    pub const STANDING: &str = "blobweave.io/standing";
    /// On a StatefulSet: its pods' settings, for when its pool has left the spec.
    pub const PODS: &str = "blobweave.io/pods";
    /// On a pod: what the labels of its Kubernetes node say.
    pub const HOST: &str = "blobweave.io/host";
    pub const ZONE: &str = "blobweave.io/zone";
    /// On a pod: the version of the members' Secret.
    pub const CREDENTIALS: &str = "blobweave.io/credentials";
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    VersionManager,
    MetadataShard,
    Provider,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::VersionManager, Self::MetadataShard, Self::Provider];

    /// As `blobweave serve` spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::VersionManager => "version-manager",
            Self::MetadataShard => "metadata-shard",
            Self::Provider => "provider",
        }
    }
}

/// The members that can stand in for one another. Groups span the pools on disks, and never reach into the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Family {
    pub role: Role,
    pub ephemeral: bool,
}

impl Family {
    pub const MANAGERS: Self = Self { role: Role::VersionManager, ephemeral: false };
    pub const SHARDS: Self = Self { role: Role::MetadataShard, ephemeral: false };
    pub const PROVIDERS: Self = Self { role: Role::Provider, ephemeral: false };
    pub const EPHEMERAL: Self = Self { role: Role::Provider, ephemeral: true };
}

/// How far a member is on its way out.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Standing {
    #[default]
    Member,
    /// The operator has begun to take it out of the cluster, and will undo that if it is wanted again.
    Leaving,
    /// The cluster needs nothing of it. Its pod stops, and then its claim is deleted.
    Retired,
}

impl Standing {
    pub const ALL: [Self; 3] = [Self::Member, Self::Leaving, Self::Retired];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Member => "member",
            Self::Leaving => "leaving",
            Self::Retired => "retired",
        }
    }
}

/// What a member's data lives and ends with.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Claim {
    pub seen: Seen,
    /// In an ephemeral pool there is no claim, and the pod carries its notes.
    pub is_pod: bool,
    pub id: Option<String>,
    pub standing: Standing,
    /// One that never was holds nothing.
    pub bound: bool,
    pub deleted: bool,
    pub storage: Storage,
    pub capacity_bytes: u64,
}

impl Claim {
    pub fn kind(&self) -> Kind {
        if self.is_pod { Kind::POD } else { Kind::CLAIM }
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Pod {
    pub seen: Seen,
    pub node: Option<String>,
    pub address: Option<String>,
    /// Unset unless it is ready, and has not been deleted.
    pub ready_since: Option<Timestamp>,
    pub deleted: bool,
    /// Of the template that it was made from.
    pub revision: String,
    pub placed: bool,
    pub credentials: Option<String>,
}

/// A StatefulSet.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Workload {
    pub seen: Seen,
    /// It is of this very `BlobCluster`, not of an earlier one.
    pub owned: bool,
    /// Of its template, once Kubernetes has caught up with the last change.
    pub revision: Option<String>,
    /// It cannot change, and `storage` is what it asks for.
    pub claim_template: Value,
    pub medium: Medium,
    pub storage: Storage,
    pub pods: PodSettings,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Member {
    pub ordinal: usize,
    /// Its pod's.
    pub name: String,
    pub claim: Option<Claim>,
    pub pod: Option<Pod>,
}

impl Member {
    pub fn id(&self) -> Option<&str> {
        self.claim.as_ref()?.id.as_deref()
    }

    pub fn standing(&self) -> Standing {
        self.claim.as_ref().map_or(Standing::Member, |claim| claim.standing)
    }

    pub fn is_ready(&self) -> bool {
        self.pod.as_ref().is_some_and(|pod| pod.ready_since.is_some())
    }
}

/// The members that one StatefulSet runs.
#[derive(Debug, Clone)]
pub(crate) struct MemberSet {
    /// Of the StatefulSet and of its headless Service.
    pub name: String,
    pub role: Role,
    pub pool: Option<String>,
    /// 0 for a pool that has left the spec.
    pub wanted: usize,
    pub medium: Medium,
    pub storage: Storage,
    pub pods: PodSettings,
    pub workload: Option<Workload>,
    /// By ordinal: all that are wanted, or have a claim or a pod.
    pub members: Vec<Member>,
}

impl MemberSet {
    pub fn new(cluster: &str, role: Role, pool: Option<&str>) -> Self {
        Self {
            name: format!("{cluster}-{}{}", role.as_str(), pool.map(|pool| format!("-{pool}")).unwrap_or_default()),
            role,
            pool: pool.map(Into::into),
            wanted: 0,
            medium: Medium::Disk,
            storage: Storage::default(),
            pods: PodSettings::default(),
            workload: None,
            members: Vec::new(),
        }
    }

    pub fn family(&self) -> Family {
        Family { role: self.role, ephemeral: self.medium != Medium::Disk }
    }

    pub fn member(&mut self, ordinal: usize) -> &mut Member {
        for ordinal in self.members.len()..=ordinal {
            self.members.push(Member { ordinal, name: format!("{}-{ordinal}", self.name), ..Member::default() });
        }
        &mut self.members[ordinal]
    }

    /// The members that the StatefulSet is to run: every one with a claim that may hold something, whatever the spec
    /// says, and no new one until those on their way out have gone or have been called back.
    pub fn running(&self) -> &[Member] {
        let needed = self.members.iter().rposition(|it| it.claim.is_some() && it.standing() != Standing::Retired);
        let departing = self.members.iter().position(|member| member.standing() != Standing::Member);
        &self.members[..needed.map_or(0, |last| last + 1).max(self.wanted.min(departing.unwrap_or(usize::MAX)))]
    }

    pub fn staying(&self) -> &[Member] {
        &self.members[..self.wanted]
    }

    /// Those that run and are not wanted.
    pub fn surplus(&self) -> &[Member] {
        self.running().get(self.wanted..).unwrap_or_default()
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Plan {
    pub name: String,
    pub namespace: String,
    pub record: Option<Record>,
    /// The version managers, the metadata shards, and then the pools.
    pub sets: Vec<MemberSet>,
}

impl Plan {
    pub fn of(cluster: &BlobCluster) -> Self {
        let (name, spec) = (cluster.name_any(), &cluster.spec);
        let set = |role: Role, pool: Option<&str>, replicas: i32, storage: &Storage, pods: &PodSettings| {
            let (wanted, pods) = (replicas.max(1) as usize, pods.laid_over(&spec.pods));
            let mut set = MemberSet { wanted, storage: storage.clone(), pods, ..MemberSet::new(&name, role, pool) };
            set.member(wanted - 1);
            set
        };
        let (managers, shards) = (&spec.version_managers, &spec.metadata_shards);
        let mut sets = vec![
            set(Role::VersionManager, None, managers.replicas, &managers.storage, &managers.pods),
            set(Role::MetadataShard, None, shards.replicas, &shards.storage, &shards.pods),
        ];
        let pools = spec.provider_pools.iter();
        sets.extend(pools.map(|pool| MemberSet {
            medium: pool.medium,
            ..set(Role::Provider, Some(&pool.name), pool.replicas, &pool.storage, &pool.pods)
        }));
        Self { name, namespace: cluster.namespace().unwrap_or_default(), record: None, sets }
    }

    pub fn managers(&self) -> &MemberSet {
        &self.sets[0]
    }

    pub fn sets_of(&self, role: Role) -> impl Iterator<Item = &MemberSet> + Clone {
        self.sets.iter().filter(move |set| set.role == role)
    }

    pub fn sets_in(&self, family: Family) -> impl Iterator<Item = &MemberSet> + Clone {
        self.sets.iter().filter(move |set| set.family() == family)
    }

    /// Whether this is the name of an ephemeral pool.
    pub fn is_ephemeral(&self, pool: Option<&String>) -> bool {
        self.sets_in(Family::EPHEMERAL).any(|set| set.pool.as_ref() == pool)
    }

    /// Every member that is to run, with its set.
    pub fn running(&self) -> impl DoubleEndedIterator<Item = (&MemberSet, &Member)> + Clone {
        self.sets.iter().flat_map(|set| set.running().iter().map(move |member| (set, member)))
    }

    /// A version manager's address. It ends in `.svc`, so it holds whatever the cluster's DNS domain is.
    pub fn endpoint(&self, manager: &Member) -> String {
        format!("{}.{}.{}.svc:{PORT}", manager.name, self.managers().name, self.namespace)
    }

    pub fn endpoints(&self, managers: &[Member]) -> Vec<String> {
        managers.iter().map(|manager| self.endpoint(manager)).collect()
    }

    pub fn selector(&self) -> String {
        format!("{CLUSTER_LABEL}={}", self.name)
    }

    pub fn where_to_look(&self) -> String {
        format!("see `kubectl get pods,pvc -n {} -l {}`", self.namespace, self.selector())
    }

    /// How to give up what an earlier cluster of this name has left.
    pub fn how_to_start_anew(&self) -> String {
        format!(
            "to give up its data and start anew, delete the BlobCluster, then `kubectl delete pvc,configmap -n {} -l {}`",
            self.namespace,
            self.selector()
        )
    }
}

/// The bytes in a quantity. Kubernetes writes one that is not whole, such as 0.3Gi, in thousandths.
pub(crate) fn bytes(quantity: &str) -> u64 {
    match quantity.strip_suffix('m') {
        Some(thousandths) => thousandths.parse::<u64>().unwrap_or_default().div_ceil(1000),
        None => blobweave_core::units::parse_size(quantity).unwrap_or_default(),
    }
}
