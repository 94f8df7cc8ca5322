//! Listening, serving, and stopping.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use blobweave_client::wire::{self, runtime};
use blobweave_client::{Error, ErrorKind, Result};
use futures::Stream;
use futures::future::OptionFuture;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service, http};
use tonic::service::{InterceptorLayer, Routes};
use tonic::transport::server::{Connected, TcpIncoming};

/// How long clients get to hang up when a server stops.
const GRACE: Duration = Duration::from_secs(1);

/// A bound socket. Binding comes first, so that a port in use is refused before the data directory is touched.
pub struct Listener {
    serve: Box<dyn FnOnce(Doorway) -> BoxFuture<(), tonic::transport::Error> + Send + Sync>,
    address: SocketAddr,
}

impl fmt::Debug for Listener {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Listener").field(&self.address).finish()
    }
}

impl Listener {
    /// Port 0 takes any free one.
    pub async fn bind(address: &str, insecure: bool) -> Result<Self> {
        wire::check_address(address, insecure)?;
        let failure =
            |error| Error::io(format!("cannot listen on {address} (name another address with --listen)"), error);
        let socket = TcpListener::bind(address).await.map_err(failure)?;
        Ok(Self::accepting(socket.local_addr().map_err(failure)?, TcpIncoming::from(socket).with_nodelay(Some(true))))
    }

    /// Takes its connections from `incoming`, which need not be a socket's.
    #[doc(hidden)]
    pub fn accepting<C>(
        address: SocketAddr,
        incoming: impl Stream<Item = io::Result<C>> + Send + Sync + 'static,
    ) -> Self
    where
        C: AsyncRead + AsyncWrite + Connected + Unpin + Send + 'static,
    {
        let serve = |doorway: Doorway| -> BoxFuture<_, _> {
            let stopped = doorway.stop.clone().cancelled_owned();
            let server = wire::server().layer(InterceptorLayer::new(wire::check_format));
            Box::pin(server.serve_with_incoming_shutdown(doorway, incoming, stopped))
        };
        Self { serve: Box::new(serve), address }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

/// Ends the calls in progress when the server stops. All of them may be retried, and some would wait for long.
#[derive(Clone)]
struct Doorway {
    /// Weak, so that a client which never hangs up does not keep the data directory open.
    routes: Weak<Routes>,
    stop: CancellationToken,
}

impl Service<http::Request<Body>> for Doorway {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let call = self.routes.upgrade().map(|routes| Routes::clone(&routes).call(request));
        let stop = self.stop.clone();
        Box::pin(async move {
            let answer = stop.run_until_cancelled(OptionFuture::from(call)).await.flatten();
            answer.unwrap_or_else(|| Ok(Status::from(Error::new(ErrorKind::Unavailable, "it is stopping")).into_http()))
        })
    }
}

/// A server's tasks. Dropping it aborts them.
#[derive(Debug)]
pub struct Running {
    address: SocketAddr,
    stop: CancellationToken,
    tasks: JoinSet<Result<()>>,
}

impl Running {
    /// Serves `routes` and the gRPC health service until `stop`.
    pub(crate) fn serve(listener: Listener, routes: Routes, stop: CancellationToken) -> Self {
        let mut running = Self { address: listener.address, stop: stop.clone(), tasks: JoinSet::new() };
        running.spawn(async move {
            let routes = routes.add_service(tonic_health::server::health_reporter().1);
            let routes = Arc::new(routes.prepare());
            let service = Doorway { routes: Arc::downgrade(&routes), stop: stop.clone() };
            let overdue = async {
                stop.cancelled().await;
                tokio::time::sleep(GRACE).await;
            };
            tokio::select! {
                served = (listener.serve)(service) => {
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
        let mut signal = std::pin::pin!(signal);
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
