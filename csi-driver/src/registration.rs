//! Registers the node plugin with the kubelet, so that no host needs a registrar container.

use std::path::Path;

use blobweave_crds::DRIVER;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::error::{Error, Result};
use crate::proto::registration::registration_server::{Registration, RegistrationServer};
use crate::proto::registration::{InfoRequest, PluginInfo, RegistrationStatus, RegistrationStatusResponse};
use crate::socket::GrpcSocket;

/// Tells the kubelet that the node plugin listens on `endpoint`. Runs until `stop`, or until the kubelet refuses the
/// first registration.
pub(crate) async fn serve(kubelet_dir: &Path, endpoint: &Path, stop: &CancellationToken) -> Result<()> {
    // The name needs its `@`. The kubelet sends the socket's escaped path as the HTTP/2 authority, in which escapes are
    // valid only before an `@`.
    let socket = GrpcSocket::bind(kubelet_dir.join("plugins_registry").join(format!("{DRIVER}@reg.sock")))?;
    let (status_sender, mut statuses) = mpsc::channel(1);
    let service = RegistrationService { endpoint: endpoint.to_string_lossy().into(), status_sender };

    // Only the first status can be fatal. Later there may be mounts, which must survive a passing failure of a
    // restarted kubelet. The kubelet retries by itself.
    let check_first_status = async {
        match stop.run_until_cancelled(statuses.recv()).await.flatten() {
            Some(status) if !status.plugin_registered => Err(Error::RegistrationRefused(status.error)),
            _ => Ok(()),
        }
    };
    tokio::try_join!(socket.serve(Routes::new(RegistrationServer::new(service)), stop), check_first_status)?;
    Ok(())
}

struct RegistrationService {
    endpoint: String,
    status_sender: mpsc::Sender<RegistrationStatus>,
}

#[tonic::async_trait]
impl Registration for RegistrationService {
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
        let status = request.into_inner();
        tracing::info!(registered = status.plugin_registered, error = status.error, "the kubelet has answered");
        // `serve` reads only the first status, so a full channel is no error.
        self.status_sender.try_send(status).ok();
        Ok(Response::new(RegistrationStatusResponse {}))
    }
}
