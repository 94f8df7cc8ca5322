//! Restamping values with a newer epoch, so that garbage collection spares them until they are committed.

use blobweave_core::extent::Extent;
use blobweave_core::id::{Epoch, ValueRef};
use blobweave_core::tree::NodeSource;
use blobweave_proto::{Error, ErrorKind, Result};
use futures::future::try_join_all;

use crate::TenantValues;
use crate::member::Member;
use crate::presence::has_value;

/// How many extents to pass to [`TenantValues::touch_extents`] at a time, since it touches them all concurrently.
pub const TOUCH_BATCH: usize = 1024;

impl TenantValues {
    /// Stamps a value with `epoch` on a quorum of its group. Fails with `StaleEpoch` if a sweep has removed the value.
    pub async fn touch(&self, value: ValueRef, epoch: Epoch) -> Result<()> {
        let tenant = self.tenant;
        let mode = self.touch_mode();
        let touch = move |member: Member| async move {
            if has_value(member.touch(tenant, value, epoch, mode).await?)? {
                return Ok(());
            }
            let message = "garbage collection took the data before it was committed: write it again";
            Err(Error::new(ErrorKind::StaleEpoch, message))
        };
        let attempt = || async {
            // The quorum ignores a move, because the joining store may not have the value yet. Sweeps make up for the
            // stamps that it misses.
            let mut members = self.stores.full_members(value.group)?;
            for member in &mut members {
                member.leaving = false;
            }
            self.stores.on_quorum(members, touch).await
        };
        self.stores.retry(attempt).await
    }

    /// Stamps the values that the extents name directly.
    pub async fn touch_extents(&self, extents: &[Extent], epoch: Epoch) -> Result<()> {
        let touches: Vec<_> = extents.iter().filter_map(Extent::value).map(|value| self.touch(value, epoch)).collect();
        try_join_all(touches).await.map(drop)
    }

    /// Stamps the values that the extents name, and all that can be reached through their lists.
    pub async fn touch_reachable(&self, extents: &[Extent], epoch: Epoch) -> Result<()> {
        let mut pending = extents.to_vec();
        while !pending.is_empty() {
            let batch = pending.split_off(pending.len().saturating_sub(TOUCH_BATCH));
            self.touch_extents(&batch, epoch).await?;
            for extent in batch {
                let Some(list) = extent.indirection() else { continue };
                for node in self.fetch(&[list]).await? {
                    pending.extend(node.expand(&extent)?);
                }
            }
        }
        Ok(())
    }
}
