//! What every call passes on its way in.

use std::convert::Infallible;
use std::sync::Weak;
use std::task::{Context, Poll};

use blobweave_proto::{Error, ErrorKind};
use blobweave_rpc as rpc;
use futures::future::OptionFuture;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service, http};
use tonic::service::Routes;
use tonic::{Code, Status};
use tracing::Instrument;

use super::{Caller, metrics};

/// The label of calls that reached no method, whose paths could be anything.
const NO_METHOD: &str = "none";

/// Checks, traces and counts calls, and ends those in progress when the server stops. All of them may be retried, and
/// some would wait for long.
#[derive(Clone)]
pub(super) struct Doorway {
    /// Weak, so that a client which never hangs up does not keep the data directory open.
    pub(super) routes: Weak<Routes>,
    pub(super) stop: CancellationToken,
}

impl Doorway {
    async fn answer(self, request: http::Request<Body>) -> http::Response<Body> {
        let (began, uri) = (Instant::now(), request.uri().clone());
        let method = uri.path().strip_prefix('/').unwrap_or_default();
        if let Err(refusal) = request.extensions().get::<Caller>().unwrap_or(&Caller::default()).check(method) {
            metrics::record_call(NO_METHOD, Code::PermissionDenied, began.elapsed());
            return Status::from(refusal).into_http();
        }
        let span = rpc::server_span(method, request.headers());
        let call = self.routes.upgrade().map(|routes| Routes::clone(&routes).call(request));
        let Some(Ok(answer)) =
            self.stop.run_until_cancelled(OptionFuture::from(call)).instrument(span.clone()).await.flatten()
        else {
            return Status::from(Error::new(ErrorKind::Unavailable, "it is stopping")).into_http();
        };
        // A failure comes in the headers, and success only after the body.
        let code = answer.headers().get("grpc-status").map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()));
        if code != Code::Ok {
            span.record("otel.status_code", "error");
        }
        metrics::record_call(if code == Code::Unimplemented { NO_METHOD } else { method }, code, began.elapsed());
        answer
    }
}

impl Service<http::Request<Body>> for Doorway {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let answer = self.clone().answer(request);
        Box::pin(async move { Ok(answer.await) })
    }
}
