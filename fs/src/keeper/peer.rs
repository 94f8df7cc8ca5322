//! What a keeper and its callers say to each other.
//!
//! The caller names the format and its role. The keeper sends the set of mounts that it holds. From then on a worker
//! sends its whole set whenever that changes, and the keeper holds that instead. Each set is acknowledged.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use tokio::io::Interest;
use tokio::net::UnixStream;

use super::descriptors;

const FORMAT: u8 = 1;
pub(super) const WORKER: u8 = b'w';
pub(super) const SUCCESSOR: u8 = b's';
const MOUNT: u8 = b'm';
const END: u8 = b'.';
const TAKEN: u8 = b'+';

/// The descriptors of one mount. A keeper does not look into them, so it can be older or newer than the worker.
pub(crate) type Held = Arc<[OwnedFd]>;

pub(super) struct Peer(UnixStream);

impl Peer {
    /// `None` if no keeper is there.
    pub(super) async fn call(socket: &Path, role: u8) -> io::Result<Option<Self>> {
        let peer = match UnixStream::connect(socket).await {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) => {
                return Ok(None);
            }
            connected => Self::of_our_user(connected?)?,
        };
        peer.send(FORMAT, &[]).await?;
        peer.send(role, &[]).await?;
        Ok(Some(peer))
    }

    /// Also gives the caller's role.
    pub(super) async fn answer(stream: UnixStream) -> io::Result<(Self, u8)> {
        let peer = Self::of_our_user(stream)?;
        let ((format, _), (role, _)) = (peer.receive().await?, peer.receive().await?);
        if format != FORMAT {
            return Err(io::Error::other(format!(
                "it speaks format {format}, and this keeper {FORMAT}: upgrade the keeper"
            )));
        }
        Ok((peer, role))
    }

    /// Whoever has a mount's descriptors sees and answers all of its requests.
    fn of_our_user(stream: UnixStream) -> io::Result<Self> {
        if stream.peer_cred()?.uid() != rustix::process::geteuid().as_raw() {
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, "keeper and worker must run as one user"));
        }
        Ok(Self(stream))
    }

    async fn send(&self, byte: u8, held: &[OwnedFd]) -> io::Result<()> {
        self.0.async_io(Interest::WRITABLE, || descriptors::send(&self.0, byte, held)).await
    }

    pub(super) async fn receive(&self) -> io::Result<(u8, Vec<OwnedFd>)> {
        self.0.async_io(Interest::READABLE, || descriptors::receive(&self.0)).await
    }

    /// Returns once the other side holds them.
    pub(super) async fn give(&self, mounts: Vec<Held>) -> io::Result<()> {
        for held in mounts {
            self.send(MOUNT, &held).await?;
        }
        self.send(END, &[]).await?;
        if self.receive().await?.0 == TAKEN { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
    }

    /// To be followed by [`Peer::acknowledge`], once they are safe.
    pub(super) async fn take(&self) -> io::Result<Vec<Held>> {
        let mut mounts = Vec::new();
        loop {
            match self.receive().await? {
                (MOUNT, held) => mounts.push(held.into()),
                (END, _) => return Ok(mounts),
                _ => return Err(io::ErrorKind::InvalidData.into()),
            }
        }
    }

    pub(super) async fn acknowledge(&self) -> io::Result<()> {
        self.send(TAKEN, &[]).await
    }
}
