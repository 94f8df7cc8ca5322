//! Tells the kubelet of the node plugin, which saves a registrar container on every host.

use std::path::Path;

use blobweave_crds::DRIVER;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::error::{Error, Result};
use crate::proto::registration::registration_server::{Registration, RegistrationServer};
use crate::proto::registration::{InfoRequest, PluginInfo, RegistrationStatus, RegistrationStatusResponse};
use crate::socket::Socket;

/// Serves until `stop`, or until the kubelet refuses the first registration.
pub(crate) async fn serve(kubelet_dir: &Path, endpoint: &Path, stop: &CancellationToken) -> Result<()> {
    // The kubelet sends the socket's escaped path as the HTTP/2 authority, where escapes may only precede an `@`.
    let socket = Socket::bind(kubelet_dir.join("plugins_registry").join(format!("{DRIVER}@reg.sock")))?;
    let (verdicts, mut verdict) = mpsc::channel(1);
    let service = Service { endpoint: endpoint.to_string_lossy().into(), verdicts };
    let first_verdict = async {
        match stop.run_until_cancelled(verdict.recv()).await.flatten() {
            Some(refused) if !refused.plugin_registered => Err(Error::Unregistered(refused.error)),
            // After that there may be mounts, which must not die because a restarted kubelet had a bad moment.
            // It tries again by itself.
            _ => Ok(()),
        }
    };
    tokio::try_join!(socket.serve(Routes::new(RegistrationServer::new(service)), stop), first_verdict).map(drop)
}

struct Service {
    endpoint: String,
    verdicts: mpsc::Sender<RegistrationStatus>,
}

#[tonic::async_trait]
impl Registration for Service {
    async fn get_info(&self, _: Request<InfoRequest>) -> Result<Response<PluginInfo>, Status> {
        Ok(Response::new(PluginInfo {
            r#type: "CSIPlugin".into(),
            name: DRIVER.into(),
            endpoint: self.endpoint.clone(),
            supported_versions: vec!["1.0.0".into()],
        }))
    }

    async fn notify_registration_status(
        &self,
        request: Request<RegistrationStatus>,
    ) -> Result<Response<RegistrationStatusResponse>, Status> {
        let verdict = request.into_inner();
        tracing::info!(registered = verdict.plugin_registered, error = verdict.error, "the kubelet has answered");
        // Only the first is waited for.
        self.verdicts.try_send(verdict).ok();
        Ok(Response::new(RegistrationStatusResponse {}))
    }
}
