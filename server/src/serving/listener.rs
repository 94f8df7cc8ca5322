//! Accepting connections, and finding out who makes them.

use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::tls::Identity;
use blobweave_rpc::tls::Role;
use blobweave_rpc::{Duplex, Transport};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpListener;
use tonic::transport::server::{Connected, TcpIncoming};

use super::Caller;

const HANDSHAKES_AT_ONCE: usize = 1024;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

type Arrival = io::Result<(Box<dyn Duplex>, Option<SocketAddr>)>;

/// A bound socket. Binding comes first, so that a port in use is refused before the data directory is touched.
pub struct Listener {
    incoming: Pin<Box<dyn Stream<Item = Arrival> + Send + Sync>>,
    address: SocketAddr,
    transport: Transport,
}

impl fmt::Debug for Listener {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Listener").field(&self.address).finish()
    }
}

impl Listener {
    /// Port 0 takes any free one. The server that gets the listener also calls others by `transport`.
    pub async fn bind(address: &str, transport: &Transport) -> Result<Self> {
        transport.check_address(address)?;
        let identity = transport.secured_by().map(Identity::of_credentials);
        if let Some(identity) = identity.filter(|identity| identity.role != Role::Member) {
            let message = format!("the credentials are those of {identity}: a server needs a member's");
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let failure =
            |error| Error::io(format!("cannot listen on {address} (name another address with --listen)"), error);
        let socket = TcpListener::bind(address).await.map_err(failure)?;
        let address = socket.local_addr().map_err(failure)?;
        let incoming = TcpIncoming::from(socket).with_nodelay(Some(true)).map_ok(|stream| {
            let caller = stream.peer_addr().ok();
            (Box::new(stream) as Box<dyn Duplex>, caller)
        });
        Ok(Self { incoming: Box::pin(incoming), address, transport: transport.clone() })
    }

    /// Takes plain-text connections from `incoming`, which need not be a socket's.
    #[doc(hidden)]
    pub fn accepting<C: Duplex + 'static>(
        address: SocketAddr,
        incoming: impl Stream<Item = io::Result<C>> + Send + Sync + 'static,
    ) -> Self {
        let incoming = incoming.map_ok(|stream| (Box::new(stream) as Box<dyn Duplex>, None));
        Self { incoming: Box::pin(incoming), address, transport: Transport::insecure() }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) fn transport(&self) -> &Transport {
        &self.transport
    }

    /// Those whose handshakes succeed.
    pub(super) fn connections(self) -> BoxStream<'static, io::Result<Connection>> {
        let greet = move |(stream, address): (Box<dyn Duplex>, Option<SocketAddr>)| {
            let transport = self.transport.clone();
            async move {
                let greeted = tokio::time::timeout(HANDSHAKE_TIMEOUT, transport.accept(stream)).await;
                match greeted.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                    Ok((stream, role)) => Ok(Some(Connection { stream, caller: Caller { address, role } })),
                    Err(error) => {
                        tracing::debug!("the handshake with {address:?} failed: {error}");
                        super::metrics::count_failed_handshake();
                        Ok(None)
                    }
                }
            }
        };
        let greeted = self.incoming.map_ok(greet).try_buffer_unordered(HANDSHAKES_AT_ONCE);
        greeted.try_filter_map(|connection| std::future::ready(Ok(connection))).boxed()
    }
}

pub(super) struct Connection {
    stream: Box<dyn Duplex>,
    caller: Caller,
}

impl Connected for Connection {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.caller.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(mut self: Pin<&mut Self>, task: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(task, into)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, task: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(task, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(task, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(task)
    }
}
