//! One pass over one `BlobAccess`: its claims' volumes, the grant for them, and the Secret.
//!
//! A claim that cannot be granted never holds up the others, so an edit that narrows access always takes effect.

mod claims;
mod grants;

use std::collections::BTreeMap;
use std::time::Duration;

use blobweave_client::Client;
use blobweave_crds::{AccessMode, BlobAccess, BlobAccessStatus};
use blobweave_rpc::tls::Role;
use jiff::Timestamp;
use kube::ResourceExt;
use kube::api::DynamicObject;
use serde_json::json;

pub(crate) use grants::revoke_orphans;

use crate::api::{Kind, Scope, Seen};
use crate::apply::Owner;
use crate::conditions::{Conditions, Progress, Remark};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::tls::{Issuer, secret};

const WHILE_WORKING: Duration = Duration::from_secs(3);
const WHILE_SETTLED: Duration = Duration::from_secs(30);

struct Pass<'a> {
    context: &'a Context,
    owner: Owner<'a>,
    access: &'a BlobAccess,
    before: &'a BlobAccessStatus,
    was_ready: bool,
    status: BlobAccessStatus,
    obstacles: Vec<Progress>,
    pause: Duration,
}

/// Gives the pause before the next pass.
pub(crate) async fn reconcile(context: &Context, scope: Scope, object: DynamicObject) -> Result<Duration> {
    let label = ("blobweave.io/access", "true".to_owned());
    let owner = Owner { scope, kind: Kind::ACCESS, seen: Seen::of(&object), label, applied: &context.applied };
    let access: BlobAccess = object.try_parse().map_err(Error::unreadable)?;
    let (before, generation) = (access.status.clone().unwrap_or_default(), access.metadata.generation);
    let conditions = Conditions { before: &before.conditions, generation, now: Timestamp::now() };
    let mut pass = Pass {
        context,
        owner,
        access: &access,
        before: &before,
        was_ready: conditions.was_ready(),
        status: BlobAccessStatus { observed_generation: generation, ..before.clone() },
        obstacles: Vec::new(),
        pause: WHILE_SETTLED,
    };
    if let Err(error) = pass.run().await {
        pass.obstacles.insert(0, Progress::Refused(error.into_refusal()?));
    }

    let Pass { owner, mut status, obstacles, pause, .. } = pass;
    let first = Progress::foremost(&obstacles);
    let done = || Progress::Done(Remark::new("Granted", format!("the Secret {} opens every claim", owner.seen.name)));
    let progress = first.unwrap_or_else(done);
    status.conditions = conditions.of(&progress);
    if status != before {
        owner.report(json!(status), conditions.is_news(&progress).then_some(&progress)).await?;
    }
    Ok(pause)
}

