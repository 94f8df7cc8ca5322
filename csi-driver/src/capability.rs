//! The ways in which a volume can be used.

use std::fmt;

use blobweave_fs::FsType;
use rustix::mount::MountFlags;

use crate::error::{Error, Result, missing};
use crate::proto::csi::VolumeCapability;
use crate::proto::csi::volume_capability::access_mode::Mode;
use crate::proto::csi::volume_capability::{AccessType, MountVolume};

/// The `mountOptions` that are flags of a pod's own mount. No other is taken for a shared volume, so none reaches FUSE
/// as text.
const FLAGS: [(&str, MountFlags); 7] = [
    ("ro", MountFlags::RDONLY),
    ("rw", MountFlags::empty()),
    ("noexec", MountFlags::NOEXEC),
    ("nosuid", MountFlags::NOSUID),
    ("nodev", MountFlags::NODEV),
    ("noatime", MountFlags::NOATIME),
    ("nodiratime", MountFlags::NODIRATIME),
];

/// What a pod gets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Shared,
    /// A block volume, as a device.
    Device,
    /// A block volume, as the file system on it.
    Formatted(FsType),
}

impl Kind {
    pub fn of(capability: &VolumeCapability) -> Result<Self> {
        match capability.access_type.as_ref().ok_or_else(|| missing("access type"))? {
            AccessType::Block(_) => Ok(Self::Device),
            AccessType::Mount(mount) if mount.fs_type.trim().is_empty() => Ok(Self::Shared),
            AccessType::Mount(MountVolume { fs_type, .. }) => fs_type.trim().parse().map(Self::Formatted).map_err(|_| {
                Error::Invalid(format!(
                    "cannot format a volume as {fs_type:?}: set csi.storage.k8s.io/fstype to ext4 or xfs, or remove it \
                     to get a shared file system"
                ))
            }),
        }
    }

    pub fn is_block(self) -> bool {
        self != Self::Shared
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shared => out.write_str("a shared file system"),
            Self::Device => out.write_str("a block device"),
            Self::Formatted(fs_type) => fs_type.fmt(out),
        }
    }
}

/// A capability that the driver has, checked and typed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Capability {
    pub kind: Kind,
    /// The access mode lets no pod write.
    pub read_only: bool,
    /// The access mode lets in one pod at a time.
    pub exclusive: bool,
    pub flags: MountFlags,
    /// The `mountOptions` that are for ext4 or xfs to judge.
    pub options: Vec<String>,
    /// The pod's `fsGroup`.
    pub group: Option<u32>,
}

impl Capability {
    pub fn parse(capability: Option<&VolumeCapability>) -> Result<Self> {
        let capability = capability.ok_or_else(|| missing("volume capability"))?;
        let kind = Kind::of(capability)?;
        let (many_hosts, many_pods, read_only) = match capability.access_mode.unwrap_or_default().mode() {
            Mode::Unknown => return Err(missing("known access mode")),
            Mode::SingleNodeWriter | Mode::SingleNodeSingleWriter => (false, false, false),
            Mode::SingleNodeReaderOnly => (false, false, true),
            Mode::SingleNodeMultiWriter => (false, true, false),
            Mode::MultiNodeReaderOnly => (true, true, true),
            Mode::MultiNodeSingleWriter | Mode::MultiNodeMultiWriter => (true, true, false),
        };
        if many_hosts && kind.is_block() {
            return Err(Error::Precondition(format!(
                "{kind} is for one host at a time: ask for ReadWriteOnce or ReadWriteOncePod, or for a shared file \
                 system"
            )));
        }
        // Whoever can write to a volume must not gain rights on a host by it.
        let mut flags = MountFlags::NOSUID | MountFlags::NODEV;
        flags.set(MountFlags::RDONLY, read_only);
        let mut parsed = Self { kind, read_only, exclusive: !many_pods, flags, options: Vec::new(), group: None };
        if let Some(AccessType::Mount(mount)) = &capability.access_type {
            let options = mount.mount_flags.iter().flat_map(|options| options.split(',')).map(str::trim);
            options.filter(|option| !option.is_empty()).try_for_each(|option| parsed.add(option))?;
            parsed.group = group(&mount.volume_mount_group)?;
        }
        Ok(parsed)
    }

    fn add(&mut self, option: &str) -> Result<()> {
        match FLAGS.iter().find(|(name, _)| *name == option) {
            Some((_, flag)) => self.flags |= *flag,
            None if self.kind.is_block() => self.options.push(option.into()),
            None => {
                // A value may be a secret, and the refusal becomes an event in the claim's namespace.
                let key = option.split_inclusive('=').next().unwrap_or(option);
                return Err(Error::Invalid(format!(
                    "{key:?} is not a mount option (valid: {}); volume options go in the StorageClass's parameters",
                    FLAGS.map(|(name, _)| name).join(", ")
                )));
            }
        }
        Ok(())
    }
}

