//! Reconciles one `BlobAccess`: resolves its claims to volumes, has the cluster grant them, and writes the Secret.
//!
//! A claim that cannot be granted never blocks the others, so an edit that narrows access always takes effect.

mod claims;
mod grants;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use blobweave_client::{Client, Config};
use blobweave_core::features::FeatureLevel;
use blobweave_crds::{BlobAccess, BlobAccessStatus};
use blobweave_rpc::tls::Role;
use jiff::Timestamp;
use kube::ResourceExt;
use kube::api::DynamicObject;
use serde_json::json;

use self::claims::Grantable;
pub(crate) use self::grants::revoke_orphaned_grants;
use self::grants::{GrantRequest, grant_name, reconcile_grant};
use crate::api::{Kind, ObjectVersion, Scope, elements};
use crate::conditions::{Conditions, Explanation, Progress};
use crate::context::{CachedCluster, Context, cluster_key};
use crate::error::{Error, Failure, Result};
use crate::owner::{Label, Owner};
use crate::tls::{Issuer, secret};

const REQUEUE_WHILE_RECONCILING: Duration = Duration::from_secs(3);
const REQUEUE_WHILE_STEADY: Duration = Duration::from_secs(30);

/// The name of each claim's Blobweave volume, by the claim's name.
type VolumesByClaim = BTreeMap<String, String>;

/// The state of one reconcile.
struct AccessReconciler<'a> {
    context: &'a Context,
    owner: Owner<'a>,
    access: &'a BlobAccess,
    previous_status: &'a BlobAccessStatus,
    /// Whether the previous status was `Ready` for this generation of the spec.
    was_ready: bool,
    status: BlobAccessStatus,
    /// Everything that keeps the resource from being ready.
    blockers: Vec<Progress>,
    /// The claims with [`Grantable::is_writable_disk`].
    writable_disks: BTreeSet<String>,
    /// The claims whose volumes may be of another namespace's tenant.
    of_any_tenant: BTreeSet<String>,
    requeue_after: Duration,
}

struct ResolvedClaim {
    claim: String,
    cluster_key: String,
    volume: String,
}

/// Returns the time until the next reconcile.
pub(crate) async fn reconcile(context: &Context, scope: Scope, object: DynamicObject) -> Result<Duration> {
    let owner = Owner {
        scope,
        kind: Kind::ACCESS,
        object: ObjectVersion::of(&object),
        label: Label { key: "blobweave.io/access", value: "true".into() },
        apply_cache: &context.apply_cache,
    };
    let access: BlobAccess = object.try_parse().map_err(Error::unparsable)?;
    let previous_status = access.status.clone().unwrap_or_default();
    let generation = access.metadata.generation;
    let conditions = Conditions { previous: &previous_status.conditions, generation, now: Timestamp::now() };

    let mut reconciler = AccessReconciler {
        context,
        owner,
        access: &access,
        previous_status: &previous_status,
        was_ready: conditions.was_ready(),
        status: BlobAccessStatus { observed_generation: generation, ..previous_status.clone() },
        blockers: Vec::new(),
        writable_disks: BTreeSet::new(),
        of_any_tenant: BTreeSet::new(),
        requeue_after: REQUEUE_WHILE_STEADY,
    };
    match reconciler.run().await.map_err(Error::classify) {
        Ok(()) => {}
        Err(Failure::Permanent(explanation)) => reconciler.blockers.insert(0, Progress::Stalled(explanation)),
        Err(Failure::Transient(error)) => return Err(error),
    }

    let AccessReconciler { owner, mut status, blockers, requeue_after, .. } = reconciler;
    let progress = Progress::most_urgent(&blockers).unwrap_or_else(|| {
        Progress::Ready(Explanation::new("Granted", format!("the Secret {} opens every claim", owner.object.name)))
    });
    status.conditions = conditions.for_progress(&progress);
    if status != previous_status {
        owner.write_status(json!(status), conditions.deserves_event(&progress).then_some(&progress)).await?;
    }
    Ok(requeue_after)
}

