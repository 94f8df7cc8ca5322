//! Whose a data directory is: its role, its id and its cluster.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use blobweave_core::format::IDENTITY_FILE;
use blobweave_core::id::ClusterId;
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::runtime;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::disk::{Disk, LocalDisk};

const IDENTITY: &str = "identity.json";
/// What a directory may hold and still count as empty.
const HARMLESS: [&str; 2] = ["lost+found", "identity.json.new"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Role {
    VersionManager,
    Provider,
    MetadataShard,
    /// A whole cluster, with a directory for each server inside.
    Dev,
}

impl fmt::Display for Role {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::VersionManager => "version manager",
            Self::Provider => "provider",
            Self::MetadataShard => "metadata shard",
            Self::Dev => "dev cluster",
        })
    }
}

/// `identity.json`. It is text so that people can tell whose a disk is; the ids are hexadecimal.
#[derive(Serialize, Deserialize)]
struct Identity {
    format: u8,
    role: Role,
    id: String,
    cluster: Option<String>,
}

/// Read first and alone, since a newer format may have other fields.
#[derive(Deserialize)]
struct Versioned {
    format: u8,
}

pub struct DataDir {
    pub disk: Arc<dyn Disk>,
    /// Random and never 0, so a wiped directory is a new member.
    pub id: u64,
    role: Role,
    cluster: Arc<OnceLock<ClusterId>>,
    joining: Mutex<()>,
    /// Dropped after the disk.
    in_use: watch::Sender<()>,
}

impl DataDir {
    pub fn open(path: &Path, role: Role) -> Result<Self> {
        Self::on(Arc::new(LocalDisk::open(path)?), role)
    }

    /// Claims an empty directory, or checks one that was claimed before. A refusal changes nothing.
    pub fn on(disk: Arc<dyn Disk>, role: Role) -> Result<Self> {
        let refusal =
            |cause: String| Error::new(ErrorKind::Invalid, format!("the data directory {} {cause}", disk.describe("")));
        let dir = |id: u64| Self {
            disk: disk.clone(),
            id,
            role,
            cluster: Arc::default(),
            joining: Mutex::default(),
            in_use: watch::Sender::new(()),
        };
        let Some(text) = disk.read(IDENTITY)? else {
            let names = disk.list().map_err(|error| disk.failure("list", "", error))?;
            if let Some(name) = names.iter().find(|name| !HARMLESS.contains(&name.as_str())) {
                return Err(refusal(format!("holds {name:?} but no {IDENTITY}: name an empty directory")));
            }
            let dir = dir(runtime::random::<u64>().max(1));
            return dir.record(None).map(|()| dir);
        };
        let damaged = || refusal(format!("has a damaged {IDENTITY}: restore that file, or name an empty directory"));
        IDENTITY_FILE
            .check(serde_json::from_slice::<Versioned>(&text).map_err(|error| damaged().caused_by(error))?.format)?;
        let identity: Identity = serde_json::from_slice(&text).map_err(|error| damaged().caused_by(error))?;
        if identity.role != role {
            return Err(refusal(format!("belongs to a {}, not a {role}: give each its own directory", identity.role)));
        }
        // An id that lost a digit would otherwise pass for another.
        let number = |text: &str, digits: usize| {
            let whole = text.len() == digits && text.bytes().all(|byte| byte.is_ascii_hexdigit());
            u128::from_str_radix(text, 16).ok().filter(|number| whole && *number != 0).ok_or_else(damaged)
        };
        let dir = dir(number(&identity.id, 16)? as u64);
        if let Some(cluster) = identity.cluster {
            let cluster = number(&cluster, 32)?;
            dir.cluster.get_or_init(|| ClusterId(cluster.to_be_bytes()));
        }
        Ok(dir)
    }

    /// Unset until the directory has joined one.
    pub fn cluster(&self) -> &Arc<OnceLock<ClusterId>> {
        &self.cluster
    }

    /// Ends when this is dropped, and so the directory is free for another server.
    pub fn released(&self) -> impl Future<Output = Result<()>> + Send + use<> {
        let mut in_use = self.in_use.subscribe();
        async move { in_use.changed().await.or(Ok(())) }
    }

    /// Binds the directory to a cluster, durably and for good. It blocks.
    pub fn join(&self, cluster: ClusterId) -> Result<()> {
        let _joining = self.joining.lock();
        if self.cluster.get().is_none() {
            self.record(Some(cluster))?;
        }
        match *self.cluster.get_or_init(|| cluster) {
            own if own == cluster => Ok(()),
            own => Err(Error::new(
                ErrorKind::WrongPeer,
                format!(
                    "the data directory {} belongs to cluster {own}, but the version managers to cluster {cluster}: \
                     correct --managers, or name an empty directory",
                    self.disk.describe("")
                ),
            )),
        }
    }

    fn record(&self, cluster: Option<ClusterId>) -> Result<()> {
        let cluster = cluster.map(|cluster| cluster.to_string());
        let identity =
            Identity { format: IDENTITY_FILE.version, role: self.role, id: format!("{:016x}", self.id), cluster };
        let text =
            serde_json::to_vec_pretty(&identity).map_err(|error| self.disk.failure("write", IDENTITY, error.into()))?;
        self.disk.replace(IDENTITY, &text)
    }
}
