//! Attaching a file system to a directory.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::{fs, io, thread};

use blobweave_client::{Error, ErrorKind, Result};
use fuser::{Config, MountOption, Session, SessionACL, SessionUnmounter};
use rustix::fs::{major, minor};
use tokio_util::sync::CancellationToken;

use super::{Adapter, KernelCache};
use crate::system::FileSystem;

const DEVICE: &str = "/dev/fuse";
const READ_AHEAD_KIB: &str = "1024";

/// A mount in the kernel. Dropping it detaches the mount.
#[derive(Debug)]
pub(crate) struct Connection(SessionUnmounter);

impl Connection {
    /// Blocks. `source` is what the mount table shows, and `ended` is cancelled when the kernel lets go.
    pub(crate) fn open(
        system: Arc<FileSystem>,
        dir: &Path,
        source: String,
        allow_other: bool,
        cache: KernelCache,
        ended: CancellationToken,
    ) -> Result<Self> {
        let ended = ended.drop_guard();
        let refusal =
            |remedy: &str, error| Error::io(format!("cannot mount {source} on {}{remedy}", dir.display()), error);
        check_mount_point(dir)?;
        fs::File::options().read(true).write(true).open(DEVICE).map_err(|error| {
            refusal(" without /dev/fuse (load the fuse module, and let this user or container use the device)", error)
        })?;

        let mut config = Config::default();
        config.acl = if allow_other { SessionACL::All } else { SessionACL::Owner };
        config.mount_options = vec![
            MountOption::FSName(source.clone()),
            // fuser passes its own `Subtype` only to fusermount, and not to the kernel.
            MountOption::CUSTOM("subtype=blobweave".into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
            if system.is_read_only() { MountOption::RO } else { MountOption::RW },
        ];
        let mut session = Session::new(Adapter::new(system, cache.clone()), dir, &config)
            .map_err(|error| refusal(" (that takes root, or fusermount3 and a directory of your own)", error))?;
        cache.0.get_or_init(|| session.notifier());
        let connection = Self(session.unmount_callable());
        let serve = move || {
            let _ended = ended;
            if let Err(error) = session.run() {
                tracing::error!("a mount has lost its connection to the kernel: {error}");
            }
        };
        thread::Builder::new().name("mount".into()).spawn(serve).map_err(|error| refusal("", error))?;
        if let Err(error) = widen_read_ahead(dir) {
            tracing::debug!("the kernel keeps its default read-ahead on {}: {error}", dir.display());
        }
        Ok(connection)
    }

    /// Blocks. The directory is free at once, and the kernel lets go when the last user of the mount does.
    pub(crate) fn detach(&mut self) -> io::Result<()> {
        self.0.unmount()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if let Err(error) = self.detach() {
            tracing::warn!("cannot unmount: {error}");
        }
    }
}

fn check_mount_point(dir: &Path) -> Result<()> {
    let (kind, problem) = match fs::metadata(dir) {
        Ok(found) if found.is_dir() => return Ok(()),
        Ok(_) => (ErrorKind::NotDirectory, "is not a directory: name one"),
        Err(error) if error.kind() == io::ErrorKind::NotFound => (ErrorKind::PathNotFound, "does not exist: create it"),
        Err(error) if error.kind() == io::ErrorKind::NotConnected => {
            (ErrorKind::Invalid, "has a mount whose process is gone: remove that with `umount` or `fusermount3 -u`")
        }
        Err(error) => return Err(Error::io(format!("cannot reach the mount point {}", dir.display()), error)),
    };
    Err(Error::new(kind, format!("the mount point {} {problem}", dir.display())))
}

/// The kernel reads 128 KiB at a time unless root says otherwise.
fn widen_read_ahead(dir: &Path) -> io::Result<()> {
    let device = fs::metadata(dir)?.dev();
    fs::write(format!("/sys/class/bdi/{}:{}/read_ahead_kb", major(device), minor(device)), READ_AHEAD_KIB)
}
