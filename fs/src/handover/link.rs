//! A worker's link to its keeper. It recovers the mounts that the keeper holds, and from then on sends the worker's
//! whole set of mounts to whichever keeper listens, whenever that set or the keeper changes.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::{Error, Result};
use blobweave_rpc::retry::Backoff;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::description::{self, Description};
use super::protocol::{MountDescriptors, Peer, role};
use crate::base::MountId;
use crate::fuse::Device;
use crate::writeback::journal::{Journal, JournalDir, JournalSpace, Records};

/// How often a worker looks for a keeper while it has none.
const RECONNECT_INTERVAL: Duration = Duration::from_millis(100);
/// The first connection is retried, because a keeper hangs up when it hands over to another.
const FIRST_ATTEMPTS: usize = 50;
/// For how long mounting and unmounting wait for a keeper that is away. It hears of them when it is back.
const KEEPER_TIMEOUT: Duration = Duration::from_secs(2);

// The order of a mount's descriptors. The journal's directory and the request log follow, if the mount has them.
const RECORDS: usize = 0;
const CONNECTION: usize = 1;
const OPTIONAL: usize = 2;

/// A mount that an earlier worker left. Calls on it wait until it is resumed or discarded.
#[derive(Debug, Clone)]
pub struct Kept {
    pub(super) description: Description,
    descriptors: MountDescriptors,
}

fn unusable(error: io::Error) -> Error {
    Error::io("cannot use the descriptors of a mount", error)
}

fn duplicate(descriptors: &[OwnedFd], index: usize) -> Result<OwnedFd> {
    descriptors.get(index).ok_or(io::ErrorKind::InvalidData.into()).and_then(OwnedFd::try_clone).map_err(unusable)
}

impl Kept {
    fn new(descriptors: MountDescriptors) -> Result<Self> {
        Ok(Self { description: Description::read(&File::from(duplicate(&descriptors, RECORDS)?))?, descriptors })
    }

    /// The volume's name.
    pub fn volume(&self) -> &str {
        &self.description.volume
    }

    /// The mount's directory: absolute, and without symlinks.
    pub fn dir(&self) -> &Path {
        &self.description.dir
    }

    /// [`MountOptions::label`](crate::MountOptions::label).
    pub fn label(&self) -> &str {
        &self.description.label
    }

    pub(super) fn open(&self, space: &JournalSpace) -> Result<Reopened> {
        let records = Records::load(duplicate(&self.descriptors, RECORDS)?.into()).map_err(description::unreadable)?;
        let connection = duplicate(&self.descriptors, CONNECTION)?.into();
        let mut dir = None;
        let mut request_log = None;
        for index in OPTIONAL..self.descriptors.len() {
            let file = File::from(duplicate(&self.descriptors, index)?);
            if file.metadata().map_err(unusable)?.is_dir() {
                dir.get_or_insert(JournalDir::resume(file.into(), self.description.id, space.clone()));
            } else {
                request_log.get_or_insert(file);
            }
        }
        Ok(Reopened { journal: Journal { records, dir, is_new: false }, connection, request_log })
    }
}

/// What a [`Kept`] mount is served from.
pub(super) struct Reopened {
    pub(super) journal: Journal,
    pub(super) connection: File,
    /// The memory file of the request log.
    pub(super) request_log: Option<File>,
}

/// The mounts that the keeper is to hold.
#[derive(Debug)]
struct MountSet {
    mounts: BTreeMap<MountId, MountDescriptors>,
    /// Rises with each change to `mounts`.
    generation: u64,
}

#[derive(Debug, Clone)]
pub(super) struct KeeperLink {
    set: watch::Sender<MountSet>,
    /// The generation that the keeper has acknowledged, while one is connected.
    acknowledged: watch::Receiver<Option<u64>>,
    pub(super) socket: Arc<Path>,
    _sync_task: Arc<AbortOnDropHandle<()>>,
}

impl KeeperLink {
    /// Also gives the mounts that the last worker left.
    pub(super) async fn open(socket: &Path) -> Result<(Self, Vec<Kept>)> {
        let mut attempts = 1..FIRST_ATTEMPTS;
        let mut backoff = Backoff::start();
        let connected = loop {
            match connect(socket).await {
                Err(_) if attempts.next().is_some() => backoff.pause().await,
                connected => break connected,
            }
        };
        let failure =
            |error| Error::io(format!("cannot recover mounts from the keeper at {}", socket.display()), error);
        let (peer, mounts) = connected.map_err(failure)?.unzip();
        if peer.is_none() {
            tracing::warn!("no keeper is at {}: until one is, mounts end with this process", socket.display());
        }

        let kept = mounts.unwrap_or_default().into_iter().map(Kept::new).collect::<Result<Vec<_>>>()?;
        let mounts = kept.iter().map(|kept| (kept.description.id, kept.descriptors.clone())).collect();
        let set = watch::Sender::new(MountSet { mounts, generation: 0 });
        let (acknowledge, acknowledged) = watch::channel(None);
        let task =
            AbortOnDropHandle::new(tokio::spawn(keep_in_sync(socket.to_owned(), peer, set.subscribe(), acknowledge)));
        Ok((Self { set, acknowledged, socket: socket.into(), _sync_task: Arc::new(task) }, kept))
    }

    /// Whether a keeper is connected and holds every mount.
    pub(super) fn holds_all_mounts(&self) -> bool {
        let generation = self.set.borrow().generation;
        *self.acknowledged.borrow() >= Some(generation)
    }

