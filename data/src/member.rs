//! One store as a member of a group: what quorums and reads need to know about it, and how a call is addressed to it.

use std::sync::Arc;

use blobweave_core::id::{Epoch, StoreId, TenantId, ValueRef};
use blobweave_proto::Result;
use blobweave_proto::v1::ValueSize;

use crate::calls::{Queues, Scope, Touch, TouchMode};

/// The epoch of a touch that only asks, and stamps nothing.
pub(crate) const NO_STAMP: Epoch = 0;

/// A store's place in a group, according to one revision of the cluster map.
#[derive(Clone)]
pub(crate) struct Member {
    pub(crate) queues: Arc<Queues>,
    pub(crate) map_revision: u64,
    /// The store is up in the map, and has not failed or lagged lately.
    pub(crate) responsive: bool,
    /// The store enters the group when the current move ends.
    pub(crate) joining: bool,
    /// The store leaves the group when the current move ends.
    pub(crate) leaving: bool,
}

impl Member {
    pub(crate) fn id(&self) -> StoreId {
        self.queues.peer.id
    }

    pub(crate) fn scope(&self, tenant: TenantId) -> Scope {
        Scope { tenant, map_revision: self.map_revision }
    }

    /// Asks the store for a value's size, which is zero if the store lacks the value. The store also stamps the value
    /// with `epoch`, unless that is [`NO_STAMP`].
    pub(crate) async fn touch(
        &self,
        tenant: TenantId,
        value: ValueRef,
        epoch: Epoch,
        mode: TouchMode,
    ) -> Result<ValueSize> {
        self.queues.touches.call(Touch { scope: self.scope(tenant), epoch, mode, value }).await
    }
}
