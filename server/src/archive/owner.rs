//! `owner.json`, which names the one cluster that may ever write to an archive.

use blobweave_core::format::ARCHIVE_OWNER;
use blobweave_core::id::ClusterId;
use blobweave_proto::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use super::Archive;

const OWNER: &str = "owner.json";

#[derive(Serialize, Deserialize)]
struct OwnerFile {
    format: u8,
    /// Optional, so that a newer format without this field is refused as newer and not as damaged.
    #[serde(default)]
    cluster: String,
}

impl Archive {
    /// The id of the cluster that owns the archive, as text, or `None` if no cluster has claimed it.
    async fn owner(&self) -> Result<Option<String>> {
        let text = match self.read(OWNER, None).await {
            Err(error) if error.kind() == ErrorKind::PathNotFound => return Ok(None),
            other => other?,
        };
        let owner: OwnerFile = serde_json::from_slice(&text).map_err(|cause| {
            let message = format!("{OWNER} in the archive {} is damaged, or is not ours", self.url());
            Error::new(ErrorKind::Corrupt, message).caused_by(cause)
        })?;
        ARCHIVE_OWNER.check(owner.format)?;
        Ok(Some(owner.cluster))
    }

    /// Fails if the archive has no owner. After a miss, this tells a lost object from an archive that is not mounted.
    pub async fn check_presence(&self) -> Result<()> {
        if self.owner().await?.is_none() {
            let message = format!("the archive {} has no {OWNER}: check that it is mounted, and its name", self.url());
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        Ok(())
    }

    /// Makes `cluster` the owner, unless the archive has another. If two clusters try at once, the object store's
    /// conditional write lets only one succeed.
    pub async fn claim(&self, cluster: ClusterId) -> Result<()> {
        if self.owner().await?.is_none() {
            let owner = OwnerFile { format: ARCHIVE_OWNER.version, cluster: cluster.to_string() };
            if let Err(error) = self.write(OWNER, [serde_json::json!(owner).to_string().into()]).await
                && error.kind() != ErrorKind::AlreadyExists
            {
                return Err(error);
            }
        }
        self.check_owner(cluster).await
    }

    /// Fails unless `cluster` owns the archive. Call this before each write.
    pub async fn check_owner(&self, cluster: ClusterId) -> Result<()> {
        let cause = match self.owner().await? {
            Some(owner) if owner == cluster.to_string() => return Ok(()),
            Some(owner) => format!("belongs to cluster {owner}: give this cluster another bucket or prefix"),
            None => format!("has no {OWNER}, so it is not the one that this cluster has been using: name that one"),
        };
        Err(Error::new(ErrorKind::WrongPeer, format!("the archive {} {cause}", self.url())))
    }
}
