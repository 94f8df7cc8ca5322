//! Credentials that follow their Secret, as the operator renews it.

use std::pin::pin;
use std::time::Duration;

use blobweave_client::{Credentials, Pem};
use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use kube::runtime::{WatchStreamExt, watcher};
use tokio_util::task::AbortOnDropHandle;

use crate::error::{Error, Result, explain};

/// It does not grow, since pods may be waiting for the new credentials.
const RETRY_PAUSE: Duration = Duration::from_secs(5);

pub(crate) struct Followed {
    pub credentials: Credentials,
    _watch: AbortOnDropHandle<()>,
}

impl Followed {
    pub async fn start(kube: kube::Client, namespace: &str, name: &str) -> Result<Self> {
        let (api, shown) = (Api::<Secret>::namespaced(kube, namespace), format!("{namespace}/{name}"));
        let secret = api.get(name).await.map_err(Error::kube(format!("read the Secret {shown}")))?;
        let credentials = pem(&secret)
            .and_then(|pem| Credentials::from_pem(&pem))
            .map_err(|error| Error::Unavailable(format!("cannot use the Secret {shown}: {error:#}")))?;
        let changes = watcher(api, watcher::Config::default().fields(&format!("metadata.name={name}")));
        let followed = credentials.clone();
        // While the Secret is missing or unusable, the last credentials stay.
        let watch = tokio::spawn(async move {
            let mut changes = pin!(changes.applied_objects());
            while let Some(change) = changes.next().await {
                match change.map(|secret| followed.replace(&pem(&secret)?)) {
                    Ok(Ok(())) => tracing::debug!("the credentials are those that the Secret {shown} has now"),
                    Ok(Err(error)) => tracing::warn!("cannot use the Secret {shown}: {error:#}"),
                    Err(error) => {
                        tracing::warn!("cannot watch the Secret {shown}: {}", explain(&error));
                        tokio::time::sleep(RETRY_PAUSE).await;
                    }
                }
            }
        });
        Ok(Self { credentials, _watch: AbortOnDropHandle::new(watch) })
    }
}

fn pem(secret: &Secret) -> blobweave_client::Result<Pem> {
    Pem::from_files(|file| Some(secret.data.as_ref()?.get(file)?.0.clone()))
}
