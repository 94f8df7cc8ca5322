//! The layer that every incoming call passes before it reaches a service. It authorizes, traces and counts the call.

use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use blobweave_proto::{Error, ErrorKind};
use blobweave_rpc as rpc;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service, http};
use tonic::service::Routes;
use tonic::{Code, Status};
use tracing::Instrument;

use super::Caller;
use super::grant_memory::GrantMemory;
use super::memory_limit::{PutAdmission, count_until_sent};
use super::message::PUT;
use super::metrics::{self, NO_METHOD};

/// All methods of this package that a grant may call are unary.
const OWN_PACKAGE: &str = "blobweave.v1.";

/// The layer also cancels the calls in progress when the server stops. Every call may be retried, and a long poll would
/// otherwise delay the stop.
#[derive(Clone)]
pub(super) struct AuthLayer {
    /// The reference is weak, so that a client which never disconnects does not keep the data directory open.
    pub(super) routes: Weak<Routes>,
    pub(super) stop: CancellationToken,
    pub(super) grant_memory: Arc<GrantMemory>,
    /// Only a store with a memory limit has this.
    pub(super) put_admission: Option<Arc<PutAdmission>>,
}

impl AuthLayer {
    async fn handle(self, request: http::Request<Body>) -> http::Response<Body> {
        let started = Instant::now();
        let uri = request.uri().clone();
        let method = uri.path().strip_prefix('/').unwrap_or_default();
        let unknown = Caller::default();
        let caller = request.extensions().get().unwrap_or(&unknown);
        let _in_progress = match caller.authorize(method).and_then(|()| caller.begin_call(method)) {
            Ok(call) => call,
            Err(refusal) => {
                let refusal = Status::from(refusal);
                metrics::record_call(NO_METHOD, refusal.code(), started.elapsed());
                return refusal.into_http();
            }
        };

        let span = rpc::server_span(method, request.headers());
        let grant = caller.clone().grant().filter(|_| method.starts_with(OWN_PACKAGE));
        let call = async {
            self.route_within_limits(grant.as_deref(), method, request).await.unwrap_or_else(Status::into_http)
        };
        let Some(response) = self.stop.run_until_cancelled(call).instrument(span.clone()).await else {
            return stopping();
        };

        // gRPC puts the status of a failure in the headers. The status of a success comes only after the body.
        let code = response.headers().get("grpc-status").map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()));
        if code != Code::Ok {
            span.record("otel.status_code", "error");
        }
        let label = if code == Code::Unimplemented { NO_METHOD } else { method };
        metrics::record_call(label, code, started.elapsed());
        response
    }

    async fn route_within_limits(
        &self,
        grant: Option<&str>,
        method: &str,
        mut request: http::Request<Body>,
    ) -> Result<http::Response<Body>, Status> {
        let mut _put_memory = None;
        if let Some(admission) = self.put_admission.clone().filter(|_| method == PUT) {
            let (body, permits) = admission.admit(grant, std::mem::take(request.body_mut())).await?;
            *request.body_mut() = body;
            _put_memory = Some(permits);
        }
        match grant {
            Some(grant) => self.grant_memory.serve(grant, method, request, |request| self.route(request)).await,
            None => Ok(count_until_sent(self.route(request).await)),
        }
    }

    async fn route(&self, request: http::Request<Body>) -> http::Response<Body> {
        let Some(call) = self.routes.upgrade().map(|routes| Routes::clone(&routes).call(request)) else {
            return stopping();
        };
        let Ok(response) = call.await;
        response
    }
}

fn stopping() -> http::Response<Body> {
    Status::from(Error::new(ErrorKind::Unavailable, "it is stopping")).into_http()
}

impl Service<http::Request<Body>> for AuthLayer {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let response = self.clone().handle(request);
        Box::pin(async move { Ok(response.await) })
    }
}
