//! Tickets: issuing them to writers, and doing the weaves that writers do not.
//!
//! A ticket covers a blob's whole tail, and points only at nodes that exist. So tickets do not depend on one another:
//! when one weave is slow, another ticket is issued, and the first to be reported wins.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{InodeId, TicketId, ValueName, Version, VolumeId};
use blobweave_proto::v1::Kind;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::runtime;
use bytes::Bytes;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::catalog::state::WEAVE_EXTENTS;
use crate::catalog::tables::Table;
use crate::cluster::view::LeaderView;
use crate::replicated::record::command::Action;
use crate::replicated::record::{Due, Recheck, Volume};
use crate::replicated::{RaftGroup, keys};
use crate::rows::Rows;

/// A second ticket is issued when the tail has grown by this many extents since the first.
const REISSUE_EXTENTS: u32 = 3 * WEAVE_EXTENTS;
const TICKETS_PER_REPLY: usize = 4;
const TICK: Duration = Duration::from_millis(250);
/// Of each volume, so that one whose blobs stay due keeps no other from its weaves.
const BLOBS_PER_TICK: usize = 1024;
const CONCURRENT_WEAVES: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct BlobId {
    volume: VolumeId,
    inode: InodeId,
}

/// A blob that is due for a weave.
struct PendingWeave {
    /// When its latest ticket was issued, or when the leader first saw that it is due.
    since: Instant,
    ticket: Option<Coverage>,
}

impl PendingWeave {
    fn from_now(ticket: Option<Coverage>) -> Self {
        Self { since: Instant::now(), ticket }
    }
}

/// What a writer's ticket covers.
#[derive(Clone, Copy)]
struct Coverage {
    /// The version of the tree that it builds on.
    woven: Version,
    tail_extents: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Weave,
    /// The holder adds new pages for fragmented ranges to the tail.
    Rewrite,
}

struct TenantTicket {
    tenant: String,
    ticket: proto::Ticket,
}

pub struct Weaver {
    raft: Arc<RaftGroup>,
    cluster: LeaderView,
    /// How long a weave is left to the writer that has its ticket.
    delay: Duration,
    pending: Mutex<BTreeMap<BlobId, PendingWeave>>,
    /// The blobs that the leader weaves without that delay.
    urgent: Mutex<BTreeSet<BlobId>>,
    wake: Notify,
}

/// The first blobs of each volume that are due for a weave.
fn due_blobs(rows: &dyn Rows) -> Result<BTreeSet<BlobId>> {
    let mut due = BTreeSet::new();
    let mut from = Table::Due.key();
    while let Some((first, _)) = Table::Due.key().scan_from(rows, &from).next().transpose()? {
        let volume = VolumeId(keys::number_in(&first, 0)?);
        for row in Table::Due.of(volume).scan(rows).take(BLOBS_PER_TICK) {
            due.insert(BlobId { volume, inode: InodeId(keys::number_in(&row?.0, 1)?) });
        }
        from = Table::Due.of(volume).end();
    }
    Ok(due)
}

impl Weaver {
    pub(super) fn new(raft: Arc<RaftGroup>, cluster: LeaderView, delay: Duration) -> Self {
        Self { raft, cluster, delay, pending: Mutex::default(), urgent: Mutex::default(), wake: Notify::new() }
    }

    /// Has the leader weave at once, because a commit found a tail full, or because its writer gets no tickets.
    pub fn weave_now(&self, volume: VolumeId, due: &[Due]) {
        let mut urgent = self.urgent.lock();
        let blob = |inode| BlobId { volume, inode: InodeId(inode) };
        let waiting = urgent.range(blob(0)..=blob(u64::MAX)).count();
        for due in due.iter().take(BLOBS_PER_TICK.saturating_sub(waiting)) {
            urgent.insert(blob(due.inode));
            self.wake.notify_one();
        }
    }

    /// The tickets for the writer whose commit left these blobs due.
    pub fn issue_tickets(&self, volume: VolumeId, due: &[Due]) -> Vec<proto::Ticket> {
        let blob_of = |due: &Due| BlobId { volume, inode: InodeId(due.inode) };
        let mut tickets = Vec::new();
        for due in due.iter().filter(|due| self.claim(blob_of(due), due)).take(TICKETS_PER_REPLY) {
            // The commit stands without a ticket. An error is ignored here, because the leader's own weave reports it.
            if let Ok(Some(issued)) = self.make_ticket(blob_of(due), Purpose::Weave) {
                tickets.push(issued.ticket);
            }
        }
        tickets
    }

    /// Records a new ticket for the blob, unless one that is outstanding covers enough. Returns whether it did.
    fn claim(&self, blob: BlobId, due: &Due) -> bool {
        let mut pending = self.pending.lock();
        let is_needed = pending.get(&blob).and_then(|weave| weave.ticket).is_none_or(|issued| {
            let has_outgrown = due.woven == issued.woven && due.tail_extents >= issued.tail_extents + REISSUE_EXTENTS;
            due.woven > issued.woven || has_outgrown
        });
        if is_needed {
            let coverage = Coverage { woven: due.woven, tail_extents: due.tail_extents };
            pending.insert(blob, PendingWeave::from_now(Some(coverage)));
        }
        is_needed
    }

