//! Gives a volume's files to a pod's `fsGroup`, by the kubelet's rules.
//!
//! The kubelet would also walk a claim that many hosts write, and would make a version of each file that it visits. So
//! the driver does this itself, and changes only what differs.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use blobweave_client::{Attributes, Commit, ErrorKind, InodeId, Kind, SetAttributes, Volume};
use blobweave_crds::{is_dns_label, is_object_name};
use blobweave_fs::{directory_has_group, mode_for_group};
use futures::TryStreamExt;
use k8s_openapi::api::core::v1::{PersistentVolume, Pod};
use kube::Api;

use super::staged_volume::StagedVolume;
use crate::capability::Capability;
use crate::error::{Error, Result};

/// How long a mount may go on showing cached attributes after another client has changed them.
const ATTRIBUTE_CACHE_TTL: Duration = Duration::from_secs(1);
/// For the root of a claim that is never walked: all rights for the group, and setgid, so that new files get the group.
const ROOT_MODE_BITS: u32 = 0o2070;
const CHANGES_PER_COMMIT: usize = 1024;
// The kubelet puts these into the volume's context.
const POD_NAMESPACE_KEY: &str = "csi.storage.k8s.io/pod.namespace";
const POD_NAME_KEY: &str = "csi.storage.k8s.io/pod.name";

/// Which files get the group.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Reach {
    RootOnly,
    AllUnlessRootMatches,
    All,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct FsGroup {
    gid: u32,
    reach: Reach,
}

impl FsGroup {
    /// `None` if the pod has none. CSI passes the group and not its `fsGroupChangePolicy`, so the pod is read for that.
    pub async fn of_pod(
        kube: &kube::Client,
        capability: &Capability,
        context: &BTreeMap<String, String>,
        target_path: &Path,
    ) -> Result<Option<Self>> {
        let Some(gid) = capability.fs_group else { return Ok(None) };
        if !capability.kind.is_block() && (capability.on_many_hosts || lists_many_writers(kube, target_path).await?) {
            return Ok(Some(Self { gid, reach: Reach::RootOnly }));
        }
        let mut policy = None;
        if let Some(namespace) = context.get(POD_NAMESPACE_KEY).filter(|namespace| is_dns_label(namespace))
            && let Some(name) = context.get(POD_NAME_KEY).filter(|name| is_object_name(name))
        {
            let pod = Api::<Pod>::namespaced(kube.clone(), namespace).get(name).await;
            let pod = pod.map_err(Error::kube(format!("read the fsGroupChangePolicy of pod {namespace}/{name}")))?;
            policy = pod.spec.and_then(|spec| spec.security_context?.fs_group_change_policy);
        }
        let reach = if policy.as_deref() == Some("OnRootMismatch") { Reach::AllUnlessRootMatches } else { Reach::All };
        Ok(Some(Self { gid, reach }))
    }

    pub async fn apply(self, staged: &StagedVolume) -> Result<()> {
        if staged.kind().is_block() {
            return Ok(staged.mount.give_to_group(self.gid, self.reach != Reach::All).await?);
        }
        // The changes go through the SDK, many to a commit. A system call on the mount would wait for this process.
        let mut changes = Changes { volume: &staged.volume, gid: self.gid, pending: Vec::new(), has_committed: false };
        let root = staged.volume.head().stat(InodeId::ROOT).await?;
        match self.reach {
            Reach::RootOnly => changes.add(&root, root.mode | ROOT_MODE_BITS).await?,
            Reach::AllUnlessRootMatches if directory_has_group(root.gid, root.mode, self.gid) => {}
            Reach::AllUnlessRootMatches | Reach::All => {
                staged.flush().await?;
                changes.add_contents_of_root().await?;
                // The root comes last, so a root that matches proves a whole walk.
                changes.add(&root, mode_for_group(root.mode, true)).await?;
            }
        }
        changes.commit().await?;
        if changes.has_committed {
            tokio::time::sleep(ATTRIBUTE_CACHE_TTL).await;
        }
        Ok(())
    }
}

/// The kubelet passes only a claim's first access mode. Its target paths end in `PERSISTENT_VOLUME/mount`.
async fn lists_many_writers(kube: &kube::Client, target_path: &Path) -> Result<bool> {
    let name = target_path.parent().and_then(|dir| dir.file_name()?.to_str());
    let Some(name) = name.filter(|name| is_object_name(name)) else { return Ok(false) };
    let volume = Api::<PersistentVolume>::all(kube.clone()).get_opt(name).await;
    let volume = volume.map_err(Error::kube(format!("read the access modes of PersistentVolume {name}")))?;
    let modes = volume.and_then(|volume| volume.spec?.access_modes).unwrap_or_default();
    Ok(modes.iter().any(|mode| mode == "ReadWriteMany"))
}

/// Changes to a shared volume, which are committed in batches.
struct Changes<'a> {
    volume: &'a Volume,
    gid: u32,
    pending: Vec<(InodeId, SetAttributes)>,
    has_committed: bool,
}

/// Another pod of the host may remove files meanwhile.
fn unless_removed<T: Default>(outcome: blobweave_client::Result<T>) -> blobweave_client::Result<T> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::PathNotFound => Ok(T::default()),
        outcome => outcome,
    }
}

impl Changes<'_> {
    async fn add_contents_of_root(&mut self) -> Result<()> {
        let mut directories = vec![InodeId::ROOT];
        while let Some(directory) = directories.pop() {
            let mut entries = self.volume.head().entries(directory);
            while let Some(entry) = unless_removed(entries.try_next().await)? {
                let file = entry.attributes;
                let mode = match file.kind {
                    Kind::Symlink => file.mode,
                    kind => mode_for_group(file.mode, kind == Kind::Directory),
                };
                if file.kind == Kind::Directory {
                    directories.push(file.inode);
                }
                self.add(&file, mode).await?;
            }
        }
        Ok(())
    }

    async fn add(&mut self, file: &Attributes, mode: u32) -> Result<()> {
        let mut set = SetAttributes::default();
        set.gid = Some(self.gid).filter(|gid| *gid != file.gid);
        set.mode = Some(mode).filter(|mode| *mode != file.mode);
        if set.gid.is_some() || set.mode.is_some() {
            self.pending.push((file.inode, set));
        }
        if self.pending.len() == CHANGES_PER_COMMIT { self.commit().await } else { Ok(()) }
    }

    /// A batch that names a removed file is halved, until that file is alone.
    async fn commit(&mut self) -> Result<()> {
        let pending = std::mem::take(&mut self.pending);
        let mut batches = Vec::from_iter(Some(&pending[..]).filter(|batch| !batch.is_empty()));
        while let Some(batch) = batches.pop() {
            let commit = batch.iter().fold(Commit::new(), |commit, (inode, set)| commit.set_attributes(*inode, *set));
            match self.volume.commit(commit).await {
                Err(error) if error.kind() == ErrorKind::PathNotFound && batch.len() > 1 => {
                    let (first, second) = batch.split_at(batch.len() / 2);
                    batches.extend([second, first]);
                }
                outcome => self.has_committed |= unless_removed(outcome.map(|_| true))?,
            }
        }
        Ok(())
    }
}