    /// Writes the description into the journal, and gives the mount's descriptors to the keeper.
    pub(super) async fn keep(&self, description: &Description, journal: &Journal, device: &Device) -> Result<()> {
        let Some(records) = journal.records.file() else { return Ok(()) };
        description.write(records).map_err(|error| Error::io("cannot describe a mount in its journal", error))?;

        let mut all = vec![records.as_fd(), device.file.as_fd()];
        all.extend(journal.dir.as_ref().map(AsFd::as_fd));
        all.extend(device.request_log.as_ref().map(|log| log.memory_file().as_fd()));
        let descriptors: io::Result<MountDescriptors> = all.iter().map(BorrowedFd::try_clone_to_owned).collect();
        self.update(description.id, Some(descriptors.map_err(unusable)?)).await;
        Ok(())
    }

    pub(super) async fn forget(&self, id: MountId) {
        if self.set.borrow().mounts.contains_key(&id) {
            self.update(id, None).await;
        }
    }

    async fn update(&self, id: MountId, descriptors: Option<MountDescriptors>) {
        self.set.send_modify(|set| {
            match descriptors {
                Some(descriptors) => set.mounts.insert(id, descriptors),
                None => set.mounts.remove(&id),
            };
            set.generation += 1;
        });
        self.wait_for_keeper().await;
    }

    /// Waits until the keeper holds the current set, or for [`KEEPER_TIMEOUT`].
    pub(super) async fn wait_for_keeper(&self) {
        let mut acknowledged = self.acknowledged.clone();
        let generation = self.set.borrow().generation;
        if tokio::time::timeout(KEEPER_TIMEOUT, acknowledged.wait_for(|held| *held >= Some(generation))).await.is_err()
        {
            tracing::warn!("the keeper does not answer: until it does, mounts may end with this process");
        }
    }
}

/// Gives the keeper and the mounts that it holds, or `None` if no keeper is there.
async fn connect(socket: &Path) -> io::Result<Option<(Peer, Vec<MountDescriptors>)>> {
    let Some(peer) = Peer::connect(socket, role::WORKER).await? else { return Ok(None) };
    let mounts = peer.receive_mounts().await?;
    peer.acknowledge().await?;
    Ok(Some((peer, mounts)))
}

async fn keep_in_sync(
    socket: PathBuf,
    mut peer: Option<Peer>,
    mut set: watch::Receiver<MountSet>,
    acknowledged: watch::Sender<Option<u64>>,
) {
    loop {
        while let Some(keeper) = &peer {
            let (mounts, generation) = {
                let set = set.borrow_and_update();
                (set.mounts.values().cloned().collect(), set.generation)
            };
            if keeper.send_mounts(mounts).await.is_err() {
                break;
            }
            acknowledged.send_replace(Some(generation));
            tokio::select! {
                Ok(()) = set.changed() => {}
                // A keeper says nothing unasked, so it has gone.
                _ = keeper.receive() => break,
            }
        }
        drop(peer);
        acknowledged.send_replace(None);
        tokio::time::sleep(RECONNECT_INTERVAL).await;
        // What the keeper holds is dropped: this worker's set takes its place.
        peer = connect(&socket).await.ok().flatten().map(|(peer, _)| peer);
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixDatagram;
    use std::process::Command;

    use blobweave_client::VolumeId;
    use tokio_util::sync::CancellationToken;

    use super::*;
    use crate::fuse::RequestLog;
    use crate::handover::Keeper;
    use crate::handover::delegated_syscall::SyscallDelegator;
    use crate::writeback::Role;

    /// A device whose kernel speaks this minor version of FUSE, and offers these upper flags.
    fn device(minor: u32, flags: u32) -> io::Result<Device> {
        let (kernel, ours) = UnixDatagram::pair()?;
        kernel.send(&[60, 26, 2, 0, 0, 0, 0, 0, 0, 0, 7, minor, 0, 1 << 30, flags].map(u32::to_ne_bytes).concat())?;
        let mut device = Device::new(OwnedFd::from(ours).into(), Arc::new(SyscallDelegator { keeper_socket: None }));
        device.initialize(true, true).map(|()| device)
    }

    #[tokio::test]
    async fn the_keeper_holds_the_request_log_of_a_kernel_that_cannot_resend() {
        assert!(device(27, 0).err().unwrap().to_string().contains("Linux 4.20"));
        let dir = tempfile::tempdir().unwrap();
        let keeper = Keeper::start(&dir.path().join("keeper")).await.unwrap();
        let (link, _) = KeeperLink::open(&dir.path().join("keeper")).await.unwrap();
        let journal = Journal { records: Records::create().unwrap(), dir: None, is_new: true };
        let description = Description {
            id: MountId(1),
            volume_id: VolumeId(1),
            version: None,
            role: Role::Writer,
            device: 0,
            extensions: Default::default(),
            disk: None,
            dir: PathBuf::new(),
            volume: String::new(),
            label: String::new(),
        };

        assert!(device(40, 1 << 7).unwrap().can_resend);
        let old = Device { request_log: Some(RequestLog::create(None).unwrap()), ..device(39, 0).unwrap() };
        assert!(!old.can_resend);
        link.keep(&description, &journal, &old).await.unwrap();
        assert_eq!((keeper.mounts(), link.holds_all_mounts()), (1, true));
        drop(link);

        let (link, kept) = KeeperLink::open(&dir.path().join("keeper")).await.unwrap();
        let reopened = kept[0].open(&JournalSpace::default()).unwrap();
        assert!(reopened.request_log.is_some() && reopened.journal.dir.is_none());
        link.forget(MountId(1)).await;

        let mut worker = Command::new("sh");
        worker.args(["-c", "kill -9 $$"]);
        let error = keeper.supervise(worker, &CancellationToken::new()).await.unwrap_err();
        assert!(error.to_string().contains("cannot be replaced"), "{error}");
    }
}
