//! The gRPC server that all roles share, and [`Running`], which owns a server's tasks until they stop.
//!
//! A connection comes in through the [`Listener`], and each of its calls passes the [`auth_layer`] to reach a service.

mod auth_layer;
mod caller;
mod grant_memory;
mod listener;
mod memory_limit;
mod message;
mod metrics;
pub mod multiplexer;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::{self as rpc, runtime};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tonic::service::{InterceptorLayer, Routes};

use self::auth_layer::AuthLayer;
pub use self::caller::{Caller, denied, no_grant, read_only};
pub use self::listener::Listener;
use self::memory_limit::PutAdmission;
pub use self::memory_limit::{ReplyValues, SMALLEST_WINDOW_BYTES};
pub use self::metrics::meter;

/// How long clients get to disconnect when a server stops.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(1);

fn with_health_and_reflection(routes: Routes, services: &[&str]) -> Result<Routes> {
    let reflection = || {
        let mut builder = tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
        for name in services.iter().chain(&["grpc.health.v1.Health"]) {
            builder = builder.with_service_name(*name);
        }
        builder
    };
    let failure = |error| Error::new(ErrorKind::Internal, "cannot describe the gRPC services").caused_by(error);
    let (_reporter, health) = tonic_health::server::health_reporter();
    Ok(routes
        .add_service(health)
        .add_service(reflection().build_v1().map_err(failure)?)
        .add_service(reflection().build_v1alpha().map_err(failure)?))
}

/// The tasks of a running server. Dropping this aborts them.
pub struct Running {
    address: SocketAddr,
    stop: CancellationToken,
    tasks: JoinSet<Result<()>>,
    /// See [`Self::before_stopping`]. The mutex is never locked: it only makes this struct `Sync`.
    shutdown_hook: Mutex<Option<BoxFuture<'static, ()>>>,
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
        let mut running = Self {
            address: listener.address(),
            stop: stop.clone(),
            tasks: JoinSet::new(),
            shutdown_hook: Mutex::default(),
        };
        running.spawn(async move {
            let routes = Arc::new(with_health_and_reflection(routes, public)?.prepare());
            let takes_puts = public.contains(&proto::value_store_server::SERVICE_NAME);
            let put_admission = PutAdmission::for_process().filter(|_| takes_puts).map(Arc::new);
            let mut server = rpc::server();
            if let Some(admission) = &put_admission {
                server = server.initial_stream_window_size(admission.window_bytes as u32);
            }
            let server = server.layer(InterceptorLayer::new(rpc::check_format));
            let service = AuthLayer {
                routes: Arc::downgrade(&routes),
                stop: stop.clone(),
                grant_memory: Arc::default(),
                put_admission,
            };
            let grace_expired = async {
                stop.cancelled().await;
                tokio::time::sleep(SHUTDOWN_GRACE).await;
            };
            tokio::select! {
                served = server.serve_with_incoming_shutdown(service, listener.connections(), stop.cancelled()) => {
                    served.map_err(|error| Error::new(ErrorKind::Internal, "the gRPC server failed").caused_by(error))
                }
                () = grace_expired => Ok(()),
            }
        });
        running
    }

    /// Adds a task that must end by itself once the server is told to stop. An error from the task stops the server.
    pub(crate) fn spawn(&mut self, task: impl Future<Output = Result<()>> + Send + 'static) {
        let stop = self.stop.clone();
        self.tasks.spawn(async move { task.await.inspect_err(|_| stop.cancel()) });
    }

    /// Adds a task that is simply dropped when the server stops.
    pub(crate) fn spawn_until_stopped(&mut self, task: impl Future<Output = Result<()>> + Send + 'static) {
        let stop = self.stop.clone();
        self.spawn(async move { stop.run_until_cancelled(task).await.unwrap_or(Ok(())) });
    }

    /// Sets a hook that runs after the signal to stop, while the server still serves.
    pub(crate) fn before_stopping(&mut self, shutdown_hook: impl Future<Output = ()> + Send + 'static) {
        *self.shutdown_hook.get_mut() = Some(Box::pin(shutdown_hook));
    }

    /// Makes another server part of this one: they stop together.
    pub(crate) fn adopt(&mut self, other: Self) {
        self.spawn(other.run_until(self.stop.clone().cancelled_owned()));
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Runs until `signal` or until a task fails, and then waits for all tasks to end. Returns the first error.
    pub async fn run_until(mut self, signal: impl Future<Output = ()>) -> Result<()> {
        let stop = self.stop.clone();
        let shutdown_hook = self.shutdown_hook.get_mut().take();
        let mut signal = std::pin::pin!(async {
            signal.await;
            if let Some(hook) = shutdown_hook {
                hook.await;
            }
        });

        let mut outcome = Ok(());
        loop {
            tokio::select! {
                () = &mut signal, if !stop.is_cancelled() => stop.cancel(),
                ended = self.tasks.join_next() => match ended {
                    Some(ended) => outcome = outcome.and(runtime::flatten_join(ended)).inspect_err(|_| stop.cancel()),
                    None => return outcome,
                },
            }
        }
    }

    /// Stops the server, and waits for its tasks to end.
    pub async fn stop(self) -> Result<()> {
        self.run_until(async {}).await
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}
