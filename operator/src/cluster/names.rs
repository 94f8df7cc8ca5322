//! The labels, annotations and other fixed names on a cluster's Kubernetes objects. All of them are released.

pub(crate) use blobweave_crds::CLUSTER_LABEL;

/// The gRPC port of every member.
pub(super) const GRPC_PORT: u16 = 7400;
/// The name of a pod's data volume and of the claim template. The name of each claim begins with it.
pub(super) const DATA_VOLUME: &str = "data";

pub(super) const ROLE_LABEL: &str = "app.kubernetes.io/component";
pub(super) const POOL_LABEL: &str = "blobweave.io/pool";

/// The labels of a Kubernetes node that count where `spec.topology` names no others.
pub(super) const DEFAULT_HOST_LABEL: &str = "kubernetes.io/hostname";
pub(super) const DEFAULT_ZONE_LABEL: &str = "topology.kubernetes.io/zone";

/// The annotations in which the operator keeps its state, and the one that a person sets.
pub(super) mod annotation {
    /// On a `BlobCluster`: while it is `true`, no version manager runs, so that their claims can be recovered.
    pub const STOP_MANAGERS: &str = "blobweave.io/stop-managers";
    /// On a claim: the id of the member whose disk it is.
    pub const MEMBER: &str = "blobweave.io/member";
    /// On a claim: the `Lifecycle` of its member.
    pub const LIFECYCLE: &str = "blobweave.io/standing";
    /// On a claim: the operator, and not a person, is deleting it. Only then is the pod that holds it stopped.
    pub const DISCARDED: &str = "blobweave.io/discarded";
    /// On a claim: the last `Separation` from its member.
    pub const SEPARATION: &str = "blobweave.io/separation";
    /// On a StatefulSet: the settings of its pods, which are still needed after its pool has left the spec.
    pub const POD_SETTINGS: &str = "blobweave.io/pods";
    /// On a version manager's pod: how many version managers bootstrap the cluster.
    pub const BOOTSTRAP_MANAGERS: &str = "blobweave.io/founders";
    /// On a store's pod: its host, from the labels of its Kubernetes node.
    pub const HOST: &str = "blobweave.io/host";
    /// On a store's pod: its zone, from the labels of its Kubernetes node.
    pub const ZONE: &str = "blobweave.io/zone";
    /// On a pod: the resource version of the members' Secret.
    pub const CREDENTIALS: &str = "blobweave.io/credentials";
    /// On a pod: whether Karpenter must leave its node alone.
    pub const DO_NOT_DISRUPT: &str = "karpenter.sh/do-not-disrupt";

    /// On objects that hold data. A GitOps tool might take such an object for its own, find it in no repository, and
    /// prune it.
    pub const NEVER_PRUNE: [(&str, &str); 3] = [
        ("argocd.argoproj.io/sync-options", "Prune=false,Delete=false"),
        ("argocd.argoproj.io/compare-options", "IgnoreExtraneous"),
        ("kustomize.toolkit.fluxcd.io/prune", "disabled"),
    ];
}
