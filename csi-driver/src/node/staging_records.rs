//! A file on the host's disk for each staged volume, from which the next node plugin learns which mounts were lost.
//!
//! The records serve only that report, and no mount is resumed from them. A failure to write one is therefore only
//! logged. A record is the JSON array `[boot id, label]`, in a file that is named by a hash of the staging path.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use tokio::fs;

use super::loss_events::LossReporter;
use super::staged_volume::MountLabel;
use crate::error::{Error, Result};
use crate::id::hashed_name;

const BOOT_ID_PATH: &str = "/proc/sys/kernel/random/boot_id";

pub(super) struct StagingRecords {
    dir: PathBuf,
    /// Identifies this boot of the host. A mount from an earlier boot is no loss, because its pods have gone too.
    boot_id: String,
}

impl StagingRecords {
    pub async fn open(dir: PathBuf) -> Result<Self> {
        fs::create_dir_all(&dir).await.map_err(Error::io("create", &dir))?;
        let boot_id = fs::read_to_string(BOOT_ID_PATH).await.map_err(Error::io("read", BOOT_ID_PATH.as_ref()))?;
        Ok(Self { dir, boot_id })
    }

    fn record_path(&self, label: &MountLabel) -> PathBuf {
        self.dir.join(hashed_name("dir-", label.staging_path.as_os_str().as_bytes()))
    }

    pub async fn add(&self, label: &MountLabel) {
        let write = async { fs::write(self.record_path(label), serde_json::to_vec(&(&self.boot_id, label))?).await };
        if let Err(error) = write.await {
            tracing::warn!(volume = label.volume_id, "cannot write to {}: {error}", self.dir.display());
        }
    }

    pub async fn remove(&self, label: &MountLabel) {
        if let Err(error) = fs::remove_file(self.record_path(label)).await
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!(volume = label.volume_id, "cannot write to {}: {error}", self.dir.display());
        }
    }

    /// Removes the record of every mount that is not among `kept_labels`, and reports those of this boot as lost.
    pub async fn report_lost_mounts(&self, kept_labels: &[MountLabel], losses: &LossReporter) -> io::Result<()> {
        let mut entries = fs::read_dir(&self.dir).await?;
        while let Some(entry) = entries.next_entry().await? {
            let path = entry.path();
            if kept_labels.iter().any(|label| self.record_path(label) == path) {
                continue;
            }

            if let Ok((boot_id, label)) = serde_json::from_slice::<(String, MountLabel)>(&fs::read(&path).await?)
                && boot_id == self.boot_id
            {
                let cause = "its mount ended with the node plugin, since no keeper held it. Writes that were neither \
                             closed nor synced are lost. Delete the pods that use it on this host";
                losses.report(&label.volume_id, cause);
            }
            fs::remove_file(path).await?;
        }
        Ok(())
    }
}
