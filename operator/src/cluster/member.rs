//! One member of a cluster as Kubernetes has it: its pod, and the claim that holds its data. `fetch` fills these in.

use std::fmt;

use blobweave_core::id::StoreId;
use blobweave_crds::Storage;
use jiff::Timestamp;

use crate::api::{Kind, ObjectVersion};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    VersionManager,
    MetadataShard,
    Provider,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::VersionManager, Self::MetadataShard, Self::Provider];

    /// The name that `blobweave serve` takes.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::VersionManager => "version-manager",
            Self::MetadataShard => "metadata-shard",
            Self::Provider => "provider",
        }
    }
}

/// The members that can stand in for one another. A group may span the pools on disks, but no ephemeral pool as well.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct MemberClass {
    pub role: Role,
    pub ephemeral: bool,
}

impl MemberClass {
    pub const MANAGERS: Self = Self { role: Role::VersionManager, ephemeral: false };
    pub const SHARDS: Self = Self { role: Role::MetadataShard, ephemeral: false };
    pub const PROVIDERS: Self = Self { role: Role::Provider, ephemeral: false };
    pub const EPHEMERAL: Self = Self { role: Role::Provider, ephemeral: true };

    pub const STORES: [Self; 3] = [Self::SHARDS, Self::PROVIDERS, Self::EPHEMERAL];
    pub const ALL: [Self; 4] = [Self::MANAGERS, Self::SHARDS, Self::PROVIDERS, Self::EPHEMERAL];
}

/// The id of a version manager or a store. It stays text, as the cluster's status and the annotations have it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct MemberId(String);

impl MemberId {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn as_str(&self) -> &str {
        let Self(text) = self;
        text
    }

    /// Returns `None` if the text is not a hexadecimal id.
    pub fn to_store_id(&self) -> Option<StoreId> {
        u64::from_str_radix(self.as_str(), 16).ok().map(StoreId)
    }
}

impl fmt::Display for MemberId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.as_str())
    }
}

/// How far the removal of a member has got.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Lifecycle {
    #[default]
    Active,
    /// The operator has begun to remove the member, and will undo that if the spec asks for the member again.
    Leaving,
    /// The cluster needs nothing of the member. Its pod stops, and then its claim is deleted.
    Retired,
}

impl Lifecycle {
    pub fn parse(annotation: &str) -> Option<Self> {
        [Self::Active, Self::Leaving, Self::Retired].into_iter().find(|lifecycle| lifecycle.as_str() == annotation)
    }

    /// The value of the annotation.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Active => "member",
            Self::Leaving => "leaving",
            Self::Retired => "retired",
        }
    }
}

/// An attempt to move a member off a shared host. It has failed unless its set is on more hosts afterwards.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Separation {
    pub at: Timestamp,
    pub hosts_before: usize,
}

impl Separation {
    pub fn parse(annotation: &str) -> Option<Self> {
        let (at, hosts) = annotation.strip_suffix(" hosts")?.split_once(" on ")?;
        Some(Self { at: at.parse().ok()?, hosts_before: hosts.parse().ok()? })
    }
}

impl fmt::Display for Separation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} on {} hosts", self.at, self.hosts_before)
    }
}

/// The object with which a member's data lives and ends. Its annotations hold the member's id and lifecycle.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Claim {
    pub object: ObjectVersion,
    /// An ephemeral pool has no PersistentVolumeClaims, so the pod itself stands in for one.
    pub is_pod: bool,
    /// `None` until the operator has seen the member in the cluster.
    pub member_id: Option<MemberId>,
    pub lifecycle: Lifecycle,
    /// Whether the claim has a volume, or the pod a Kubernetes node. If not, it holds no data.
    pub bound: bool,
    /// The name of the claim's PersistentVolume.
    pub volume: Option<String>,
    pub created: Timestamp,
    pub terminating: bool,
    /// Whether the operator has begun to delete the claim, to replace its member.
    pub discarded: bool,
    /// Whether a provisioner made the volume. Otherwise a person did, and another node may have none.
    pub is_provisioned: bool,
    /// The last attempt to move another member off this member's host.
    pub separation: Option<Separation>,
    /// What the claim requests.
    pub storage: Storage,
    /// What its volume has, or 0 if that is not known.
    pub capacity_bytes: u64,
}

impl Claim {
    pub fn kind(&self) -> Kind {
        if self.is_pod { Kind::POD } else { Kind::CLAIM }
    }

    /// Whether this is a PersistentVolumeClaim that may hold data.
    pub fn is_bound_disk(&self) -> bool {
        self.bound && !self.is_pod
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Pod {
    pub object: ObjectVersion,
    /// The Kubernetes node, once the pod is scheduled.
    pub node: Option<String>,
    pub created: Timestamp,
    /// `IP:PORT`, once the pod has an IP address.
    pub address: Option<String>,
    /// `None` if the pod is not ready, or is terminating.
    pub ready_since: Option<Timestamp>,
    pub terminating: bool,
    /// Kubernetes' hash of the template that the pod was made from.
    pub revision: String,
    /// Whether the pod is annotated with its host and zone.
    pub has_topology: bool,
    /// Whether the pod has Karpenter's annotation, from the operator or from its spec.
    pub has_disruption_hint: bool,
    /// Since when the kubelet has been trying to mount the pod's volumes and to make its sandbox.
    pub unmounted_since: Option<Timestamp>,
    /// The version of the members' Secret that the pod is annotated with.
    pub credentials_version: Option<String>,
}

/// One ordinal of a StatefulSet. It may have neither a claim nor a pod yet.
#[derive(Debug, Clone, Default)]
pub(super) struct Member {
    pub ordinal: usize,
    /// The name of the member's pod.
    pub name: String,
    pub claim: Option<Claim>,
    pub pod: Option<Pod>,
}

impl Member {
    pub fn id(&self) -> Option<&MemberId> {
        self.claim.as_ref()?.member_id.as_ref()
    }

    pub fn lifecycle(&self) -> Lifecycle {
        self.claim.as_ref().map_or(Lifecycle::Active, |claim| claim.lifecycle)
    }

    /// Whether Kubernetes reports the member's pod as ready.
    pub fn is_ready(&self) -> bool {
        self.pod.as_ref().is_some_and(|pod| pod.ready_since.is_some())
    }

    /// The name of the Kubernetes node that the member's pod is scheduled on.
    pub fn node(&self) -> Option<&str> {
        self.pod.as_ref()?.node.as_deref()
    }

    /// The member's pod, if that waits for a Kubernetes node.
    pub fn unscheduled_pod(&self) -> Option<&Pod> {
        self.pod.as_ref().filter(|pod| pod.node.is_none() && !pod.terminating)
    }
}
