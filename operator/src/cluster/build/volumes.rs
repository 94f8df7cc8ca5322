//! The volumes of a storage pod, and where its container mounts them: its data, its credentials and its archives.

use blobweave_crds::{Location, Medium};
use k8s_openapi::api::core::v1::{
    EmptyDirVolumeSource, PersistentVolumeClaimVolumeSource, SecretVolumeSource, Volume, VolumeMount,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;

use super::SetBuilder;
use crate::cluster::names::DATA_VOLUME;
use crate::tls;

pub(super) const DATA_DIR: &str = "/data";
pub(super) const CREDENTIALS_DIR: &str = "/credentials";
/// A Secret's files can be read by their owner, and by the pod's `fsGroup`.
const SECRET_MODE: i32 = 0o440;

/// The cluster's own archive, or the one that it is restored from.
pub(super) struct ArchiveAccess<'a> {
    pub location: &'a Location,
    /// `archive` or `restore`. The names of its volumes and of its flag for settings begin with this.
    pub stem: &'static str,
    /// The flag that takes its URL.
    pub url_flag: &'static str,
    read_only: bool,
}

impl ArchiveAccess<'_> {
    /// Where the Secret with the archive's settings is mounted.
    pub fn settings_dir(&self) -> String {
        format!("/settings/{}", self.stem)
    }
}

#[derive(Default)]
pub(super) struct PodVolumes {
    pub volumes: Vec<Volume>,
    pub mounts: Vec<VolumeMount>,
}

impl PodVolumes {
    /// Adds `source` under the name that `mount` refers to.
    fn add(&mut self, source: Volume, mount: VolumeMount) {
        self.volumes.push(Volume { name: mount.name.clone(), ..source });
        self.mounts.push(mount);
    }
}

fn writable_mount(name: &str, path: &str) -> VolumeMount {
    VolumeMount { name: name.into(), mount_path: path.into(), read_only: Some(false), ..VolumeMount::default() }
}

fn read_only_mount(name: &str, path: &str) -> VolumeMount {
    VolumeMount { read_only: Some(true), ..writable_mount(name, path) }
}

fn secret_volume(secret_name: &str) -> Volume {
    let source = SecretVolumeSource {
        secret_name: Some(secret_name.into()),
        default_mode: Some(SECRET_MODE),
        ..SecretVolumeSource::default()
    };
    Volume { secret: Some(source), ..Volume::default() }
}

fn claim_volume(claim_name: &str) -> Volume {
    let source = PersistentVolumeClaimVolumeSource { claim_name: claim_name.into(), read_only: None };
    Volume { persistent_volume_claim: Some(source), ..Volume::default() }
}

fn empty_dir_volume(source: EmptyDirVolumeSource) -> Volume {
    Volume { empty_dir: Some(source), ..Volume::default() }
}

impl SetBuilder<'_> {
    pub(super) fn archives(&self) -> Vec<ArchiveAccess<'_>> {
        let mut archives = Vec::new();
        if let Some(archive) = &self.spec.archive {
            let location = &archive.location;
            archives.push(ArchiveAccess { location, stem: "archive", url_flag: "--archive", read_only: false });
        }
        if let Some(location) = &self.spec.restore_from {
            archives.push(ArchiveAccess { location, stem: "restore", url_flag: "--restore-from", read_only: true });
        }
        archives
    }

    pub(super) fn volumes(&self) -> PodVolumes {
        let mut all = PodVolumes::default();
        let data_mount = writable_mount(DATA_VOLUME, DATA_DIR);
        if self.set.is_ephemeral() {
            let medium = if self.set.medium == Medium::Memory { "Memory" } else { "" };
            let source = EmptyDirVolumeSource {
                medium: Some(medium.into()),
                size_limit: Some(Quantity(self.storage().size.clone())),
                ..EmptyDirVolumeSource::default()
            };
            all.add(empty_dir_volume(source), data_mount);
        } else {
            // The StatefulSet controller adds the volume of the data claim.
            all.mounts.push(data_mount);
        }

        if self.spec.tls.enabled {
            let secret_name = tls::member_secret_name(&self.plan.name);
            all.add(secret_volume(&secret_name), read_only_mount("credentials", CREDENTIALS_DIR));
        }
        if self.uses_topology_annotations() {
            // The kubelet starts no container whose subPathExpr is empty. So this mount holds the store back until its
            // pod has been annotated with its host.
            let gate = VolumeMount { sub_path_expr: Some("$(HOST)".into()), ..read_only_mount("placed", "/placed") };
            all.add(empty_dir_volume(EmptyDirVolumeSource::default()), gate);
        }

        for archive in self.archives() {
            if let Some(secret_name) = &archive.location.secret_name {
                let mount = read_only_mount(&format!("{}-settings", archive.stem), &archive.settings_dir());
                all.add(secret_volume(secret_name), mount);
            }
            if let Some(claim_name) = &archive.location.claim_name
                && let Some(path) = archive.location.url.strip_prefix("file://")
            {
                let mount = VolumeMount { read_only: Some(archive.read_only), ..writable_mount(archive.stem, path) };
                all.add(claim_volume(claim_name), mount);
            }
        }
        all
    }
}
