//! The keeper: it holds the descriptors of a worker's mounts, and passes them to the next worker or the next keeper.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, fs, io};

use blobweave_client::{Error, Result};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::protocol::{MountDescriptors, Peer, role};
use super::{allow_many_descriptors, delegated_syscall};

const MAX_CONNECTIONS: usize = 16;
/// The pause after `accept` has failed, as it does when descriptors run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Holds the mounts of one [`Worker`](crate::Worker) at a time, until it is dropped. It needs no cluster.
pub struct Keeper {
    state: Arc<State>,
    _listener: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct State {
    mounts: Mutex<Vec<MountDescriptors>>,
    /// Held for as long as a worker is connected, so that two never serve one mount.
    worker_slot: tokio::sync::Mutex<()>,
    /// Hangs up on the workers that have connected so far.
    disconnect_workers: watch::Sender<()>,
    /// Cancelled once a successor has the mounts.
    replaced: CancellationToken,
}

impl fmt::Debug for Keeper {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Keeper").field("mounts", &self.mounts()).finish()
    }
}

impl Keeper {
    /// Listens on a Unix socket. If a keeper is there already, this one takes over its mounts and its worker.
    pub fn start(socket: &Path) -> BoxFuture<'_, Result<Self>> {
        Box::pin(async move {
            let failure = |error| Error::io(format!("cannot keep mounts at the socket {}", socket.display()), error);
            allow_many_descriptors();
            let state = Arc::<State>::default();
            let former = Peer::connect(socket, role::SUCCESSOR).await.map_err(failure)?;
            if let Some(former) = &former {
                let mounts = former.receive_mounts().await.map_err(failure)?;
                *state.mounts.lock() = mounts;
            }

            // The former keeper lets go at the acknowledgement, so this one must listen by then.
            let listener = AbortOnDropHandle::new(tokio::spawn(state.clone().listen(bind(socket).map_err(failure)?)));
            if let Some(former) = former
                && let Err(error) = former.acknowledge().await
            {
                tracing::debug!("the former keeper has gone already: {error}");
            }
            Ok(Self { state, _listener: listener })
        })
    }

    /// How many mounts the keeper holds.
    pub fn mounts(&self) -> usize {
        self.state.mounts.lock().len()
    }

    /// Waits until another keeper has taken over. This one then holds nothing.
    pub async fn replaced(&self) {
        self.state.replaced.cancelled().await;
    }
}

/// Puts the socket in place by a rename, so that a worker never finds the path empty while mounts are held.
fn bind(socket: &Path) -> io::Result<UnixListener> {
    let fresh = socket.with_added_extension("new");
    drop(fs::remove_file(&fresh));
    let listener = UnixListener::bind(&fresh)?;
    fs::set_permissions(&fresh, fs::Permissions::from_mode(0o600))?;
    fs::rename(fresh, socket).map(|()| listener)
}

impl State {
    async fn listen(self: Arc<Self>, listener: UnixListener) {
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                () = self.replaced.cancelled() => return,
                Some(_) = connections.join_next() => {}
                accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                    Ok((stream, _)) => drop(connections.spawn(self.clone().serve_connection(stream))),
                    Err(error) => {
                        tracing::warn!("the keeper cannot take a call: {error}");
                        tokio::time::sleep(ACCEPT_PAUSE).await;
                    }
                },
            }
        }
    }

    async fn serve_connection(self: Arc<Self>, stream: UnixStream) {
        let mut disconnect = self.disconnect_workers.subscribe();
        let served = match Peer::accept(stream).await {
            Ok((peer, role::SUCCESSOR)) => self.hand_over(&peer).await,
            // The syscall is not waited for, since it may wait for a worker that has yet to connect.
            Ok((Peer(stream), role::DELEGATED_SYSCALL)) => {
                stream.into_std().map(|stream| drop(tokio::task::spawn_blocking(|| delegated_syscall::serve(stream))))
            }
            Ok((peer, _)) => tokio::select! {
                served = self.serve_worker(&peer) => served,
                _ = disconnect.changed() => Ok(()),
            },
            Err(error) => return tracing::warn!("the keeper refuses a caller: {error}"),
        };
        if let Err(error) = served {
            tracing::debug!("a caller of the keeper has gone: {error}");
        }
    }

    async fn serve_worker(&self, peer: &Peer) -> io::Result<()> {
        let _slot = self.worker_slot.lock().await;
        // An empty set from a keeper that has been replaced would make the worker drop the mounts.
        if self.replaced.is_cancelled() {
            return Ok(());
        }
        let mounts = self.mounts.lock().clone();
        peer.send_mounts(mounts).await?;
        loop {
            let mounts = peer.receive_mounts().await?;
            *self.mounts.lock() = mounts;
            peer.acknowledge().await?;
        }
    }

    /// Gives the mounts to a successor. The worker is disconnected, connects again, and reaches the successor.
    async fn hand_over(&self, peer: &Peer) -> io::Result<()> {
        self.disconnect_workers.send_replace(());
        let _slot = self.worker_slot.lock().await;
        let mounts = self.mounts.lock().clone();
        peer.send_mounts(mounts).await?;
        self.replaced.cancel();
        self.mounts.lock().clear();
        Ok(())
    }
}
