//! Tickets: handing them to writers, and finishing those that writers do not.
//!
//! A ticket covers a blob's whole tail, and points only at nodes that exist. So tickets do not depend on one another:
//! when one is slow another is issued, and the first to be reported wins.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use blobweave_core::id::{TenantId, ValueName, Version};
use blobweave_proto::v1::Kind;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::runtime;
use bytes::Bytes;
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Leader;
use crate::manager::state::WEAVE_EXTENTS;
use crate::manager::state::keys::{self, Table};
use crate::manager::state::record::command::Action;
use crate::manager::state::record::{Due, Recheck, Volume};

/// A second ticket is issued when the tail has grown by this much since the first.
const OVERTAKE_EXTENTS: u32 = 3 * WEAVE_EXTENTS;
const TICKETS_PER_REPLY: usize = 4;
const LOOK_EVERY: Duration = Duration::from_millis(250);
const BLOBS_PER_LOOK: usize = 4096;
const WEAVES_AT_ONCE: usize = 16;

/// A volume and an inode.
type BlobId = (u64, u64);

#[derive(Default)]
pub struct Weaves {
    /// The latest ticket of each blob that is due, or when it was first seen to be.
    issued: Mutex<BTreeMap<BlobId, Issued>>,
    /// Blobs that no writer is waited for.
    urgent: Mutex<BTreeSet<BlobId>>,
    wake: Notify,
}

struct Issued {
    at: Instant,
    /// The tree that it builds on, and the length of the tail that it covers.
    covers: Option<(Version, u32)>,
}

impl Weaves {
    /// Has the leader weave now: a commit found a tail full, or its writer gets no ticket.
    pub fn hurry(&self, volume: u64, due: &[Due]) {
        let mut urgent = self.urgent.lock();
        for due in due.iter().take(BLOBS_PER_LOOK.saturating_sub(urgent.len())) {
            urgent.insert((volume, due.inode));
            self.wake.notify_one();
        }
    }

    fn claim(&self, volume: u64, due: &Due) -> bool {
        let mut issued = self.issued.lock();
        let covered = issued.get(&(volume, due.inode)).and_then(|issued| issued.covers);
        let needed = covered.is_none_or(|(woven, extents)| {
            due.woven > woven || (due.woven == woven && due.tail_extents >= extents + OVERTAKE_EXTENTS)
        });
        if needed {
            issued.insert(
                (volume, due.inode),
                Issued { at: Instant::now(), covers: Some((due.woven, due.tail_extents)) },
            );
        }
        needed
    }
}

impl Leader {
    /// For the writer whose commit left these blobs due.
    pub fn issue_tickets(&self, volume: u64, due: &[Due]) -> Vec<proto::Ticket> {
        let claimed = due.iter().filter(|due| self.weaves.claim(volume, due)).take(TICKETS_PER_REPLY);
        // The commit stands without a ticket, and whatever fails here is met again by the leader's own weave.
        claimed.filter_map(|due| Some(self.ticket((volume, due.inode)).ok()??.1)).collect()
    }

    fn ticket(&self, (volume, inode): BlobId) -> Result<Option<(TenantId, proto::Ticket)>> {
        let rows = self.consensus.local();
        let Some(volume) = Table::Volume.of(volume).get::<Volume>(&*rows)?.filter(|volume| !volume.retired) else {
            return Ok(None);
        };
        let chain = volume.chain(&*rows, volume.head + 1)?;
        let files = volume.files(&*rows, &chain);
        let Some(file) = files.get(inode)?.filter(|file| file.inode.kind() == Kind::Blob && file.inode.is_due()) else {
            return Ok(None);
        };
        // What is only staged may still change within its version.
        let through = file.inode.version.min(volume.head);
        let layout = files.layout(&file, through)?;
        if layout.tail.is_empty() {
            return Ok(None);
        }
        let id: [u8; 16] = runtime::random();
        let group = self.stores.map().node_choices().best(&ValueName::of_content(&id), |_| true);
        let group =
            group.ok_or_else(|| Error::new(ErrorKind::Unavailable, "no group of metadata shards has a majority up"))?;
        let span = proto::WeaveSpan {
            volume: volume.id,
            branch: volume.branch_at(volume.head)?,
            inode,
            after: file.inode.woven,
            through,
        };
        let (id, epoch) = (Bytes::copy_from_slice(&id), self.news.borrow().epoch);
        Ok(Some((
            TenantId::of(&volume.tenant),
            proto::Ticket { id, group: group.0, epoch, layout: Some(layout), span: Some(span) },
        )))
    }

    pub async fn finish_weaves(&self) {
        loop {
            let _ = tokio::time::timeout(LOOK_EVERY, self.weaves.wake.notified()).await;
            let blobs = self.overdue().inspect_err(|error| tracing::warn!("cannot look for weaves: {error:#}"));
            let finish = |blob: BlobId| async move {
                if let Err(error) = self.finish(blob).await {
                    tracing::warn!("cannot weave inode {} of volume {}: {error:#}", blob.1, blob.0);
                }
            };
            futures::stream::iter(blobs.unwrap_or_default()).for_each_concurrent(WEAVES_AT_ONCE, finish).await;
        }
    }

    fn overdue(&self) -> Result<BTreeSet<BlobId>> {
        let rows = self.consensus.local();
        let blob = |(key, _): (Bytes, Bytes)| Ok((keys::number_in(&key, 0)?, keys::number_in(&key, 1)?));
        let due = Table::Due
            .key()
            .scan(&*rows)
            .take(BLOBS_PER_LOOK)
            .map(|row| blob(row?))
            .collect::<Result<BTreeSet<BlobId>>>()?;
        let mut blobs = std::mem::take(&mut *self.weaves.urgent.lock());
        let mut issued = self.weaves.issued.lock();
        issued.retain(|blob, _| due.contains(blob));
        for blob in due {
            let latest = issued.entry(blob).or_insert(Issued { at: Instant::now(), covers: None });
            if latest.at.elapsed() >= self.config.weave_delay {
                *latest = Issued { at: Instant::now(), covers: None };
                blobs.insert(blob);
            }
        }
        Ok(blobs)
    }

    async fn finish(&self, blob: BlobId) -> Result<()> {
        let action = match self.ticket(blob)? {
            Some((tenant, ticket)) => Action::Woven(self.stores.of_tenant(tenant).weave(ticket).await?),
            None => Action::Recheck(Recheck { volume: blob.0, inode: blob.1 }),
        };
        self.propose(action).await.map(drop)
    }
}
