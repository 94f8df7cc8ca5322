//! Parses CSI volume capabilities: the access type, the access mode and the mount options.
//!
//! The controller plugin checks them when a volume is created. The node plugin applies them when it stages and
//! publishes.

use std::fmt;

use blobweave_fs::{FsType, SelinuxContext};
use rustix::mount::MountFlags;

use crate::error::{Error, Result, missing};
use crate::proto::csi::VolumeCapability;
use crate::proto::csi::volume_capability::access_mode::Mode;
use crate::proto::csi::volume_capability::{AccessType, MountVolume};

/// The `mountOptions` that become flags of the bind mount on a target path, by name. A shared volume accepts no other
/// option but an SELinux context, so no free text from a user reaches FUSE.
const BIND_FLAGS: [(&str, MountFlags); 7] = [
    ("ro", MountFlags::RDONLY),
    ("rw", MountFlags::empty()),
    ("noexec", MountFlags::NOEXEC),
    ("nosuid", MountFlags::NOSUID),
    ("nodev", MountFlags::NODEV),
    ("noatime", MountFlags::NOATIME),
    ("nodiratime", MountFlags::NODIRATIME),
];

/// The form in which a pod sees a volume.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum VolumeKind {
    /// A file system that many hosts can mount at once.
    Shared,
    /// A block volume, as a raw device.
    Device,
    /// A block volume, as the file system on it.
    Formatted(FsType),
}

impl VolumeKind {
    pub fn from_capability(capability: &VolumeCapability) -> Result<Self> {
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

    /// The kind that the cluster records for a volume in this form.
    pub fn recorded(self) -> blobweave_client::VolumeKind {
        match self {
            Self::Shared => blobweave_client::VolumeKind::Shared,
            Self::Device => blobweave_client::VolumeKind::Raw,
            Self::Formatted(_) => blobweave_client::VolumeKind::Formatted,
        }
    }
}

impl fmt::Display for VolumeKind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shared => out.write_str("a shared file system"),
            Self::Device => out.write_str("a block device"),
            Self::Formatted(fs_type) => fs_type.fmt(out),
        }
    }
}

/// Why a capability is refused.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CapabilityError {
    /// A field is missing, or has a value that the driver does not accept.
    #[error(transparent)]
    Malformed(#[from] Error),
    /// The capability is well formed, but exceeds what a block volume can do. The specification gives that case one
    /// gRPC code at the node plugin and another at the controller plugin.
    #[error(
        "{0} is written by one host at a time: ask for ReadWriteOnce, ReadWriteOncePod or ReadOnlyMany, or for a shared \
         file system"
    )]
    BlockOnManyHosts(VolumeKind),
}

impl CapabilityError {
    pub fn for_node(self) -> Error {
        match self {
            Self::Malformed(error) => error,
            Self::BlockOnManyHosts(_) => Error::Precondition(self.to_string()),
        }
    }

    pub fn for_controller(self) -> Error {
        match self {
            Self::Malformed(error) => error,
            Self::BlockOnManyHosts(_) => Error::Invalid(self.to_string()),
        }
    }
}

/// Who may use a volume at the same time, according to its access mode.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Sharing {
    OnePod,
    OneHost,
    ManyHosts,
}

/// A capability that the driver supports.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Capability {
    pub kind: VolumeKind,
    /// The access mode lets no pod write.
    pub read_only: bool,
    /// The access mode allows one pod at a time.
    pub exclusive: bool,
    /// The access mode allows many hosts at a time.
    pub on_many_hosts: bool,
    /// The claim reads another namespace's volume, whose writers its locks must not hold up.
    pub is_of_share: bool,
    /// The flags of the bind mount on the target path.
    pub bind_flags: MountFlags,
    /// The other `mountOptions`, which are passed to ext4 or xfs unchecked.
    pub fs_options: Vec<String>,
    /// The kubelet adds this option on a host with SELinux.
    pub selinux_context: Option<SelinuxContext>,
    /// The pod's `fsGroup`.
    pub fs_group: Option<u32>,
}