impl Pass<'_> {
    async fn run(&mut self) -> Result<()> {
        let mut volumes = self.resolve().await?;
        let Some(key) = self.status.cluster.clone() else {
            self.status.volumes.clear();
            return Ok(());
        };
        // The status must say which cluster has the grant before there is one, or that cluster's pass would revoke it.
        if self.before.cluster.as_ref() != Some(&key) {
            self.status.volumes.clear();
            self.wait("Granting", format!("asking BlobCluster {key} for a grant"));
            return Ok(());
        }
        let (namespace, name) = key.split_once('/').unwrap_or_default();
        let Some(cluster) = self.context.within(namespace).get(Kind::CLUSTER, name).await? else {
            self.wait("NoCluster", format!("there is no BlobCluster {key}, which the claims' volumes name: apply it"));
            return Ok(());
        };
        if cluster.data["spec"]["tls"]["enabled"] == false {
            let message = format!("BlobCluster {key} has no TLS, so it cannot tell one client from another");
            return Err(Error::Refused { reason: "PlainText", message });
        }
        let known =
            self.context.clusters.lock().get(&key).filter(|known| cluster.uid().as_ref() == Some(&known.uid)).cloned();
        let (config, issuer) = known.map(|known| (known.config, known.issuer)).unwrap_or_default();

        let granted = match config {
            Some(config) => self.grant(config, &mut volumes).await.map_err(|error| format!("{error:#}")),
            None => Err("its Ready condition says why".to_owned()),
        };
        match granted {
            Ok(()) => self.status.volumes = volumes,
            // What was granted stays granted while the cluster is away.
            Err(_) if self.was_ready && volumes == self.status.volumes => self.pause = WHILE_WORKING,
            Err(cause) => self.wait("Unreachable", format!("cannot ask BlobCluster {key} for the grant: {cause}")),
        }
        match issuer {
            _ if self.status.volumes.is_empty() => {}
            Some(issuer) => self.write_secret(&issuer, &cluster).await?,
            None if self.was_ready => self.pause = WHILE_WORKING,
            None => {
                self.wait("NoAuthority", format!("BlobCluster {key} issues no certificates: its conditions say why"))
            }
        }
        Ok(())
    }

    fn wait(&mut self, reason: &'static str, message: String) {
        self.obstacles.push(Progress::Working(Remark::new(reason, message)));
        self.pause = WHILE_WORKING;
    }

    /// Chooses the cluster, and gives the volume of each claim that it serves.
    async fn resolve(&mut self) -> Result<BTreeMap<String, String>> {
        let mut found = Vec::new();
        for claim in &self.access.spec.claims {
            match claims::resolve(&self.owner.scope, claim, self.access.spec.mode).await? {
                Ok(handle) => found.push((claim, format!("{}/{}", handle.namespace, handle.cluster), handle.volume)),
                Err(obstacle) => self.obstacles.push(obstacle),
            }
        }
        let clusters = found.iter().map(|(_, cluster, _)| cluster);
        self.status.cluster = clusters.min_by_key(|cluster| Some(*cluster) != self.before.cluster.as_ref()).cloned();
        let mut volumes = BTreeMap::new();
        for (claim, cluster, volume) in found {
            if self.status.cluster.as_ref() == Some(&cluster) {
                volumes.insert(claim.clone(), volume);
            } else {
                let message =
                    format!("the claim {claim} is of another BlobCluster, {cluster}: give it its own BlobAccess");
                self.obstacles.push(Progress::Refused(Remark::new("MixedClaims", message)));
            }
        }
        Ok(volumes)
    }

    async fn grant(
        &mut self,
        config: blobweave_client::Config,
        volumes: &mut BTreeMap<String, String>,
    ) -> blobweave_client::Result<()> {
        let client = Client::connect(config).await?;
        let terms = (grants::name(&self.owner.seen.uid), self.access.spec.mode == AccessMode::ReadOnly);
        let granted = grants::grant(&client, terms, volumes, &mut self.obstacles).await;
        client.close().await;
        granted
    }

    async fn write_secret(&mut self, issuer: &Issuer, cluster: &DynamicObject) -> Result<()> {
        // Each stage of a CA's replacement must get here before the next begins.
        self.pause = self.pause.min(issuer.terms.settling() / 2);
        let Seen { name, uid, .. } = &self.owner.seen;
        let held = self.owner.get(Kind::SECRET, name).await?.as_ref().and_then(secret::pem);
        let pem = issuer.renew(held.as_ref(), Role::Access(grants::name(uid)), Timestamp::now())?;
        let endpoints = cluster.data["status"]["endpoints"].as_array().into_iter().flatten();
        let endpoints = endpoints.filter_map(|endpoint| endpoint.as_str()).collect::<Vec<_>>().join(",");
        let volumes: Vec<_> =
            self.status.volumes.iter().map(|(claim, volume)| (format!("volume.{claim}"), volume)).collect();
        let mut files = vec![("endpoints", &*endpoints), ("serverName", &*issuer.terms.realm)];
        files.extend(pem.files());
        files.extend(volumes.iter().map(|(key, volume)| (key.as_str(), volume.as_str())));
        self.owner.apply(Kind::SECRET, name, secret::body(files)).await.map(drop)
    }
}
