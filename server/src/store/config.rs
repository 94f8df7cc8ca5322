//! A store's settings, their defaults and their checks.

use std::time::Duration;

use blobweave_core::limits::check_label;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::memory;

use crate::{ArchiveConfig, Listener, Role};

const MIN_BUFFER_BYTES: usize = 1 << 20;
const MIN_CAPACITY_BYTES: u64 = 1 << 20;
const MIN_REPAIR_BYTES_PER_SECOND: u64 = 64 << 10;

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct StoreConfig {
    /// [`Role::Provider`] or [`Role::MetadataShard`].
    pub role: Role,
    /// The version managers, each as `HOST:PORT`.
    pub managers: Vec<String>,
    /// Where others reach the store, if not at the address that it listens on.
    pub advertise: Option<String>,
    /// The machine that the store runs on. No two copies of a value share a host.
    pub host: String,
    /// The failure domain above the host, or empty for none.
    pub zone: String,
    pub pool: String,
    /// The most that the segments may take. With `None` they may take nearly all of the disk.
    pub capacity_bytes: Option<u64>,
    /// The most that the store copies from other stores, for repair and for moves together.
    pub repair_bytes_per_second: u64,
    /// About how long the background scrub takes to read all that the store holds.
    pub scrub_interval: Duration,
    /// The size of the write-back buffer, which holds unwritten pages of volumes with `durability: memory`.
    pub buffer_bytes: usize,
    /// The data directory is lost with the host. Only volumes that name the store's pool use such a store.
    pub ephemeral: bool,
    /// How long an ephemeral store that is told to stop waits for other stores to copy what it holds.
    pub hand_over_for: Duration,
    /// The cluster's archive. It must be the same on every server.
    pub archive: Option<ArchiveConfig>,
    /// The archive that the cluster was restored from. It must be the same on every server.
    pub restore_from: Option<ArchiveConfig>,
}

impl StoreConfig {
    /// A store in the pool `default`, with this machine's name for its host.
    pub fn new(role: Role, managers: Vec<String>) -> Self {
        Self {
            role,
            managers,
            advertise: None,
            host: rustix::system::uname().nodename().to_string_lossy().into_owned(),
            zone: String::new(),
            pool: "default".to_owned(),
            capacity_bytes: None,
            repair_bytes_per_second: 128 << 20,
            scrub_interval: Duration::from_secs(7 * 24 * 3600),
            buffer_bytes: memory::share(256 << 20, 8),
            ephemeral: false,
            hand_over_for: Duration::from_secs(100),
            archive: None,
            restore_from: None,
        }
    }

    /// Checks every setting but the managers and the archives. Returns what heartbeats say of the store, without its
    /// id.
    pub(super) fn profile(&self, listener: &Listener) -> Result<proto::StoreProfile> {
        let invalid = |message: String| Err(Error::new(ErrorKind::Invalid, message));
        let role = match self.role {
            Role::Provider => proto::StoreRole::Provider,
            Role::MetadataShard => proto::StoreRole::MetadataShard,
            other => return invalid(format!("a {other} is not a store: name a provider or a metadata shard")),
        };
        if let Some(bytes) = self.capacity_bytes.filter(|bytes| *bytes < MIN_CAPACITY_BYTES) {
            return invalid(format!("a capacity of {bytes} bytes is too small: give --capacity at least 1Mi"));
        }
        if self.repair_bytes_per_second < MIN_REPAIR_BYTES_PER_SECOND {
            let rate = self.repair_bytes_per_second;
            return invalid(format!("repair at {rate} bytes a second is too slow: give --repair-rate at least 64Ki"));
        }
        if self.buffer_bytes < MIN_BUFFER_BYTES {
            return invalid(format!(
                "a buffer of {} bytes is too small: give --buffer at least 1Mi",
                self.buffer_bytes
            ));
        }
        if self.ephemeral && role != proto::StoreRole::Provider {
            return invalid("only providers can be ephemeral: leave out --ephemeral".to_owned());
        }
        check_label("host", &self.host)?;
        check_label("pool", &self.pool)?;
        if !self.zone.is_empty() {
            check_label("zone", &self.zone)?;
        }
        if let Some(address) = &self.advertise {
            listener.transport().check_address(address)?;
        }
        Ok(proto::StoreProfile {
            id: 0,
            role: role.into(),
            address: self.advertise.clone().unwrap_or_else(|| listener.address().to_string()),
            host: self.host.clone(),
            zone: self.zone.clone(),
            pool: self.pool.clone(),
            ephemeral: self.ephemeral,
        })
    }
}