impl AccessReconciler<'_> {
    async fn run(&mut self) -> Result<()> {
        let mut volumes = self.resolve_claims().await?;
        let Some(key) = self.status.cluster.clone() else {
            self.status.volumes.clear();
            return Ok(());
        };
        // The stored status must name the cluster before the grant exists. Otherwise that cluster's reconcile would
        // revoke the grant as an orphan.
        if self.previous_status.cluster.as_ref() != Some(&key) {
            self.status.volumes.clear();
            self.wait("Granting", format!("asking BlobCluster {key} for a grant"));
            return Ok(());
        }

        debug_assert!(key.contains('/'), "{key} was not made by cluster_key");
        let (namespace, name) = key.split_once('/').unwrap_or_default();
        let Some(cluster) = self.context.scope(namespace).get(Kind::CLUSTER, name).await? else {
            self.wait("NoCluster", format!("there is no BlobCluster {key}, which the claims' volumes name: apply it"));
            return Ok(());
        };
        if cluster.data["spec"]["tls"]["enabled"] == false {
            let message = format!("BlobCluster {key} has no TLS, so it cannot tell one client from another");
            return Err(Error::Stalled { reason: "PlainText", message });
        }
        let cached = self.cached_cluster(&key, &cluster).unwrap_or_default();

        let granted = match cached.config {
            Some(config) => self.grant(config, &mut volumes).await.map_err(|error| format!("{error:#}")),
            None => Err("its Ready condition says why".to_owned()),
        };
        match granted {
            Ok(()) => self.status.volumes = volumes,
            // An unchanged grant stays in force while the cluster is unreachable, so the resource stays ready.
            Err(_) if self.was_ready && volumes == self.status.volumes => {
                self.requeue_after = REQUEUE_WHILE_RECONCILING
            }
            Err(cause) => self.wait("Unreachable", format!("cannot ask BlobCluster {key} for the grant: {cause}")),
        }
        if self.status.volumes.is_empty() {
            return Ok(());
        }

        match cached.issuer {
            Some(issuer) => self.write_secret(&issuer, &cluster).await?,
            None if self.was_ready => self.requeue_after = REQUEUE_WHILE_RECONCILING,
            None => {
                self.wait("NoAuthority", format!("BlobCluster {key} issues no certificates: its conditions say why"))
            }
        }
        Ok(())
    }

    /// Reports the resource as `Reconciling`, and requeues it soon.
    fn wait(&mut self, reason: &'static str, message: String) {
        self.blockers.push(Progress::reconciling(reason, message));
        self.requeue_after = REQUEUE_WHILE_RECONCILING;
    }

    /// Returns `None` if the cache has no entry, or that of an earlier `BlobCluster` of the same name.
    fn cached_cluster(&self, key: &str, cluster: &DynamicObject) -> Option<CachedCluster> {
        let clusters = self.context.clusters.lock();
        clusters.get(key).filter(|cached| cluster.uid().as_ref() == Some(&cached.uid)).cloned()
    }

    /// Sets `status.cluster`, and returns the volumes of the claims that this cluster serves.
    async fn resolve_claims(&mut self) -> Result<VolumesByClaim> {
        let mut resolved = Vec::new();
        for claim in &self.access.spec.claims {
            let grantable = claims::resolve(&self.owner.scope, claim, self.access.spec.mode).await?;
            let Grantable { handle, is_writable_disk, allows_any_tenant } = match grantable {
                Ok(grantable) => grantable,
                Err(blocker) => {
                    self.blockers.push(blocker);
                    continue;
                }
            };
            if is_writable_disk {
                self.writable_disks.insert(claim.clone());
            }
            // The first release granted any tenant, and an upgrade must not cut a running application off.
            if allows_any_tenant || self.previous_status.volumes.get(claim) == Some(&handle.volume) {
                self.of_any_tenant.insert(claim.clone());
            }
            resolved.push(ResolvedClaim {
                claim: claim.clone(),
                cluster_key: cluster_key(&handle.namespace, &handle.cluster),
                volume: handle.volume,
            });
        }

        // The cluster stays the same while it serves any of the claims. Otherwise the first claim decides.
        let previous = self.previous_status.cluster.as_ref();
        let in_previous_cluster = resolved.iter().find(|claim| Some(&claim.cluster_key) == previous);
        self.status.cluster = in_previous_cluster.or(resolved.first()).map(|claim| claim.cluster_key.clone());

        let mut volumes = VolumesByClaim::new();
        for ResolvedClaim { claim, cluster_key, volume } in resolved {
            if self.status.cluster.as_ref() == Some(&cluster_key) {
                volumes.insert(claim, volume);
            } else {
                let message =
                    format!("the claim {claim} is of another BlobCluster, {cluster_key}: give it its own BlobAccess");
                self.blockers.push(Progress::stalled("MixedClaims", message));
            }
        }
        Ok(volumes)
    }

    /// Removes from `volumes` those that cannot be granted.
    async fn grant(&mut self, config: Config, volumes: &mut VolumesByClaim) -> blobweave_client::Result<()> {
        let client = Client::connect(config).await?;
        let name = grant_name(&self.owner.object.uid);
        let granted = async {
            self.withhold_unguarded_disks(&client, volumes).await?;
            let scope = &self.owner.scope;
            let request =
                GrantRequest { name: &name, mode: self.access.spec.mode, scope, of_any_tenant: &self.of_any_tenant };
            reconcile_grant(&client, request, volumes, &mut self.blockers).await
        };
        let granted = granted.await;
        client.close().await;
        granted
    }

    /// Below feature level 2 the cluster knows no volume's kind, and would let a grant replace a disk with an image of
    /// its own making. So such claims are removed from `volumes`.
    async fn withhold_unguarded_disks(
        &mut self,
        client: &Client,
        volumes: &mut VolumesByClaim,
    ) -> blobweave_client::Result<()> {
        if self.writable_disks.is_empty() || client.status().await?.feature_level >= FeatureLevel::SECOND.to_wire() {
            return Ok(());
        }
        for claim in &self.writable_disks {
            if volumes.remove(claim).is_some() {
                let message = format!(
                    "the claim {claim} has a file system that hosts mount, which the cluster cannot guard below \
                     feature level 2: finish its upgrade, or set the mode to ReadOnly"
                );
                self.blockers.push(Progress::stalled("UnguardedDisk", message));
            }
        }
        Ok(())
    }

    async fn write_secret(&mut self, issuer: &Issuer, cluster: &DynamicObject) -> Result<()> {
        // Each stage of a CA rotation must reach this Secret before the next stage begins.
        self.requeue_after = self.requeue_after.min(issuer.policy.max_requeue_delay());

        let ObjectVersion { name, uid, .. } = &self.owner.object;
        let existing = self.owner.get(Kind::SECRET, name).await?.as_ref().and_then(secret::read_pem);
        let pem = issuer.renew(existing.as_ref(), Role::Access(grant_name(uid)), Timestamp::now())?;

        let endpoints = elements(&cluster.data["status"]["endpoints"]).iter().filter_map(|endpoint| endpoint.as_str());
        let endpoints = endpoints.collect::<Vec<_>>().join(",");
        let volume_files: BTreeMap<String, &String> =
            self.status.volumes.iter().map(|(claim, volume)| (format!("volume.{claim}"), volume)).collect();
        let mut files = vec![("endpoints", endpoints.as_str()), ("serverName", issuer.policy.realm.as_str())];
        files.extend(pem.files());
        files.extend(volume_files.iter().map(|(file, volume)| (file.as_str(), volume.as_str())));
        self.owner.apply(secret::manifest(name, &files)).await?;
        Ok(())
    }
}
