//! The keeper holds a copy of each mount's descriptors, so that the mount outlives its worker. The worker holds them
//! too, so that it outlives the keeper.

pub(crate) mod descriptors;
mod errand;
mod link;
mod parent;
mod peer;

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, fs, io};

use blobweave_client::{Error, Result};
use parking_lot::Mutex;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

pub(crate) use self::errand::{Errand, Errands};
pub use self::link::Kept;
pub(crate) use self::link::Link;
pub use self::parent::stop_with_keeper;
use self::peer::{ERRAND, Held, Peer, SUCCESSOR};

const MOST_CALLERS: usize = 16;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Holds the mounts of one [`Worker`](crate::Worker) at a time, until it is dropped. It needs no cluster.
pub struct Keeper {
    shelf: Arc<Shelf>,
    _listener: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Shelf {
    mounts: Mutex<Vec<Held>>,
    /// Held for as long as a worker is connected, so that two never serve one mount.
    turn: tokio::sync::Mutex<()>,
    /// Hangs up on the workers that have called so far.
    dismissals: watch::Sender<()>,
    replaced: CancellationToken,
}

impl fmt::Debug for Keeper {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Keeper").field("mounts", &self.mounts()).finish()
    }
}

impl Keeper {
    /// Listens on a Unix socket. If a keeper is there already, this one takes over its mounts and its worker.
    pub async fn start(socket: &Path) -> Result<Self> {
        let failure = |error| Error::io(format!("cannot keep mounts at the socket {}", socket.display()), error);
        crate::worker::allow_many_descriptors();
        let (shelf, former) = (Arc::<Shelf>::default(), Peer::call(socket, SUCCESSOR).await.map_err(failure)?);
        if let Some(former) = &former {
            let mounts = former.take().await.map_err(failure)?;
            *shelf.mounts.lock() = mounts;
        }
        let listener = AbortOnDropHandle::new(tokio::spawn(shelf.clone().listen(bind(socket).map_err(failure)?)));
        if let Some(former) = former
            && let Err(error) = former.acknowledge().await
        {
            tracing::debug!("the former keeper has gone already: {error}");
        }
        Ok(Self { shelf, _listener: listener })
    }

    /// How many it holds.
    pub fn mounts(&self) -> usize {
        self.shelf.mounts.lock().len()
    }

    /// Waits until another keeper has taken over. This one then holds nothing.
    pub async fn replaced(&self) {
        self.shelf.replaced.cancelled().await;
    }
}

/// By a rename, so that a caller never finds the path empty while mounts are held.
fn bind(socket: &Path) -> io::Result<UnixListener> {
    let fresh = socket.with_added_extension("new");
    drop(fs::remove_file(&fresh));
    let listener = UnixListener::bind(&fresh)?;
    fs::set_permissions(&fresh, fs::Permissions::from_mode(0o600))?;
    fs::rename(fresh, socket).map(|()| listener)
}

impl Shelf {
    async fn listen(self: Arc<Self>, listener: UnixListener) {
        let mut callers = JoinSet::new();
        loop {
            tokio::select! {
                () = self.replaced.cancelled() => return,
                Some(_) = callers.join_next() => {}
                accepted = listener.accept(), if callers.len() < MOST_CALLERS => match accepted {
                    Ok((stream, _)) => drop(callers.spawn(self.clone().answer(stream))),
                    Err(error) => {
                        tracing::warn!("the keeper cannot take a call: {error}");
                        tokio::time::sleep(ACCEPT_PAUSE).await;
                    }
                },
            }
        }
    }

    async fn answer(self: Arc<Self>, stream: UnixStream) {
        let mut dismissals = self.dismissals.subscribe();
        let served = match Peer::answer(stream).await {
            Ok((peer, SUCCESSOR)) => self.hand_over(&peer).await,
            // Not waited for, since it may wait for a worker that has yet to call.
            Ok((Peer(stream), ERRAND)) => {
                stream.into_std().map(|stream| drop(tokio::task::spawn_blocking(|| errand::serve(stream))))
            }
            Ok((peer, _)) => tokio::select! {
                served = self.serve_worker(&peer) => served,
                _ = dismissals.changed() => Ok(()),
            },
            Err(error) => return tracing::warn!("the keeper refuses a caller: {error}"),
        };
        if let Err(error) = served {
            tracing::debug!("a caller of the keeper has gone: {error}");
        }
    }

    async fn serve_worker(&self, peer: &Peer) -> io::Result<()> {
        let _turn = self.turn.lock().await;
        // An empty set from a keeper that has been replaced would make the worker drop the mounts.
        if self.replaced.is_cancelled() {
            return Ok(());
        }
        let mounts = self.mounts.lock().clone();
        peer.give(mounts).await?;
        loop {
            let mounts = peer.take().await?;
            *self.mounts.lock() = mounts;
            peer.acknowledge().await?;
        }
    }

    /// The worker calls again, and reaches the successor.
    async fn hand_over(&self, peer: &Peer) -> io::Result<()> {
        self.dismissals.send_replace(());
        let _turn = self.turn.lock().await;
        let mounts = self.mounts.lock().clone();
        peer.give(mounts).await?;
        self.replaced.cancel();
        self.mounts.lock().clear();
        Ok(())
    }
}
