//! gRPC channels and servers: their HTTP/2 settings, and the headers that every call carries and every server checks.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use blobweave_core::format;
use blobweave_core::id::ClusterId;
use blobweave_proto::{Error, ErrorKind, Result};
use hyper_util::rt::TokioIo;
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Endpoint, Server};
use tonic::{Request, Status};

use crate::runtime::SIMULATOR;
use crate::{Transport, trace};

const FORMAT_HEADER: &str = "blobweave-format";
const CLUSTER_HEADER: &str = "blobweave-cluster-bin";

// With HTTP/2's default windows and frames, pages move at less than half of what TCP can carry.
const STREAM_WINDOW_BYTES: u32 = 16 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 64 << 20;
const FRAME_BYTES: u32 = 2 << 20;
const STREAMS_PER_CONNECTION: u32 = 1024;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
// Pings only clean up dead connections. Callers notice an unresponsive server sooner, by their own timeouts.
const PING_INTERVAL: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(20);

/// A connection that is made on first use, and again after a failure.
pub type Channel = InterceptedService<tonic::transport::Channel, Headers>;

/// Adds the format version, the cluster's id and the trace context to each call.
#[derive(Debug, Clone)]
pub struct Headers {
    cluster: Arc<OnceLock<ClusterId>>,
}

impl Interceptor for Headers {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        request.metadata_mut().insert(FORMAT_HEADER, u16::from(format::RPC_HEADER.version).into());
        if let Some(cluster) = self.cluster.get() {
            request.metadata_mut().insert_bin(CLUSTER_HEADER, MetadataValue::from_bytes(&cluster.0));
        }
        trace::inject(request.metadata_mut());
        Ok(request)
    }
}

/// A channel to `address`. Once `cluster` is set, every call carries that id, and servers of other clusters refuse it.
pub fn channel(address: &str, transport: &Transport, cluster: Arc<OnceLock<ClusterId>>) -> Result<Channel> {
    transport.check_address(address)?;
    let endpoint = Endpoint::from_shared(format!("http://{address}"))
        .map_err(|error| Error::new(ErrorKind::Invalid, format!("{address:?} is not an address")).caused_by(error))?
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT);
    let channel = match SIMULATOR.get() {
        Some(simulator) => simulator.channel(endpoint),
        None => {
            let transport = transport.clone();
            let address: Arc<str> = address.into();
            endpoint.connect_with_connector_lazy(tower::service_fn(move |_| {
                let transport = transport.clone();
                let address = address.clone();
                async move { transport.connect(&address).await.map(TokioIo::new) }
            }))
        }
    };
    Ok(InterceptedService::new(channel, Headers { cluster }))
}

/// A server with the same settings as a [`channel`].
pub fn server() -> Server {
    Server::builder()
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        // Clients cancel calls in bulk when they hedge or give up. The default limit would take that for an attack.
        .http2_max_pending_accept_reset_streams(Some(STREAMS_PER_CONNECTION as usize))
        .http2_keepalive_interval(Some(PING_INTERVAL))
        .http2_keepalive_timeout(Some(PING_TIMEOUT))
}

/// Refuses a call of a newer format. A call without the header, such as a health check, counts as format 1.
pub fn check_format(request: Request<()>) -> Result<Request<()>, Status> {
    if let Some(header) = request.metadata().get(FORMAT_HEADER) {
        let unreadable = || Error::new(ErrorKind::Invalid, format!("the {FORMAT_HEADER} header must be a number"));
        let format = header.to_str().ok().and_then(|text| text.parse().ok()).ok_or_else(unreadable)?;
        format::RPC_HEADER.check(format).map_err(Error::from)?;
    }
    Ok(request)
}

/// Refuses a call that names a cluster other than `own`.
pub fn check_cluster(headers: &MetadataMap, own: ClusterId) -> Result<()> {
    match headers.get_bin(CLUSTER_HEADER).map(MetadataValue::to_bytes) {
        Some(named) if !named.as_ref().is_ok_and(|named| named[..] == own.0) => Err(Error::new(
            ErrorKind::WrongPeer,
            format!("the server belongs to cluster {own}, and the caller to another: check the addresses"),
        )),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_of_a_newer_format_is_refused_by_name() {
        let mut request = Request::new(());
        request.metadata_mut().insert(FORMAT_HEADER, 2.into());
        let error = Error::from(check_format(request).unwrap_err());
        assert_eq!(error.kind(), ErrorKind::NewerFormat);
        assert!(error.to_string().contains("format 2"));
    }
}
