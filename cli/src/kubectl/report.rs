//! `kubectl blobweave report`: one archive of statuses, events and logs, to attach to a request for help.
//!
//! It holds no secret because of what it takes, and not by searching for any. It reads no Secret but to connect. Of an
//! object it takes the name, the labels and the status: specs and annotations may have passwords in them.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use blobweave_client::Client;
use blobweave_crds::{BlobAccess, BlobCluster, BlobShare, CLUSTER_LABEL, DRIVER, PROVISIONER_ANNOTATION};
use clap::Args;
use jiff::Timestamp;
use k8s_openapi::api::apps::v1::{DaemonSet, Deployment, StatefulSet};
use k8s_openapi::api::core::v1::{Event, Node, PersistentVolumeClaim, Pod};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{ApiResource, DynamicObject, ListParams, LogParams};
use kube::{Api, Resource, ResourceExt};
use serde::Serialize;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::claims::ClusterName;
use super::tunnel;
use crate::output::Output;
use crate::process::with_client;

const OWN_OBJECTS: &str = "app.kubernetes.io/name=blobweave";
/// For each request. The kubelet of a node that hangs never sends a log.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// Every file of the archive is in this directory.
const DIRECTORY: &str = "blobweave-report";

#[derive(Debug, Args)]
#[group(skip)]
pub struct ReportArgs {
    /// The archive to create [default: blobweave-report-TIME.tar.zst]
    file: Option<PathBuf>,

    /// How many lines to take from the end of each log
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    lines: u32,
}

pub async fn write(kube: &kube::Client, args: ReportArgs, out: Output, stop: &CancellationToken) -> Result<()> {
    let now = Timestamp::now();
    let path = args.file.unwrap_or_else(|| format!("{DIRECTORY}-{}.tar.zst", now.strftime("%Y%m%dT%H%M%SZ")).into());
    let failure = || format!("cannot write {} (name another file)", path.display());
    ensure!(!path.exists(), "{} exists already: name another file", path.display());
    // The archive gets its name once it is whole.
    let directory = path.parent().filter(|parent| parent != &Path::new("")).unwrap_or(Path::new("."));
    let file = tempfile::NamedTempFile::new_in(directory).with_context(failure)?;

    let version = kube.apiserver_version().await.context("cannot reach Kubernetes (check the kubeconfig)")?;
    let archive = tar::Builder::new(zstd::Encoder::new(file, zstd::DEFAULT_COMPRESSION_LEVEL)?);
    let mut report = Report { kube, archive, now, uids: BTreeSet::new(), missing: Vec::new() };
    let about = json!({"time": now, "plugin": env!("CARGO_PKG_VERSION"), "kubernetes": version.git_version});
    report.add_json("about.json", &about).with_context(failure)?;
    report.gather(args.lines, stop).await.with_context(failure)?;

    let Report { archive, missing, .. } = report;
    let file = archive.into_inner().and_then(zstd::Encoder::finish).with_context(failure)?;
    file.persist_noclobber(&path).with_context(failure)?;
    for part in &missing {
        tracing::warn!("{part}");
    }
    out.result(&json!({"file": path.display().to_string(), "missing": missing}), path.display())
}

/// The methods fail only if the archive cannot be written. A report matters most when things are broken, so what cannot
/// be read is only listed.
struct Report<'a, W: Write> {
    kube: &'a kube::Client,
    archive: tar::Builder<W>,
    now: Timestamp,
    /// Of the objects that the report has so far. Their events are taken too.
    uids: BTreeSet<String>,
    missing: Vec<String>,
}

