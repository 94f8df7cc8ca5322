//! Reaching a cluster's pods from outside Kubernetes.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use blobweave_client::internal::ConfigExt;
use blobweave_client::{Config, Credentials, Pem};
use blobweave_crds::BlobCluster;
use blobweave_rpc::{Dialer, Duplex, Transport};
use futures::future::BoxFuture;
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::api::ListParams;
use kube::{Api, ResourceExt};

use super::claims::ClusterName;

/// A port-forward takes several round trips to the API server.
const FIRST_CONTACT: Duration = Duration::from_secs(20);

/// Opens a port-forward for each connection. TLS still runs from end to end.
#[derive(Debug)]
struct Tunnel {
    pods: Api<Pod>,
    cluster: String,
}

impl Tunnel {
    /// `address` names a pod by its IP address, or by a DNS name that begins with the pod's.
    async fn forward(&self, address: &str) -> Result<Box<dyn Duplex>> {
        let (host, port) = address.rsplit_once(':').context("the address has no port")?;
        let (host, port) = (host.trim_matches(['[', ']']), port.parse()?);
        let ours = ListParams::default().labels(&format!("blobweave.io/cluster={}", self.cluster));
        let is_named = |pod: &Pod| {
            host.split('.').next() == pod.metadata.name.as_deref()
                || pod.status.as_ref().is_some_and(|status| status.pod_ip.as_deref() == Some(host))
        };
        let pod =
            self.pods.list(&ours).await?.into_iter().find(is_named).with_context(|| format!("no pod is at {host}"))?;
        let mut forwarder = self.pods.portforward(&pod.name_any(), &[port]).await?;
        Ok(Box::new(forwarder.take_stream(port).context("the port-forward has no stream")?))
    }
}

impl Dialer for Tunnel {
    fn dial<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Duplex>>> {
        let failure = |error| io::Error::other(format!("cannot forward a port to its pod: {error:#}"));
        Box::pin(async move { self.forward(address).await.map_err(failure) })
    }
}

pub async fn open(kube: &kube::Client, (namespace, name): &ClusterName) -> Result<Config> {
    let cluster = Api::<BlobCluster>::namespaced(kube.clone(), namespace).get(name).await;
    let status = cluster.with_context(|| format!("cannot read BlobCluster {namespace}/{name}"))?.status;
    let status = status.unwrap_or_default();
    ensure!(
        !status.endpoints.is_empty(),
        "BlobCluster {namespace}/{name} has no status yet: check that the operator runs"
    );
    let transport = match &status.admin_secret {
        None => Transport::insecure(),
        Some(secret) => {
            let data = Api::<Secret>::namespaced(kube.clone(), namespace).get(secret).await;
            let data =
                data.with_context(|| format!("cannot read the cluster's credentials, Secret {namespace}/{secret}"));
            let data = data?.data.unwrap_or_default();
            Transport::tls(Credentials::from_pem(&Pem::from_files(|key| Some(data.get(key)?.0.clone()))?)?)
        }
    };
    let tunnel = Tunnel { pods: Api::namespaced(kube.clone(), namespace), cluster: name.clone() };
    let transport = Transport { dialer: Some(Arc::new(tunnel)), ..transport };
    Ok(Config::new(status.endpoints).transport(transport).connect_timeout(FIRST_CONTACT))
}