    /// `None` means that the blob must not be rewritten now.
    pub fn ticket_for_rewrite(&self, volume: VolumeId, inode: InodeId) -> Result<Option<proto::Ticket>> {
        if !self.cluster.has_space_for_rewrites() {
            return Ok(None);
        }
        Ok(self.make_ticket(BlobId { volume, inode }, Purpose::Rewrite)?.map(|issued| issued.ticket))
    }

    /// `None` means that the blob is gone, or that there is nothing to do for the purpose.
    fn make_ticket(&self, blob: BlobId, purpose: Purpose) -> Result<Option<TenantTicket>> {
        let rows = self.raft.local_rows();
        let Some(volume) = Volume::find(&*rows, blob.volume)?.filter(|volume| !volume.retired) else { return Ok(None) };
        let chain = volume.chain(&*rows, volume.head + 1)?;
        let files = volume.files(&*rows, &chain);
        let Some(file) = files.get(blob.inode)?.filter(|file| file.inode.kind() == Kind::Blob) else { return Ok(None) };
        let branch = volume.branch_at(volume.head)?;
        let is_wanted = match purpose {
            Purpose::Weave => file.inode.is_due_for_weave(),
            // An inherited blob shares all its pages with another history.
            Purpose::Rewrite => file.stored.branch == branch,
        };
        if !is_wanted {
            return Ok(None);
        }
        // A draft's intent is not published, and may still change within its version.
        let through = file.inode.version.min(volume.head);
        let layout = files.layout(&file, through)?;
        if layout.tail.is_empty() && purpose == Purpose::Weave {
            return Ok(None);
        }

        let id = TicketId(runtime::random());
        let Some(group) = self.cluster.choose_node_group(&ValueName::of_content(&id.0)) else {
            return Err(Error::new(ErrorKind::Unavailable, "no group of metadata shards has a majority up"));
        };
        let span = proto::WeaveSpan {
            volume: blob.volume.0,
            branch: branch.0,
            inode: blob.inode.0,
            after: file.inode.woven,
            through,
        };
        let ticket = proto::Ticket {
            id: Bytes::copy_from_slice(&id.0),
            group: group.0,
            epoch: self.cluster.epoch(),
            layout: Some(layout),
            span: Some(span),
        };
        Ok(Some(TenantTicket { tenant: volume.tenant, ticket }))
    }

    pub async fn run(&self) {
        loop {
            let _ = tokio::time::timeout(TICK, self.wake.notified()).await;
            let blobs = self.take_overdue().inspect_err(|error| tracing::warn!("cannot look for weaves: {error:#}"));
            let weave = |blob: BlobId| async move {
                if let Err(error) = self.weave(blob).await {
                    tracing::warn!("cannot weave inode {} of volume {}: {error:#}", blob.inode, blob.volume);
                }
            };
            stream::iter(blobs.unwrap_or_default()).for_each_concurrent(CONCURRENT_WEAVES, weave).await;
        }
    }

    /// The urgent blobs, and those whose writers have had their time.
    fn take_overdue(&self) -> Result<BTreeSet<BlobId>> {
        let due = due_blobs(&*self.raft.local_rows())?;
        let mut overdue = std::mem::take(&mut *self.urgent.lock());
        let mut pending = self.pending.lock();
        pending.retain(|blob, _| due.contains(blob));
        for blob in due {
            let weave = pending.entry(blob).or_insert(PendingWeave::from_now(None));
            if weave.since.elapsed() >= self.delay {
                *weave = PendingWeave::from_now(None);
                overdue.insert(blob);
            }
        }
        Ok(overdue)
    }

    async fn weave(&self, blob: BlobId) -> Result<()> {
        let action = match self.make_ticket(blob, Purpose::Weave)? {
            Some(TenantTicket { tenant, ticket }) => Action::Woven(self.cluster.values(&tenant).weave(ticket).await?),
            None => Action::Recheck(Recheck { volume: blob.volume.0, inode: blob.inode.0 }),
        };
        self.raft.propose(action).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_volume_with_many_due_blobs_hides_none_of_the_next_volume() {
        let row = |volume, inode: usize| (Table::Due.of(VolumeId(volume)).number(inode as u64).into(), Bytes::new());
        let rows: BTreeMap<Bytes, Bytes> =
            (0..5 * BLOBS_PER_TICK).map(|inode| row(1, inode)).chain([row(2, 7)]).collect();
        let due = due_blobs(&rows).unwrap();
        assert_eq!(due.len(), BLOBS_PER_TICK + 1);
        assert!(due.contains(&BlobId { volume: VolumeId(2), inode: InodeId(7) }));
    }
}