impl Capability {
    pub fn parse(capability: Option<&VolumeCapability>) -> Result<Self, CapabilityError> {
        let capability = capability.ok_or_else(|| missing("volume capability"))?;
        let kind = VolumeKind::from_capability(capability)?;

        let mode = capability.access_mode.unwrap_or_default().mode();
        let read_only = matches!(mode, Mode::SingleNodeReaderOnly | Mode::MultiNodeReaderOnly);
        let sharing = match mode {
            Mode::Unknown => return Err(missing("known access mode").into()),
            Mode::SingleNodeWriter | Mode::SingleNodeSingleWriter | Mode::SingleNodeReaderOnly => Sharing::OnePod,
            Mode::SingleNodeMultiWriter => Sharing::OneHost,
            Mode::MultiNodeReaderOnly | Mode::MultiNodeSingleWriter | Mode::MultiNodeMultiWriter => Sharing::ManyHosts,
        };
        if sharing == Sharing::ManyHosts && kind.is_block() && !read_only {
            return Err(CapabilityError::BlockOnManyHosts(kind));
        }

        // Write access to a volume must not give privileges on a host, through a setuid program or a device node.
        let mut bind_flags = MountFlags::NOSUID | MountFlags::NODEV;
        bind_flags.set(MountFlags::RDONLY, read_only);
        let mut parsed = Self {
            kind,
            read_only,
            exclusive: sharing == Sharing::OnePod,
            on_many_hosts: sharing == Sharing::ManyHosts,
            is_of_share: false,
            bind_flags,
            fs_options: Vec::new(),
            selinux_context: None,
            fs_group: None,
        };

        if let Some(AccessType::Mount(mount)) = &capability.access_type {
            let options = mount.mount_flags.iter().flat_map(|options| split_options(options)).map(str::trim);
            for option in options.filter(|option| !option.is_empty()) {
                parsed.add_mount_option(option)?;
            }
            parsed.fs_group = parse_fs_group(&mount.volume_mount_group)?;
        }
        Ok(parsed)
    }

    fn add_mount_option(&mut self, option: &str) -> Result<()> {
        if let Some(context) = option.strip_prefix("context=") {
            let refusal = || Error::Invalid("the mount option context= must have an SELinux context, in quotes".into());
            self.selinux_context = Some(SelinuxContext::new(context.trim_matches('"')).ok_or_else(refusal)?);
            return Ok(());
        }
        match BIND_FLAGS.iter().find(|(name, _)| *name == option) {
            Some((_, flag)) => self.bind_flags |= *flag,
            None if self.kind.is_block() => self.fs_options.push(option.into()),
            None => {
                // Only the key is shown. The value may be a secret, and the error becomes an event in the claim's
                // namespace.
                let key = option.split_inclusive('=').next().unwrap_or(option);
                return Err(Error::Invalid(format!(
                    "{key:?} is not a mount option (valid: {}); volume options go in the StorageClass's parameters",
                    BIND_FLAGS.map(|(name, _)| name).join(", ")
                )));
            }
        }
        Ok(())
    }
}

/// Splits at the commas that are not within quotes.
fn split_options(options: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    options.split(move |character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    })
}

/// Returns `None` if the pod has no `fsGroup`.
fn parse_fs_group(text: &str) -> Result<Option<u32>> {
    if text.is_empty() {
        return Ok(None);
    }
    match text.parse() {
        // `chown` reads the largest number as "leave the group unchanged".
        Ok(gid) if gid != u32::MAX => Ok(Some(gid)),
        _ => Err(Error::Invalid(format!("the mount group {text:?} is not the number of a group"))),
    }
}

