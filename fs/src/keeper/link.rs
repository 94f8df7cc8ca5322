//! A worker's side: it recovers what the keeper holds, and then keeps every keeper supplied.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::{Error, Result};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::Errands;
use super::peer::{Held, Peer, WORKER};
use crate::fuse::Device;
use crate::journal::{Description, Folder, Journal, Records};

const CALL_PAUSE: Duration = Duration::from_millis(100);
/// A keeper hangs up when it hands over to another.
const FIRST_CALLS: usize = 50;
/// For how long mounting and unmounting wait for a keeper that is away. It hears of them when it is back.
const PATIENCE: Duration = Duration::from_secs(2);

/// A mount that an earlier worker left. Calls on it wait until it is resumed or discarded.
#[derive(Debug, Clone)]
pub struct Kept {
    pub(crate) description: Description,
    held: Held,
}

fn unusable(error: io::Error) -> Error {
    Error::io("cannot use the descriptors of a mount", error)
}

fn copy(held: &[OwnedFd], at: usize) -> Result<OwnedFd> {
    held.get(at).ok_or(io::ErrorKind::InvalidData.into()).and_then(OwnedFd::try_clone).map_err(unusable)
}

impl Kept {
    fn new(held: Held) -> Result<Self> {
        Ok(Self { description: Description::read(&File::from(copy(&held, 0)?))?, held })
    }

    /// The volume's name.
    pub fn volume(&self) -> &str {
        &self.description.volume
    }

    /// Absolute, and without symlinks.
    pub fn dir(&self) -> &Path {
        &self.description.dir
    }

    /// [`MountOptions::label`](crate::MountOptions::label).
    pub fn label(&self) -> &str {
        &self.description.label
    }

    pub(crate) fn open(&self) -> Result<(Journal, Device)> {
        let (records, device) = (Records::load(copy(&self.held, 0)?.into())?, Device::new(copy(&self.held, 1)?.into()));
        let folder = if self.held.len() > 2 { Some(copy(&self.held, 2)?) } else { None };
        let folder = folder.map(|folder| Folder::resume(folder, self.description.id));
        Ok((Journal { records, folder, is_new: false }, device))
    }
}

/// The mounts by id, and how often they have changed.
#[derive(Debug, Default)]
struct Set {
    mounts: BTreeMap<u64, Held>,
    changes: u64,
    /// The kernel is too old for a mount to be kept.
    lacks_some: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Link {
    set: watch::Sender<Set>,
    /// The changes that the keeper has acknowledged, while one is connected.
    told: watch::Receiver<Option<u64>>,
    socket: Arc<Path>,
    _supplier: Arc<AbortOnDropHandle<()>>,
}

impl Link {
    pub(crate) async fn open(socket: &Path) -> Result<(Self, Vec<Kept>)> {
        let mut attempts = 1..FIRST_CALLS;
        let called = loop {
            match call(socket).await {
                Err(_) if attempts.next().is_some() => tokio::time::sleep(CALL_PAUSE).await,
                called => break called,
            }
        };
        let failure =
            |error| Error::io(format!("cannot recover mounts from the keeper at {}", socket.display()), error);
        let (peer, mounts) = called.map_err(failure)?.unzip();
        if peer.is_none() {
            tracing::warn!("no keeper is at {}: until one is, mounts end with this process", socket.display());
        }
        let kept = mounts.into_iter().flatten().map(Kept::new).collect::<Result<Vec<_>>>()?;
        let mounts = kept.iter().map(|kept| (kept.description.id, kept.held.clone())).collect();
        let (set, (teller, told)) = (watch::Sender::new(Set { mounts, ..Set::default() }), watch::channel(None));
        let supplier = tokio::spawn(supply(socket.to_owned(), peer, set.subscribe(), teller));
        Ok((Self { set, told, socket: socket.into(), _supplier: Arc::new(AbortOnDropHandle::new(supplier)) }, kept))
    }

    pub(crate) fn errands(&self) -> Errands {
        Errands(Some(self.socket.clone()))
    }

    pub(crate) fn is_supplied(&self) -> bool {
        let Set { changes, lacks_some, .. } = *self.set.borrow();
        !lacks_some && *self.told.borrow() >= Some(changes)
    }

