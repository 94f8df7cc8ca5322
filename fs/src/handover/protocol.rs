//! The keeper's protocol. Each message is one byte on a Unix socket, and may carry descriptors.
//!
//! The caller sends the protocol's version and its role. The keeper sends the set of mounts that it holds. From then on
//! a worker sends its whole set whenever that changes, and the keeper holds that instead. Each set is acknowledged.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use blobweave_core::format::KEEPER_PROTOCOL;
use tokio::io::Interest;
use tokio::net::UnixStream;

use crate::base::descriptors::{self, Message};

pub(super) const VERSION: u8 = KEEPER_PROTOCOL.version;

/// What a caller wants of the keeper.
pub(super) mod role {
    pub const WORKER: u8 = b'w';
    /// A keeper that takes this one's place.
    pub const SUCCESSOR: u8 = b's';
    pub const DELEGATED_SYSCALL: u8 = b'e';
}

/// Carries the descriptors of one mount.
const MOUNT: u8 = b'm';
const END_OF_SET: u8 = b'.';
const ACKNOWLEDGED: u8 = b'+';

/// The descriptors of one mount. A keeper does not look into them, so it can be older or newer than the worker.
pub(super) type MountDescriptors = Arc<[OwnedFd]>;

/// One end of a connection between a keeper and a caller.
pub(super) struct Peer(pub(super) UnixStream);

/// Refuses another user, because whoever has a mount's descriptors sees and answers all of its requests.
#[allow(unsafe_code)]
pub(super) fn check_same_user(stream: impl AsFd) -> io::Result<()> {
    // Not through rustix, which cannot hold the pid 0 of a peer in another container.
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut length = size_of::<libc::ucred>() as libc::socklen_t;
    let socket = stream.as_fd().as_raw_fd();
    let into = (&raw mut peer).cast();
    // SAFETY: the kernel writes at most `length` bytes.
    if unsafe { libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, into, &raw mut length) } != 0 {
        return Err(io::Error::last_os_error());
    } else if peer.uid != rustix::process::geteuid().as_raw() {
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, "keeper and worker must run as one user"));
    }
    Ok(())
}

impl Peer {
    /// `None` if no keeper is there.
    pub(super) async fn connect(socket: &Path, role: u8) -> io::Result<Option<Self>> {
        let peer = match UnixStream::connect(socket).await {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) => {
                return Ok(None);
            }
            connected => Self::new(connected?)?,
        };
        peer.send(VERSION, &[]).await?;
        peer.send(role, &[]).await?;
        Ok(Some(peer))
    }

    /// Also gives the caller's role.
    pub(super) async fn accept(stream: UnixStream) -> io::Result<(Self, u8)> {
        let peer = Self::new(stream)?;
        let version = peer.receive().await?.byte;
        let role = peer.receive().await?.byte;
        if version != VERSION {
            let message = format!("it speaks format {version}, and this keeper {VERSION}: upgrade the keeper");
            return Err(io::Error::other(message));
        }
        Ok((peer, role))
    }

    fn new(stream: UnixStream) -> io::Result<Self> {
        check_same_user(&stream).map(|()| Self(stream))
    }

    async fn send(&self, byte: u8, attached: &[OwnedFd]) -> io::Result<()> {
        self.0.async_io(Interest::WRITABLE, || descriptors::send(&self.0, byte, attached)).await
    }

    pub(super) async fn receive(&self) -> io::Result<Message> {
        self.0.async_io(Interest::READABLE, || descriptors::receive(&self.0)).await
    }

    /// Returns once the other side holds the mounts.
    pub(super) async fn send_mounts(&self, mounts: Vec<MountDescriptors>) -> io::Result<()> {
        for mount in mounts {
            self.send(MOUNT, &mount).await?;
        }
        self.send(END_OF_SET, &[]).await?;
        if self.receive().await?.byte == ACKNOWLEDGED { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
    }

    /// To be followed by [`Peer::acknowledge`], once the mounts are safe.
    pub(super) async fn receive_mounts(&self) -> io::Result<Vec<MountDescriptors>> {
        let mut mounts = Vec::new();
        loop {
            let message = self.receive().await?;
            match message.byte {
                MOUNT => mounts.push(message.descriptors.into()),
                END_OF_SET => return Ok(mounts),
                _ => return Err(io::ErrorKind::InvalidData.into()),
            }
        }
    }

    pub(super) async fn acknowledge(&self) -> io::Result<()> {
        self.send(ACKNOWLEDGED, &[]).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handover::Keeper;

    async fn receive_bytes(peer: &Peer, count: usize) -> Vec<(u8, usize)> {
        let mut received = Vec::new();
        for _ in 0..count {
            let message = peer.receive().await.unwrap();
            received.push((message.byte, message.descriptors.len()));
        }
        received
    }

    async fn send_bytes(peer: &Peer, bytes: &[u8]) {
        for byte in bytes {
            peer.send(*byte, &[]).await.unwrap();
        }
    }

    #[tokio::test]
    async fn a_keeper_speaks_the_released_bytes_to_a_worker_and_to_its_successor() {
        let dir = tempfile::tempdir().unwrap();
        let socket = dir.path().join("keeper");
        let keeper = Keeper::start(&socket).await.unwrap();

        let worker = Peer(UnixStream::connect(&socket).await.unwrap());
        send_bytes(&worker, b"\x01w").await;
        assert_eq!(receive_bytes(&worker, 1).await, [(b'.', 0)]);
        send_bytes(&worker, b"+").await;
        worker.send(b'm', &[(); 3].map(|()| tempfile::tempfile().unwrap().into())).await.unwrap();
        send_bytes(&worker, b".").await;
        assert_eq!(receive_bytes(&worker, 1).await, [(b'+', 0)]);
        assert_eq!(keeper.mounts(), 1);

        let successor = Peer(UnixStream::connect(&socket).await.unwrap());
        send_bytes(&successor, b"\x01s").await;
        assert_eq!(receive_bytes(&successor, 2).await, [(b'm', 3), (b'.', 0)]);
        send_bytes(&successor, b"+").await;
        keeper.replaced().await;
        assert!(worker.receive().await.is_err());
        assert_eq!(role::DELEGATED_SYSCALL, b'e');
    }
}
