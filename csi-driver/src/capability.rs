//! The ways in which a volume can be used.

use rustix::mount::MountFlags;

use crate::error::{Error, Result, missing};
use crate::proto::csi::VolumeCapability;
use crate::proto::csi::volume_capability::AccessType;
use crate::proto::csi::volume_capability::access_mode::Mode;

/// The `mountOptions` that are taken. Each is a flag of a pod's own mount, so none reaches FUSE as text.
const OPTIONS: [(&str, MountFlags); 7] = [
    ("ro", MountFlags::RDONLY),
    ("rw", MountFlags::empty()),
    ("noexec", MountFlags::NOEXEC),
    ("nosuid", MountFlags::NOSUID),
    ("nodev", MountFlags::NODEV),
    ("noatime", MountFlags::NOATIME),
    ("nodiratime", MountFlags::NODIRATIME),
];

/// The flags of a mount with this capability, if it is one that the driver has.
pub(crate) fn mount_flags(capability: Option<&VolumeCapability>) -> Result<MountFlags> {
    let capability = capability.ok_or_else(|| missing("volume capability"))?;
    let mount = match capability.access_type.as_ref().ok_or_else(|| missing("access type"))? {
        AccessType::Mount(mount) => mount,
        AccessType::Block(_) => {
            return Err(Error::Invalid("this release has no block volumes: use volumeMode: Filesystem".into()));
        }
    };
    if !mount.fs_type.is_empty() {
        return Err(Error::Invalid(format!(
            "this release cannot format a volume as {:?}: remove csi.storage.k8s.io/fstype from the StorageClass to \
             get a shared file system",
            mount.fs_type
        )));
    }
    // Whoever can write to a shared volume must not gain rights on another host by it.
    let mut flags = MountFlags::NOSUID | MountFlags::NODEV;
    match capability.access_mode.unwrap_or_default().mode() {
        Mode::Unknown => return Err(missing("known access mode")),
        Mode::SingleNodeReaderOnly | Mode::MultiNodeReaderOnly => flags |= MountFlags::RDONLY,
        _ => {}
    }
    for option in mount.mount_flags.iter().flat_map(|options| options.split(',')) {
        let (_, flag) = OPTIONS.iter().find(|(name, _)| *name == option.trim()).ok_or_else(|| {
            Error::Invalid(format!(
                "{option:?} is not a mount option (valid: {}); volume options go in the StorageClass's parameters",
                OPTIONS.map(|(name, _)| name).join(", ")
            ))
        })?;
        flags |= *flag;
    }
    Ok(flags)
}

pub(crate) fn check_all(capabilities: &[VolumeCapability]) -> Result<()> {
    if capabilities.is_empty() {
        return Err(missing("volume capabilities"));
    }
    capabilities.iter().try_for_each(|capability| mount_flags(Some(capability)).map(drop))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::csi::volume_capability::{AccessMode, MountVolume};

    fn flags(mode: Mode, options: &[&str]) -> Result<MountFlags> {
        let mount =
            MountVolume { fs_type: String::new(), mount_flags: options.iter().map(|&text| text.into()).collect() };
        let access_mode = Some(AccessMode { mode: mode.into() });
        mount_flags(Some(&VolumeCapability { access_type: Some(AccessType::Mount(mount)), access_mode }))
    }

    #[test]
    fn options_can_only_restrict_a_mount() {
        let always = MountFlags::NOSUID | MountFlags::NODEV;
        assert_eq!(flags(Mode::MultiNodeMultiWriter, &[]).unwrap(), always);
        assert_eq!(
            flags(Mode::MultiNodeReaderOnly, &["rw,noexec"]).unwrap(),
            always | MountFlags::RDONLY | MountFlags::NOEXEC
        );
        for option in ["suid", "noatime,user_id=0", "compression=zstd"] {
            assert!(
                flags(Mode::SingleNodeWriter, &[option]).unwrap_err().to_string().contains("is not a mount option")
            );
        }
        assert!(flags(Mode::Unknown, &[]).is_err());
    }
}
