//! Listening, serving, and stopping.

mod caller;
mod doorway;
mod listener;
mod metrics;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::{self as rpc, runtime};
pub use caller::{Caller, denied, no_grant, read_only};
use doorway::Doorway;
use futures::future::{BoxFuture, OptionFuture};
pub use listener::Listener;
pub use metrics::meter;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tonic::service::{InterceptorLayer, Routes};

/// How long clients get to hang up when a server stops.
const GRACE: Duration = Duration::from_secs(1);

fn with_health_and_reflection(routes: Routes, services: &[&str]) -> Result<Routes> {
    let describe = || {
        let described = tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
        services.iter().chain(&["grpc.health.v1.Health"]).fold(described, |all, name| all.with_service_name(*name))
    };
    let failure = |error| Error::new(ErrorKind::Internal, "cannot describe the gRPC services").caused_by(error);
    Ok(routes
        .add_service(tonic_health::server::health_reporter().1)
        .add_service(describe().build_v1().map_err(failure)?)
        .add_service(describe().build_v1alpha().map_err(failure)?))
}

/// A server's tasks. Dropping it aborts them.
pub struct Running {
    address: SocketAddr,
    stop: CancellationToken,
    tasks: JoinSet<Result<()>>,
    farewell: Mutex<Option<BoxFuture<'static, ()>>>,
}

impl fmt::Debug for Running {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Running").field(&self.address).finish()
    }
}

impl Running {
    /// Serves `routes` until `stop`, with gRPC health, and reflection that lists the `public` services.
    pub(crate) fn serve(
        listener: Listener,
        routes: Routes,
        public: &'static [&'static str],
        stop: CancellationToken,
    ) -> Self {
        let mut running =
            Self { address: listener.address(), stop: stop.clone(), tasks: JoinSet::new(), farewell: Mutex::default() };
        running.spawn(async move {
            let routes = Arc::new(with_health_and_reflection(routes, public)?.prepare());
            let server = rpc::server().layer(InterceptorLayer::new(rpc::check_format));
            let service = Doorway { routes: Arc::downgrade(&routes), stop: stop.clone() };
            let overdue = async {
                stop.cancelled().await;
                tokio::time::sleep(GRACE).await;
            };
            tokio::select! {
                served = server.serve_with_incoming_shutdown(service, listener.connections(), stop.cancelled()) => {
                    served.map_err(|error| Error::new(ErrorKind::Internal, "the gRPC server failed").caused_by(error))
                }
                () = overdue => Ok(()),
            }
        });
        running
    }

    /// Adds a task, which must end once the server is told to stop. Its error stops the server.
    pub(crate) fn spawn(&mut self, task: impl Future<Output = Result<()>> + Send + 'static) {
        let stop = self.stop.clone();
        self.tasks.spawn(async move { task.await.inspect_err(|_| stop.cancel()) });
    }

    /// Adds a task that is simply dropped when the server stops.
    pub(crate) fn spawn_until_stopped(&mut self, task: impl Future<Output = Result<()>> + Send + 'static) {
        let stop = self.stop.clone();
        self.spawn(async move { stop.run_until_cancelled(task).await.unwrap_or(Ok(())) });
    }

    /// Sets what the server does when it is told to stop, while it still serves.
    pub(crate) fn before_stopping(&mut self, farewell: impl Future<Output = ()> + Send + 'static) {
        *self.farewell.get_mut() = Some(Box::pin(farewell));
    }

    /// Makes another server part of this one: they stop together.
    pub(crate) fn adopt(&mut self, other: Self) {
        self.spawn(other.run_until(self.stop.clone().cancelled_owned()));
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Runs until `signal`, or until the server cannot go on.
    pub async fn run_until(mut self, signal: impl Future<Output = ()>) -> Result<()> {
        let stop = self.stop.clone();
        let farewell = OptionFuture::from(self.farewell.get_mut().take());
        let mut signal = std::pin::pin!(async {
            signal.await;
            farewell.await;
        });
        let mut outcome = Ok(());
        loop {
            tokio::select! {
                () = &mut signal, if !stop.is_cancelled() => stop.cancel(),
                ended = self.tasks.join_next() => match ended {
                    Some(ended) => outcome = outcome.and(runtime::joined(ended)).inspect_err(|_| stop.cancel()),
                    None => return outcome,
                },
            }
        }
    }

    pub async fn stop(self) -> Result<()> {
        self.run_until(async {}).await
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}