/// The one kind of volume that has all of `capabilities`. Errors have the controller plugin's codes.
pub(crate) fn common_kind(capabilities: &[VolumeCapability]) -> Result<VolumeKind> {
    let mut common = None;
    for capability in capabilities {
        let kind = Capability::parse(Some(capability)).map_err(CapabilityError::for_controller)?.kind;
        // A formatted volume can also be used as a raw device, so those two kinds combine to the formatted one.
        common = match (common, kind) {
            (None, _) | (Some(VolumeKind::Device), VolumeKind::Formatted(_)) => Some(kind),
            (Some(VolumeKind::Formatted(_)), VolumeKind::Device) => common,
            (Some(earlier), _) if earlier == kind => common,
            (Some(earlier), _) => return Err(Error::Invalid(format!("a volume cannot be both {earlier} and {kind}"))),
        };
    }
    common.ok_or_else(|| missing("volume capabilities"))
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::proto::csi::volume_capability::{AccessMode, BlockVolume};

    pub(crate) fn mount_capability(mode: Mode, fs_type: &str, options: &[&str]) -> VolumeCapability {
        let mount_flags = options.iter().map(|&text| text.into()).collect();
        let mount = MountVolume { fs_type: fs_type.into(), mount_flags, volume_mount_group: String::new() };
        VolumeCapability {
            access_type: Some(AccessType::Mount(mount)),
            access_mode: Some(AccessMode { mode: mode.into() }),
        }
    }

    #[test]
    fn options_can_only_restrict_a_mount() {
        let parse =
            |mode, fs_type, options: &[&str]| Capability::parse(Some(&mount_capability(mode, fs_type, options)));
        let always = MountFlags::NOSUID | MountFlags::NODEV;
        assert_eq!(parse(Mode::MultiNodeMultiWriter, "", &[]).unwrap().bind_flags, always);
        assert_eq!(
            parse(Mode::MultiNodeReaderOnly, "", &["rw,noexec"]).unwrap().bind_flags,
            always | MountFlags::RDONLY | MountFlags::NOEXEC
        );
        for option in ["suid", "noatime,user_id=0", "compression=zstd"] {
            let error = parse(Mode::SingleNodeWriter, "", &[option]).unwrap_err();
            assert!(error.to_string().contains("is not a mount option"));
        }
        let error = parse(Mode::SingleNodeWriter, "", &["password=secret"]).unwrap_err().to_string();
        assert!(error.contains("password=") && !error.contains("secret"), "{error}");
        let ext4 = parse(Mode::SingleNodeWriter, "ext4", &["noatime, data=journal,"]).unwrap();
        assert_eq!(ext4.bind_flags, always | MountFlags::NOATIME);
        assert_eq!(ext4.fs_options, ["data=journal"]);
        let context = r#"context="system_u:object_r:container_file_t:s0:c1,c2""#;
        for fs_type in ["", "xfs"] {
            let parsed = parse(Mode::SingleNodeWriter, fs_type, &[&format!("{context},noexec")]).unwrap();
            assert_eq!(parsed.selinux_context.unwrap().to_string(), context);
            assert_eq!((parsed.bind_flags, parsed.fs_options.len()), (always | MountFlags::NOEXEC, 0));
        }
        assert!(parse(Mode::SingleNodeWriter, "", &[r#"context="a:b:c"",user_id=0""#]).is_err());
        assert!(parse(Mode::Unknown, "", &[]).is_err());
        assert_eq!(parse_fs_group("").unwrap(), None);
        assert_eq!(parse_fs_group("2000").unwrap(), Some(2000));
        assert!(["staff", "-1", "4294967295"].into_iter().all(|text| parse_fs_group(text).is_err()));
    }

    #[test]
    fn a_volume_is_of_one_kind_and_a_block_volume_is_written_by_one_host() {
        let [shared, ext4, xfs] =
            ["", "ext4", "xfs"].map(|fs_type| mount_capability(Mode::SingleNodeWriter, fs_type, &[]));
        let device = VolumeCapability { access_type: Some(AccessType::Block(BlockVolume {})), ..shared.clone() };
        let kind = |one: &VolumeCapability, other: &VolumeCapability| common_kind(&[one.clone(), other.clone()]).ok();
        assert_eq!([kind(&xfs, &device), kind(&device, &xfs)], [Some(VolumeKind::Formatted(FsType::Xfs)); 2]);
        assert_eq!(
            [kind(&shared, &shared), kind(&device, &device)],
            [Some(VolumeKind::Shared), Some(VolumeKind::Device)]
        );
        assert_eq!([kind(&shared, &device), kind(&device, &shared), kind(&ext4, &xfs)], [None; 3]);
        assert!(Capability::parse(Some(&mount_capability(Mode::MultiNodeReaderOnly, "ext4", &[]))).unwrap().read_only);
        let many_hosts = mount_capability(Mode::MultiNodeSingleWriter, "ext4", &[]);
        assert!(matches!(Capability::parse(Some(&many_hosts)).unwrap_err().for_node(), Error::Precondition(_)));
        assert!(matches!(common_kind(&[ext4, many_hosts]), Err(Error::Invalid(_))));
    }
}
