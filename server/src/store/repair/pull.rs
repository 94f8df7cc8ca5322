//! Listing a peer's buckets, and fetching what this store lacks.

use std::sync::Arc;
use std::time::Duration;

use blobweave_client::Result;
use blobweave_client::wire::Link;
use blobweave_core::id::{GroupId, StoreId};
use bytes::Bytes;
use tokio::time::{Instant, sleep_until};

use super::proto::repair_client::RepairClient;
use super::proto::{FetchRequest, ListRequest, Listed};
use super::within;
use crate::store::record::{Key, record_bytes};
use crate::store::write::Value;
use crate::store::{Store, index};

const BYTES_PER_SECOND: u64 = 128 << 20;
/// What listing a value counts as against that rate.
const LISTED_BYTES: u64 = 2 << 10;
const BATCH_BYTES: u64 = 4 << 20;
const TIMEOUT: Duration = Duration::from_secs(20);

pub struct Pull<'a> {
    pub store: &'a Arc<Store>,
    pub peer: StoreId,
    pub client: RepairClient<Link>,
    pub group: GroupId,
}

impl Pull<'_> {
    /// Gives how many of the peer's values in these buckets the store lacked.
    pub async fn buckets(mut self, buckets: &[u8]) -> Result<usize> {
        let (mut after, mut lacked) = (Bytes::new(), 0);
        loop {
            let began = Instant::now();
            let buckets = Bytes::copy_from_slice(buckets);
            let request = ListRequest { store: self.peer.0, group: self.group.0, buckets, after: after.clone() };
            let reply = within(TIMEOUT, self.client.list(request)).await?;
            let next = reply.values.last().map(|last| last.key.clone()).filter(|last| reply.more && *last > after);
            let listed = reply.values.len() as u64;
            let lacking = self.lacking(reply.values).await?;
            pace(began, listed * LISTED_BYTES).await;
            lacked += lacking.len();
            let (mut batch, mut bytes) = (Vec::new(), 0);
            for (key, listed) in lacking {
                if self.store.sweeps.doubts(self.group, listed.stamp, reply.swept) {
                    continue;
                }
                bytes += u64::from(listed.stored_bytes);
                batch.push((key, listed));
                if bytes >= BATCH_BYTES {
                    self.fetch(std::mem::take(&mut batch), std::mem::take(&mut bytes), reply.swept).await?;
                }
            }
            self.fetch(batch, bytes, reply.swept).await?;
            let Some(next) = next else { return Ok(lacked) };
            after = next;
        }
    }

    async fn lacking(&self, listed: Vec<Listed>) -> Result<Vec<(Key, Listed)>> {
        let keyed =
            listed.into_iter().map(|listed| Ok((Key::decode(&listed.key)?, listed))).collect::<Result<Vec<_>>>()?;
        let group = self.group;
        let look_up = move |store: &Store| {
            store.view(|rows| {
                let mut lacking = Vec::new();
                for (key, listed) in keyed {
                    if key.group == group && index::get(rows, &key)?.is_none() {
                        lacking.push((key, listed));
                    }
                }
                Ok(lacking)
            })
        };
        self.store.blocking(look_up).await
    }

    async fn fetch(&mut self, batch: Vec<(Key, Listed)>, bytes: u64, swept: Option<u64>) -> Result<()> {
        if batch.is_empty() {
            return Ok(());
        }
        let began = Instant::now();
        // A full store would fetch the same batch over and over, only to refuse it.
        let room = self.store.blocking(|store| store.space.room()).await?;
        room.admit(batch.iter().map(|(_, listed)| (record_bytes(listed.stored_bytes), listed.reserved)))?;
        let request =
            FetchRequest { store: self.peer.0, keys: batch.iter().map(|(_, listed)| listed.key.clone()).collect() };
        let pages = within(TIMEOUT, self.client.fetch(request)).await?.pages;
        let mut values = Vec::with_capacity(batch.len());
        for ((key, Listed { stamp, reserved, .. }), page) in batch.into_iter().zip(pages) {
            // A sweep may have begun here in the meantime.
            if !page.is_empty() && !self.store.sweeps.doubts(self.group, stamp, swept) {
                values.push(Value { key, page, stamp, reserved });
            }
        }
        tracing::debug!("repairing {} values of group {} from store {}", values.len(), self.group, self.peer);
        self.store.put(values).await?;
        pace(began, bytes).await;
        Ok(())
    }
}

async fn pace(began: Instant, bytes: u64) {
    sleep_until(began + Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND as f64)).await;
}