impl<W: Write> Report<'_, W> {
    async fn gather(&mut self, lines: u32, stop: &CancellationToken) -> io::Result<()> {
        let clusters = self.add_statuses::<BlobCluster>("", |_| true).await?;
        self.add_statuses::<BlobAccess>("", |_| true).await?;
        self.add_statuses::<BlobShare>("", |_| true).await?;
        self.add_statuses::<Deployment>(OWN_OBJECTS, |_| true).await?;
        self.add_statuses::<DaemonSet>(OWN_OBJECTS, |_| true).await?;
        self.add_statuses::<StatefulSet>(OWN_OBJECTS, |_| true).await?;
        self.add_statuses::<PodDisruptionBudget>(OWN_OBJECTS, |_| true).await?;
        self.add_statuses::<PersistentVolumeClaim>("", is_own_claim).await?;
        let pods = self.add_statuses::<Pod>(OWN_OBJECTS, |_| true).await?;
        let hosts_own_pod =
            |node: &DynamicObject| pods.iter().any(|pod| pod.data["spec"]["nodeName"] == node.name_any());
        self.add_statuses::<Node>("", hosts_own_pod).await?;
        self.add_events().await?;

        for cluster in clusters {
            let name = ClusterName { namespace: cluster.namespace().unwrap_or_default(), name: cluster.name_any() };
            let kube = self.kube;
            let status = async {
                let config = tunnel::client_config(kube, &name).await?;
                with_client(config, stop, async |client: &Client| Ok(client.status().await?)).await
            };
            if let Some(status) = self.unless_missing(&format!("the status of {name}"), status).await {
                self.add_json(&format!("status/{name}.json"), &status)?;
            }
        }
        for pod in &pods {
            self.add_logs(pod, lines).await?;
        }
        self.add("missing.txt", self.missing.iter().flat_map(|part| [part, "\n"]).collect::<String>().as_bytes())
    }

    async fn unless_missing<T, E>(&mut self, what: &str, request: impl Future<Output = Result<T, E>>) -> Option<T>
    where
        E: Into<anyhow::Error>,
    {
        let outcome = tokio::time::timeout(REQUEST_TIMEOUT, request).await.context("no answer came");
        let outcome = outcome.and_then(|answer| answer.map_err(Into::into));
        outcome.map_err(|error| self.missing.push(format!("the report lacks {what}: {error:#}"))).ok()
    }

    async fn list<K: Resource<DynamicType = ()>>(&mut self, labels: &str) -> Vec<DynamicObject> {
        let api = Api::<DynamicObject>::all_with(self.kube.clone(), &ApiResource::erase::<K>(&()));
        let params = ListParams::default().labels(labels);
        self.unless_missing(&K::plural(&()), api.list(&params)).await.map(|list| list.items).unwrap_or_default()
    }

    /// Adds a file for the objects of one kind that have the `labels` and are `wanted`, and returns them.
    async fn add_statuses<K: Resource<DynamicType = ()>>(
        &mut self,
        labels: &str,
        wanted: impl Fn(&DynamicObject) -> bool,
    ) -> io::Result<Vec<DynamicObject>> {
        let mut objects = self.list::<K>(labels).await;
        objects.retain(wanted);
        self.uids.extend(objects.iter().filter_map(ResourceExt::uid));
        self.add_json(&format!("{}.json", K::plural(&())), &objects.iter().map(summarize).collect::<Value>())?;
        Ok(objects)
    }

    async fn add_events(&mut self) -> io::Result<()> {
        let mut events = self.list::<Event>("").await;
        events.retain(|event| {
            let is_about_own = event.data["involvedObject"]["uid"].as_str().is_some_and(|uid| self.uids.contains(uid));
            is_about_own || event.data["reportingComponent"] == DRIVER
        });
        self.add_json("events.json", &events.into_iter().map(|event| event.data).collect::<Value>())
    }

    /// Adds the log of each container that has started, and that of its run before if it has restarted.
    async fn add_logs(&mut self, pod: &DynamicObject, lines: u32) -> io::Result<()> {
        let (namespace, name) = (pod.namespace().unwrap_or_default(), pod.name_any());
        let pods = Api::<Pod>::namespaced(self.kube.clone(), &namespace);
        for status in pod.data["status"]["containerStatuses"].as_array().into_iter().flatten() {
            let container = status["name"].as_str().unwrap_or_default();
            let has_current = status["state"]["waiting"].is_null();
            let has_previous = status["lastState"]["terminated"].is_object();
            for (exists, previous, suffix) in [(has_current, false, "log"), (has_previous, true, "previous.log")] {
                if !exists {
                    continue;
                }
                let path = format!("logs/{namespace}/{name}/{container}.{suffix}");
                let params = LogParams {
                    container: Some(container.into()),
                    previous,
                    tail_lines: Some(lines.into()),
                    timestamps: true,
                    ..LogParams::default()
                };
                if let Some(log) = self.unless_missing(&path, pods.logs(&name, &params)).await {
                    self.add(&path, log.as_bytes())?;
                }
            }
        }
        Ok(())
    }

    fn add_json(&mut self, path: &str, value: &impl Serialize) -> io::Result<()> {
        self.add(path, &serde_json::to_vec_pretty(value)?)
    }

    fn add(&mut self, path: &str, contents: &[u8]) -> io::Result<()> {
        let mut header = tar::Header::new_gnu();
        header.set_size(contents.len() as u64);
        header.set_mode(0o644);
        header.set_mtime(self.now.as_second().try_into().unwrap_or_default());
        self.archive.append_data(&mut header, format!("{DIRECTORY}/{path}"), contents)
    }
}

/// Whether the claim is a member's disk, or asks for a Blobweave volume.
fn is_own_claim(claim: &DynamicObject) -> bool {
    claim.labels().contains_key(CLUSTER_LABEL)
        || claim.annotations().get(PROVISIONER_ANNOTATION).is_some_and(|driver| driver == DRIVER)
}

fn summarize(object: &DynamicObject) -> Value {
    let metadata = &object.metadata;
    json!({
        "namespace": metadata.namespace,
        "name": metadata.name,
        "labels": metadata.labels,
        "generation": metadata.generation,
        "created": metadata.creation_timestamp,
        "deleted": metadata.deletion_timestamp,
        "node": object.data["spec"]["nodeName"],
        "status": object.data["status"],
    })
}
