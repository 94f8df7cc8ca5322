//! What a keeper and its callers say to each other.
//!
//! The caller names the format and its role. The keeper sends the set of mounts that it holds. From then on a worker
//! sends its whole set whenever that changes, and the keeper holds that instead. Each set is acknowledged.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use tokio::io::Interest;
use tokio::net::UnixStream;

use super::descriptors;

pub(super) const FORMAT: u8 = 1;
pub(super) const WORKER: u8 = b'w';
pub(super) const SUCCESSOR: u8 = b's';
pub(super) const ERRAND: u8 = b'e';
const MOUNT: u8 = b'm';
const END: u8 = b'.';
const TAKEN: u8 = b'+';

/// The descriptors of one mount. A keeper does not look into them, so it can be older or newer than the worker.
pub(crate) type Held = Arc<[OwnedFd]>;

pub(super) struct Peer(pub(super) UnixStream);

/// Whoever has a mount's descriptors sees and answers all of its requests.
#[allow(unsafe_code)]
pub(super) fn check_user(stream: impl AsFd) -> io::Result<()> {
    // Not through rustix, which cannot hold the pid 0 of a peer in another container.
    let (mut peer, mut length) = (libc::ucred { pid: 0, uid: 0, gid: 0 }, size_of::<libc::ucred>() as libc::socklen_t);
    let (socket, into) = (stream.as_fd().as_raw_fd(), (&raw mut peer).cast());
    // SAFETY: it writes at most `length` bytes.
    if unsafe { libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, into, &raw mut length) } != 0 {
        return Err(io::Error::last_os_error());
    } else if peer.uid != rustix::process::geteuid().as_raw() {
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, "keeper and worker must run as one user"));
    }
    Ok(())
}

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

    fn of_our_user(stream: UnixStream) -> io::Result<Self> {
        check_user(&stream).map(|()| Self(stream))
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
