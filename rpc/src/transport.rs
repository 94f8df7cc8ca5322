//! The byte stream under HTTP/2: dialling, accepting, mutual TLS, and the rule that plain text stays on loopback.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use blobweave_proto::{Error, ErrorKind, Result};
use futures::future::BoxFuture;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, BufReader};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::runtime;
use crate::tls::{Credentials, Identity, Role};

// By default rustls reads 4 KiB from the socket at a time, and writes 64 KiB.
const READ_BUFFER_BYTES: usize = 128 << 10;
const MAX_WRITE_BUFFER_BYTES: usize = 1 << 20;
/// The first byte of a TLS handshake.
const TLS_HANDSHAKE_BYTE: u8 = 0x16;

/// Each connection has such a buffer.
fn write_buffer_bytes() -> usize {
    crate::memory::share(MAX_WRITE_BUFFER_BYTES, 4096)
}

/// An open connection.
pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

/// Reaches servers some other way than by TCP, such as through a tunnel.
pub trait Dialer: fmt::Debug + Send + Sync {
    fn dial<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Duplex>>>;
}

/// How connections are made and accepted. The default is plain text on loopback, and nothing else.
#[derive(Debug, Clone, Default)]
pub struct Transport {
    /// Use plain text with any address, even if there are credentials.
    pub insecure: bool,
    pub credentials: Option<Credentials>,
    pub dialer: Option<Arc<dyn Dialer>>,
}

impl Transport {
    pub fn insecure() -> Self {
        Self { insecure: true, ..Self::default() }
    }

    pub fn tls(credentials: Credentials) -> Self {
        Self { credentials: Some(credentials), ..Self::default() }
    }

    /// The credentials, or `None` if connections are plain text.
    pub fn tls_credentials(&self) -> Option<&Credentials> {
        self.credentials.as_ref().filter(|_| !self.insecure)
    }

    /// Checks that `address` is `HOST:PORT`, and that plain text would not leave the host without `insecure`.
    pub fn check_address(&self, address: &str) -> Result<()> {
        let is_name =
            |host: &str| !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        let loopback = match (address.parse::<SocketAddr>(), address.rsplit_once(':')) {
            (Ok(socket), _) => socket.ip().is_loopback(),
            (_, Some((host, port))) if is_name(host) && port.parse::<u16>().is_ok() => host == "localhost",
            _ => {
                let message = format!("{address:?} is not an address: write HOST:PORT, like 127.0.0.1:7400");
                return Err(Error::new(ErrorKind::Invalid, message));
            }
        };
        if loopback || self.insecure || self.credentials.is_some() {
            return Ok(());
        }
        let message = format!("{address} is not loopback: pass --credentials for TLS, or --insecure for plain text");
        Err(Error::new(ErrorKind::Invalid, message))
    }

    pub(crate) async fn connect(&self, address: &str) -> io::Result<Box<dyn Duplex>> {
        let stream: Box<dyn Duplex> = match &self.dialer {
            Some(dialer) => dialer.dial(address).await?,
            None => {
                let socket = TcpStream::connect(address).await?;
                socket.set_nodelay(true)?;
                Box::new(socket)
            }
        };
        let Some(own) = self.tls_credentials().map(Credentials::current) else { return Ok(stream) };

        if own.expires < runtime::now() {
            let message = format!("our certificate expired at {}: renew it", own.expires);
            // A mount retries for ever and never returns the error, so the log must show it.
            own.expiry_logged.call_once(|| tracing::warn!("{message}"));
            return Err(io::Error::other(message));
        }

        let realm = &own.identity.realm;
        let name = ServerName::try_from(realm.clone()).map_err(io::Error::other)?;
        let handshake =
            TlsConnector::from(own.client.clone()).connect(name, BufReader::with_capacity(READ_BUFFER_BYTES, stream));
        let mut stream = handshake.await.map_err(|cause| {
            io::Error::other(format!("TLS failed (the server needs credentials of our CA and realm, {realm}): {cause}"))
        })?;
        let (_, session) = stream.get_mut();
        session.set_buffer_limit(Some(write_buffer_bytes()));
        // The DNS name is not enough: a shared CA may have issued the realm's name to someone else.
        match peer_role(session, realm) {
            Some(Role::Member) => Ok(Box::new(stream)),
            _ => Err(io::Error::other(format!("the server's certificate is not that of a member of {realm}"))),
        }
    }

    /// Completes the server's side of a connection, and returns the stream with the caller's role.
    ///
    /// Without TLS, every caller counts as a member. With TLS, the role is `None` for a caller that speaks plain text
    /// or belongs to another realm.
    pub async fn accept(&self, stream: impl Duplex + 'static) -> io::Result<(Box<dyn Duplex>, Option<Role>)> {
        let Some(credentials) = self.tls_credentials() else { return Ok((Box::new(stream), Some(Role::Member))) };
        let mut stream = BufReader::with_capacity(READ_BUFFER_BYTES, stream);
        if stream.fill_buf().await?.first() != Some(&TLS_HANDSHAKE_BYTE) {
            return Ok((Box::new(stream), None));
        }
        let own = credentials.current();
        let mut stream = TlsAcceptor::from(own.server.clone()).accept(stream).await?;
        let (_, session) = stream.get_mut();
        session.set_buffer_limit(Some(write_buffer_bytes()));
        let role = peer_role(session, &own.identity.realm);
        Ok((Box::new(stream), role))
    }
}

/// The role in the peer's certificate, or `None` if the certificate names none in `realm`.
fn peer_role(session: &rustls::CommonState, realm: &str) -> Option<Role> {
    let identity = Identity::from_der(session.peer_certificates()?.first()?)?;
    (identity.realm == realm).then_some(identity.role)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_text_leaves_the_host_only_when_allowed() {
        let default = Transport::default();
        let insecure = Transport::insecure();
        for address in ["127.0.0.1:1", "[::1]:1", "localhost:7400"] {
            assert!(default.check_address(address).is_ok(), "{address}");
        }
        assert!(default.check_address("managers.example:7400").unwrap_err().to_string().contains("--insecure"));
        assert!(insecure.check_address("managers.example:7400").is_ok());
        for address in ["", "localhost", ":1", "a:b", "a:99999", "http://a:1", "a/b:1", "me@a:1"] {
            assert!(insecure.check_address(address).is_err(), "{address}");
        }
    }
}