    pub(crate) async fn keep(&self, description: &Description, journal: &Journal, device: &Device) -> Result<()> {
        if !device.can_resend {
            let dir = description.dir.display();
            tracing::warn!("the mount on {dir} ends if this process dies: surviving takes Linux 6.9");
            self.set.send_modify(|set| set.lacks_some = true);
            return Ok(());
        }
        let Some(records) = journal.records.file() else { return Ok(()) };
        description.write(records).map_err(|error| Error::io("cannot describe a mount in its journal", error))?;
        let all = [records.as_fd(), device.file.as_fd()].into_iter().chain(journal.folder.as_ref().map(AsFd::as_fd));
        let held: io::Result<Held> = all.map(|descriptor: BorrowedFd<'_>| descriptor.try_clone_to_owned()).collect();
        self.change(description.id, Some(held.map_err(unusable)?)).await;
        Ok(())
    }

    pub(crate) async fn forget(&self, id: u64) {
        if self.set.borrow().mounts.contains_key(&id) {
            self.change(id, None).await;
        }
    }

    async fn change(&self, id: u64, held: Option<Held>) {
        self.set.send_modify(|set| {
            set.mounts.remove(&id);
            set.mounts.extend(held.map(|held| (id, held)));
            set.changes += 1;
        });
        self.await_keeper().await;
    }

    /// Until it holds all, or for a while.
    pub(crate) async fn await_keeper(&self) {
        let (mut told, changes) = (self.told.clone(), self.set.borrow().changes);
        if tokio::time::timeout(PATIENCE, told.wait_for(|told| *told >= Some(changes))).await.is_err() {
            tracing::warn!("the keeper does not answer: until it does, mounts may end with this process");
        }
    }
}

async fn call(socket: &Path) -> io::Result<Option<(Peer, Vec<Held>)>> {
    let Some(peer) = Peer::call(socket, WORKER).await? else { return Ok(None) };
    let mounts = peer.take().await?;
    peer.acknowledge().await?;
    Ok(Some((peer, mounts)))
}

async fn supply(
    socket: PathBuf,
    mut peer: Option<Peer>,
    mut set: watch::Receiver<Set>,
    told: watch::Sender<Option<u64>>,
) {
    loop {
        while let Some(keeper) = &peer {
            let (mounts, changes) = {
                let set = set.borrow_and_update();
                (set.mounts.values().cloned().collect(), set.changes)
            };
            if keeper.give(mounts).await.is_err() {
                break;
            }
            told.send_replace(Some(changes));
            tokio::select! {
                Ok(()) = set.changed() => {}
                // A keeper says nothing unasked, so it has gone.
                _ = keeper.receive() => break,
            }
        }
        drop(peer);
        told.send_replace(None);
        tokio::time::sleep(CALL_PAUSE).await;
        peer = call(&socket).await.ok().flatten().map(|(peer, _)| peer);
    }
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use std::os::unix::net::UnixDatagram;
    use std::process::Command;

    use blobweave_client::VolumeId;
    use tokio_util::sync::CancellationToken;

    use super::*;
    use crate::Keeper;
    use crate::committer::Role;

    /// Greeted by a kernel that speaks this minor version of FUSE, with these upper flags.
    fn device(minor: u32, flags: u32) -> io::Result<Device> {
        let (kernel, ours) = UnixDatagram::pair()?;
        kernel.send(&[60, 26, 2, 0, 0, 0, 0, 0, 0, 0, 7, minor, 0, 1 << 30, flags].map(u32::to_ne_bytes).concat())?;
        let mut device = Device::new(OwnedFd::from(ours).into());
        device.greet(true).map(|()| device)
    }

    #[tokio::test]
    async fn a_kernel_that_cannot_resend_has_no_mount_kept_and_the_keeper_says_so() {
        assert!(device(27, 0).err().unwrap().to_string().contains("Linux 4.20"));
        let dir = tempfile::tempdir().unwrap();
        let keeper = Keeper::start(&dir.path().join("keeper")).await.unwrap();
        let (link, _) = Link::open(&dir.path().join("keeper")).await.unwrap();
        let journal = Journal { records: Records::create().unwrap(), folder: None, is_new: true };
        let (version, disk, dir, volume, label) = Default::default();
        let (volume_id, role) = (VolumeId(1), Role::Writer);
        let description = Description { id: 1, volume_id, version, role, device: 0, disk, dir, volume, label };

        link.keep(&description, &journal, &device(40, 1 << 7).unwrap()).await.unwrap();
        assert_eq!((keeper.mounts(), link.is_supplied()), (1, true));
        link.forget(1).await;
        link.keep(&description, &journal, &device(39, 0).unwrap()).await.unwrap();
        assert_eq!((keeper.mounts(), link.is_supplied()), (0, false));

        let mut worker = Command::new("sh");
        worker.args(["-c", "kill -9 $$"]);
        let error = keeper.supervise(worker, &CancellationToken::new()).await.unwrap_err();
        assert!(error.to_string().contains("cannot be replaced"), "{error}");
    }
}
