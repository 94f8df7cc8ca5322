//! The names of things. None is an address, and none is used twice.

use std::fmt;

use crate::format::DecodeError;

/// Each commit to a volume gets its next number.
pub type Version = u64;

/// A period that pages are stamped with. Each garbage collection begins a new one, and the first is 1.
pub type Epoch = u64;

macro_rules! number_id {
    ($(#[$doc:meta])* $name:ident($number:ty), $shown:literal) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
        pub struct $name(pub $number);

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(out, $shown, self.0)
            }
        }
    };
}

macro_rules! bytes_id {
    ($(#[$doc:meta])* $name:ident($length:literal)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub [u8; $length]);

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, out)
            }
        }

        impl TryFrom<&[u8]> for $name {
            type Error = DecodeError;

            fn try_from(bytes: &[u8]) -> Result<Self, DecodeError> {
                let wrong = DecodeError::Corrupt(concat!("a ", stringify!($name), " must have ", $length, " bytes"));
                bytes.try_into().map(Self).map_err(|_| wrong)
            }
        }
    };
}

number_id!(
    /// A placement group.
    GroupId(u32),
    "{}"
);
number_id!(
    /// A provider or a metadata shard.
    StoreId(u64),
    "{:016x}"
);
number_id!(
    /// A volume. Its name may be used again after it is deleted; its id is not.
    VolumeId(u64),
    "{}"
);
number_id!(
    /// A file or directory within a volume. It stays the same across renames, clones and rollbacks.
    InodeId(u64),
    "{}"
);
number_id!(
    /// A version manager. It is chosen at random with the data directory.
    ManagerId(u64),
    "{:016x}"
);
number_id!(
    /// A lease, under which a mount holds its locks, its attachment and its write delegation.
    LeaseId(u64),
    "{}"
);
bytes_id!(
    /// Chosen when the cluster is founded.
    ClusterId(16)
);
bytes_id!(
    /// The scope of access and of deduplication.
    TenantId(16)
);
bytes_id!(
    /// One weave of one blob.
    TicketId(16)
);
bytes_id!(
    /// The name of a value: the BLAKE3 hash of a page or an extent list, or the position of a node.
    ValueName(32)
);

impl InodeId {
    pub const ROOT: Self = Self(1);
}

impl TenantId {
    pub fn of(name: &str) -> Self {
        let mut id = [0; 16];
        blake3::Hasher::new_derive_key("blobweave tenant").update(name.as_bytes()).finalize_xof().fill(&mut id);
        Self(id)
    }
}

impl ValueName {
    pub fn of_content(content: &[u8]) -> Self {
        Self(blake3::hash(content).into())
    }

    pub(crate) fn of_node(ticket: TicketId, level: u8, index: u64) -> Self {
        let mut name = [0; 32];
        name[..16].copy_from_slice(&ticket.0);
        name[16] = level;
        name[17..25].copy_from_slice(&index.to_be_bytes());
        Self(name)
    }

    /// What a mark records of a value. Two values that collide under one salt are told apart by the next.
    pub fn fingerprint(&self, tenant: TenantId, salt: u64) -> u64 {
        let mut print = [0; 8];
        blake3::Hasher::new()
            .update(&salt.to_le_bytes())
            .update(&tenant.0)
            .update(&self.0)
            .finalize_xof()
            .fill(&mut print);
        u64::from_le_bytes(print)
    }
}

/// Where a value is kept. It names a group, never a store, so moving values changes only the cluster map.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ValueRef {
    pub group: GroupId,
    pub name: ValueName,
}

impl fmt::Display for ValueRef {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} of group {}", self.name, self.group)
    }
}