fn group(text: &str) -> Result<Option<u32>> {
    // To `chown`, the largest number means "as it is".
    let number = || text.parse().ok().filter(|group| *group != u32::MAX);
    let refusal = || Error::Invalid(format!("the mount group {text:?} is not the number of a group"));
    (!text.is_empty()).then(|| number().ok_or_else(refusal)).transpose()
}

/// The kind of volume that has all of them.
pub(crate) fn common_kind(capabilities: &[VolumeCapability]) -> Result<Kind> {
    let mut common = None;
    for capability in capabilities {
        let kind = match Capability::parse(Some(capability)) {
            // What exceeds a volume's capabilities on a host is an invalid argument to the controller.
            Err(Error::Precondition(excess)) => return Err(Error::Invalid(excess)),
            parsed => parsed?.kind,
        };
        common = match (common, kind) {
            (None | Some(Kind::Device), Kind::Device | Kind::Formatted(_)) | (None, Kind::Shared) => Some(kind),
            (Some(Kind::Formatted(_)), Kind::Device) => common,
            (Some(other), _) if other == kind => common,
            (Some(other), _) => return Err(Error::Invalid(format!("a volume cannot be both {other} and {kind}"))),
        };
    }
    common.ok_or_else(|| missing("volume capabilities"))
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::proto::csi::volume_capability::{AccessMode, BlockVolume};

    pub(crate) fn mount(mode: Mode, fs_type: &str, options: &[&str]) -> VolumeCapability {
        let mount_flags = options.iter().map(|&text| text.into()).collect();
        let mount = MountVolume { fs_type: fs_type.into(), mount_flags, volume_mount_group: String::new() };
        VolumeCapability {
            access_type: Some(AccessType::Mount(mount)),
            access_mode: Some(AccessMode { mode: mode.into() }),
        }
    }

    #[test]
    fn options_can_only_restrict_a_mount() {
        let parse = |mode, fs_type, options: &[&str]| Capability::parse(Some(&mount(mode, fs_type, options)));
        let always = MountFlags::NOSUID | MountFlags::NODEV;
        assert_eq!(parse(Mode::MultiNodeMultiWriter, "", &[]).unwrap().flags, always);
        assert_eq!(
            parse(Mode::MultiNodeReaderOnly, "", &["rw,noexec"]).unwrap().flags,
            always | MountFlags::RDONLY | MountFlags::NOEXEC
        );
        for option in ["suid", "noatime,user_id=0", "compression=zstd"] {
            let refusal = parse(Mode::SingleNodeWriter, "", &[option]).unwrap_err();
            assert!(refusal.to_string().contains("is not a mount option"));
        }
        let refusal = parse(Mode::SingleNodeWriter, "", &["password=secret"]).unwrap_err().to_string();
        assert!(refusal.contains("password=") && !refusal.contains("secret"), "{refusal}");
        let ext4 = parse(Mode::SingleNodeWriter, "ext4", &["noatime, data=journal,"]).unwrap();
        assert_eq!((ext4.flags, ext4.options), (always | MountFlags::NOATIME, vec!["data=journal".to_owned()]));
        assert!(parse(Mode::Unknown, "", &[]).is_err());
        assert_eq!((group("").unwrap(), group("2000").unwrap()), (None, Some(2000)));
        assert!(["staff", "-1", "4294967295"].into_iter().all(|text| group(text).is_err()));
    }

    #[test]
    fn a_volume_is_of_one_kind_and_a_block_volume_is_for_one_host() {
        let [shared, ext4, xfs] = ["", "ext4", "xfs"].map(|fs_type| mount(Mode::SingleNodeWriter, fs_type, &[]));
        let device = VolumeCapability { access_type: Some(AccessType::Block(BlockVolume {})), ..shared.clone() };
        let kind = |one: &VolumeCapability, other: &VolumeCapability| common_kind(&[one.clone(), other.clone()]).ok();
        assert_eq!([kind(&xfs, &device), kind(&device, &xfs)], [Some(Kind::Formatted(FsType::Xfs)); 2]);
        assert_eq!([kind(&shared, &shared), kind(&device, &device)], [Some(Kind::Shared), Some(Kind::Device)]);
        assert_eq!([kind(&shared, &device), kind(&device, &shared), kind(&ext4, &xfs)], [None; 3]);
        let many_hosts = mount(Mode::MultiNodeReaderOnly, "ext4", &[]);
        assert!(matches!(Capability::parse(Some(&many_hosts)), Err(Error::Precondition(_))));
        assert!(matches!(common_kind(&[ext4, many_hosts]), Err(Error::Invalid(_))));
    }
}
