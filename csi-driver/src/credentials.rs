//! A connection's TLS credentials, which are reloaded whenever the operator renews their Secret.

use std::pin::pin;
use std::time::Duration;

use blobweave_client::{Credentials, Pem};
use futures::StreamExt;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use kube::runtime::{WatchStreamExt, watcher};
use tokio_util::task::AbortOnDropHandle;

use crate::error::{Error, Result, with_causes};

/// The pause after a failed watch. It is long enough to spare the API server, which every plugin watches. It does not
/// grow, because pods may be waiting for renewed credentials.
const WATCH_RETRY_PAUSE: Duration = Duration::from_secs(5);

/// Credentials that track a Secret until this is dropped.
pub(crate) struct WatchedCredentials {
    pub credentials: Credentials,
    _watch: AbortOnDropHandle<()>,
}

impl WatchedCredentials {
    pub async fn start(kube: kube::Client, namespace: &str, name: &str) -> Result<Self> {
        let api = Api::<Secret>::namespaced(kube, namespace);
        let full_name = format!("{namespace}/{name}");
        let secret = api.get(name).await.map_err(Error::kube(format!("read the Secret {full_name}")))?;
        let credentials = read_pem(&secret)
            .and_then(|pem| Credentials::from_pem(&pem))
            .map_err(|error| Error::Unavailable(format!("cannot use the Secret {full_name}: {error:#}")))?;

        let selector = watcher::Config::default().fields(&format!("metadata.name={name}"));
        let watch = tokio::spawn(reload_on_change(api, selector, credentials.clone(), full_name));
        Ok(Self { credentials, _watch: AbortOnDropHandle::new(watch) })
    }
}

/// While the Secret is missing or unusable, `credentials` keep their last value.
async fn reload_on_change(api: Api<Secret>, selector: watcher::Config, credentials: Credentials, full_name: String) {
    let mut changes = pin!(watcher(api, selector).applied_objects());
    while let Some(change) = changes.next().await {
        match change {
            Ok(secret) => match read_pem(&secret).and_then(|pem| credentials.replace(&pem)) {
                Ok(()) => tracing::debug!("the credentials are those that the Secret {full_name} has now"),
                Err(error) => tracing::warn!("cannot use the Secret {full_name}: {error:#}"),
            },
            Err(error) => {
                tracing::warn!("cannot watch the Secret {full_name}: {}", with_causes(&error));
                tokio::time::sleep(WATCH_RETRY_PAUSE).await;
            }
        }
    }
}

fn read_pem(secret: &Secret) -> blobweave_client::Result<Pem> {
    Pem::from_files(|file| {
        let ByteString(bytes) = secret.data.as_ref()?.get(file)?;
        Some(bytes.clone())
    })
}
