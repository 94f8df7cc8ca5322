//! The handle through which one tenant's values are read and written. Its operations are in the files named after them.

use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{TenantId, VolumeId};
use blobweave_core::options::{Durability, VolumeOptions};

use crate::Stores;
use crate::calls::TouchMode;
use crate::carried::CarriedPages;
use crate::window::VolumeWindow;

/// One tenant's pages, lists and nodes. Clones are cheap.
#[derive(Clone)]
pub struct TenantValues {
    pub(crate) stores: Arc<Stores>,
    pub(crate) tenant: TenantId,
    /// Set if the handle belongs to a volume with `durability: memory`.
    write_back: Option<Arc<WriteBack>>,
    /// Set if the handle belongs to a volume. Only such a handle reads through the read cache.
    pub(crate) fetch_window: Option<Arc<VolumeWindow>>,
    /// Set if the handle belongs to a blob that has pages which are only on the version managers.
    pub(crate) carried: Option<CarriedPages>,
}

/// The settings of a volume whose pages the providers acknowledge from RAM, and flush later.
struct WriteBack {
    flush_interval: Duration,
    pool: Option<String>,
}

/// Whether a volume may point at values that were written through another handle.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    Allowed,
    /// The values belong to another tenant, or came through another [`Stores`].
    OtherTenantOrClient,
    /// The values may be only in RAM, and the volume does not write back to the same pool.
    LessDurable,
}

impl Stores {
    /// A handle for which a copy counts only once it is durable.
    pub fn of_tenant(self: &Arc<Self>, tenant: TenantId) -> TenantValues {
        TenantValues { stores: self.clone(), tenant, write_back: None, fetch_window: None, carried: None }
    }
}

impl TenantValues {
    /// The same handle with a volume's durability, and its share of the fetches.
    pub(crate) fn for_volume(mut self, volume: VolumeId, options: &VolumeOptions) -> Self {
        self.fetch_window = Some(self.stores.fetch_windows.of_volume(volume, options.pool.as_deref()));
        if options.durability == Durability::Memory {
            let write_back = WriteBack { flush_interval: options.flush_interval, pool: options.pool.clone() };
            self.write_back = Some(Arc::new(write_back));
        }
        self
    }

    pub fn tenant(&self) -> TenantId {
        self.tenant
    }

    pub fn stores(&self) -> &Stores {
        &self.stores
    }

    /// Whether this handle's volume may commit extents that name the values of `source`.
    pub fn sharing_from(&self, source: &Self) -> Sharing {
        if source.tenant != self.tenant || !Arc::ptr_eq(&source.stores, &self.stores) {
            return Sharing::OtherTenantOrClient;
        }
        match (&source.write_back, &self.write_back) {
            (None, _) => Sharing::Allowed,
            (Some(theirs), Some(ours)) if theirs.pool == ours.pool => Sharing::Allowed,
            _ => Sharing::LessDurable,
        }
    }

    /// For how long a provider may keep a page only in RAM, or `None` if a put must wait for the disk.
    pub(crate) fn flush_within(&self) -> Option<Duration> {
        self.write_back.as_ref().map(|write_back| write_back.flush_interval)
    }

    pub(crate) fn touch_mode(&self) -> TouchMode {
        if self.write_back.is_some() { TouchMode::Buffered } else { TouchMode::Durable }
    }
}
