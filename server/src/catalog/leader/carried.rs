//! The leader's part in carried pages: taking them, landing them on their providers, and keeping readers from missing
//! them meanwhile.
//!
//! A small commit that brings its page is durable in one step instead of two. The leader *lands* the pages in batches,
//! so that a provider syncs once for many commits, and then has their rows removed.
//!
//! The rows are the truth, since a commit may be applied after its caller has gone, or under an earlier leader. Whoever
//! needs the pages of a snapshot first adds that snapshot's new rows to the backlog.
//!
//! A landing stamps its page with the current epoch. A sweep with a later horizon has marked the commit, so none takes
//! the page from a version that needs it.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::{GroupId, InodeId, ValueRef, Version, VolumeId};
use blobweave_core::limits::CARRIED_PAGE_BYTES;
use blobweave_core::page;
use blobweave_proto::convert::required;
use blobweave_proto::v1::submit_request::Action as Submitted;
use blobweave_proto::v1::{CarriedPage, SubmitRequest};
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::memory;
use blobweave_rpc::retry::Backoff;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use crate::catalog::state::carried;
use crate::cluster::view::{LeaderView, request_count};
use crate::replicated::RaftGroup;
use crate::replicated::record::command::Action;
use crate::replicated::record::{Carried, Landed, Volume};
use crate::rows::Rows;

/// Past either of these, commits are declined and put their pages themselves.
const MAX_BACKLOG_BYTES: usize = 64 << 20;
const MAX_VOLUME_BYTES: usize = 8 << 20;
/// Each page counts as at least this much, which bounds their number.
const MIN_COUNTED_BYTES: usize = 4 << 10;
/// How long pages gather for one round of landings, unless somebody waits for them.
const LINGER: Duration = Duration::from_millis(50);
/// Finds the pages of commits whose callers have gone.
const IDLE_TICK: Duration = Duration::from_secs(1);
/// A group whose page has waited for this long is *stalled*: no more pages are taken for it, and nobody waits for it.
const STALLED_AFTER: Duration = Duration::from_secs(1);
/// How long an open waits for the landing of its file's pages. It is short of the time after which a client hedges.
const OPEN_TIMEOUT: Duration = Duration::from_millis(300);
/// How long a walk over all pages waits for them.
const WALK_TIMEOUT: Duration = Duration::from_secs(5);
const PROBLEM_AFTER: Duration = Duration::from_secs(10);

/// A page that is not known to be on its providers.
struct Waiting {
    row: Arc<Carried>,
    group: GroupId,
    bytes: usize,
    since: Instant,
}

#[derive(Default)]
struct Backlog {
    /// By the count of the request that carried the page.
    waiting: BTreeMap<u64, Waiting>,
    /// The rows before this count have been read.
    read_until: u64,
    /// The landings of the pages before this count have begun.
    begun_until: u64,
    /// The pages that were admitted since the last round, and so may not be in `waiting` yet.
    admitted_bytes: BTreeMap<VolumeId, usize>,
    /// The requests whose pages have landed, and whose rows are still there.
    landed: Vec<u64>,
}

impl Backlog {
    /// It reads no range twice, not even an empty one: the database steps over every row that was deleted from it.
    fn add_new_rows(&mut self, rows: &dyn Rows) -> Result<()> {
        let end = request_count(rows)? + 1;
        if end <= self.read_until {
            return Ok(());
        }
        for row in carried::from(rows, self.read_until) {
            let (request, row) = row?;
            let page = required(row.page.as_ref(), "page")?;
            let group = GroupId(required(page.value.as_ref(), "value")?.group);
            let bytes = counted_bytes(page);
            self.waiting.insert(request, Waiting { row: Arc::new(row), group, bytes, since: Instant::now() });
            self.read_until = request + 1;
        }
        self.read_until = self.read_until.max(end);
        Ok(())
    }

    fn has_room(&self, volume: VolumeId, group: GroupId, bytes: usize) -> bool {
        let mut all_bytes = self.admitted_bytes.values().sum::<usize>() + bytes;
        let mut volume_bytes = self.admitted_bytes.get(&volume).unwrap_or(&0) + bytes;
        let now = Instant::now();
        for waiting in self.waiting.values() {
            if waiting.group == group && now - waiting.since > STALLED_AFTER {
                return false;
            }
            all_bytes += waiting.bytes;
            volume_bytes += if waiting.row.volume == volume.0 { waiting.bytes } else { 0 };
        }
        all_bytes <= memory::share(MAX_BACKLOG_BYTES, 16) && volume_bytes <= MAX_VOLUME_BYTES
    }
}

fn counted_bytes(page: &CarriedPage) -> usize {
    page.data.len().max(MIN_COUNTED_BYTES)
}

/// Whether a file of `volume` may name the page: the commit was the volume's own, or may be from before it was cloned.
fn may_name(volume: &Volume, page: &Carried) -> bool {
    let may_inherit = volume.origin.as_ref().is_some_and(|origin| page.version <= origin.version);
    page.volume == volume.id || (may_inherit && page.tenant == volume.tenant)
}

pub struct CarriedPages {
    raft: Arc<RaftGroup>,
    cluster: LeaderView,
    backlog: Mutex<Backlog>,
    /// Begins a round.
    committed: Notify,
    /// Cuts a round's lingering short.
    awaited: Notify,
    /// Wakes all who wait for a landing.
    progressed: Notify,
}

impl CarriedPages {
    pub(super) fn new(raft: Arc<RaftGroup>, cluster: LeaderView) -> Self {
        Self {
            raft,
            cluster,
            backlog: Mutex::default(),
            committed: Notify::new(),
            awaited: Notify::new(),
            progressed: Notify::new(),
        }
    }

    /// Checks the page that a commit brings. `None` declines it, because it might not land soon.
    pub fn admit(&self, request: &SubmitRequest, page: CarriedPage) -> Result<Option<CarriedPage>> {
        let invalid = |cause: &str| Error::new(ErrorKind::Invalid, format!("{cause}: write the data with the SDK"));
        if !matches!(request.action, Some(Submitted::Commit(_))) {
            return Err(invalid("only a commit can carry a page"));
        }
        let value = ValueRef::try_from(required(page.value.as_ref(), "value")?);
        let value = value.map_err(|cause| invalid("a carried page is named wrongly").caused_by(cause))?;
        let header = page::verify(&value.name, &page.data)?;
        if header.raw_length as usize > CARRIED_PAGE_BYTES || page.data.len() > 2 * CARRIED_PAGE_BYTES {
            return Err(invalid("a carried page is over the limit of 64 KiB"));
        }
        if self.raft.feature_level() < FeatureLevel::SECOND || !self.cluster.takes_pages(value.group) {
            return Ok(None);
        }
        let mut backlog = self.backlog.lock();
        if !backlog.has_room(VolumeId(request.volume), value.group, counted_bytes(&page)) {
            return Ok(None);
        }
        *backlog.admitted_bytes.entry(VolumeId(request.volume)).or_default() += counted_bytes(&page);
        Ok(Some(page))
    }

    /// Call this once a commit that carried a page has been applied.
    pub fn note_commit(&self) {
        self.committed.notify_one();
    }

    /// Lands the pages that a file may name at `version`. Returns those whose providers do not take them, if the reader
    /// can use them, and otherwise fails.
    pub async fn land_file(
        &self,
        rows: Arc<dyn Rows>,
        volume: VolumeId,
        version: Version,
        inode: InodeId,
        takes_carried: bool,
    ) -> Result<Vec<CarriedPage>> {
        let mut pages = self.select(&*rows, |page| page.version <= version && page.inodes.contains(&inode.0))?;
        if pages.is_empty() {
            return Ok(Vec::new());
        }
        let volume = Volume::load(&*rows, volume)?;
        drop(rows);
        pages.retain(|(_, page)| may_name(&volume, page));
        let left = self.wait_for(pages, OPEN_TIMEOUT).await;
        // Another volume's page is not given out, since the reader's grant may not cover it.
        if !left.is_empty() && (!takes_carried || left.iter().any(|page| page.volume != volume.id)) {
            return Err(still_waiting(&format!("writes to volume {}", volume.name)));
        }
        Ok(left.iter().filter_map(|page| page.page.clone()).collect())
    }

    /// Lands a tenant's pages in `rows`, for a walk that asks the providers about them. Returns those that have not landed.
    pub async fn try_land_tenant(&self, rows: &dyn Rows, tenant: &str) -> Result<Vec<ValueRef>> {
        let left = self.wait_for(self.select(rows, |page| page.tenant == tenant)?, WALK_TIMEOUT).await;
        Ok(left.iter().filter_map(|row| row.page.as_ref()?.value.as_ref()?.try_into().ok()).collect())
    }

    /// Like [`Self::try_land_tenant`], and fails unless all have landed.
    pub async fn land_tenant(&self, rows: &dyn Rows, tenant: &str) -> Result<()> {
        if self.try_land_tenant(rows, tenant).await?.is_empty() { Ok(()) } else { Err(still_waiting("writes")) }
    }

    /// The pages that have been waiting for long, for the cluster's status.
    pub fn problem(&self) -> Option<String> {
        let backlog = self.backlog.lock();
        let late = backlog.waiting.values().filter(|waiting| waiting.since.elapsed() > PROBLEM_AFTER).count();
        (late > 0).then(|| {
            format!(
                "{late} small commits are only on the version managers, until their providers are up and have space"
            )
        })
    }

    fn select(&self, rows: &dyn Rows, is_wanted: impl Fn(&Carried) -> bool) -> Result<Vec<(u64, Arc<Carried>)>> {
        let mut backlog = self.backlog.lock();
        backlog.add_new_rows(rows)?;
        let wanted = backlog.waiting.iter().filter(|(_, waiting)| is_wanted(&waiting.row));
        Ok(wanted.map(|(request, waiting)| (*request, waiting.row.clone())).collect())
    }

    /// Returns the pages that have not landed in time. It does not wait for those that have been waiting for longer.
    async fn wait_for(&self, mut pages: Vec<(u64, Arc<Carried>)>, limit: Duration) -> Vec<Arc<Carried>> {
        if !pages.is_empty() {
            self.committed.notify_one();
            self.awaited.notify_one();
        }
        let landings = async {
            loop {
                let progressed = self.progressed.notified();
                {
                    let Backlog { waiting, .. } = &*self.backlog.lock();
                    pages.retain(|(request, _)| waiting.contains_key(request));
                    let is_recent = |request| waiting.get(request).is_some_and(|page| page.since.elapsed() < limit);
                    if !pages.iter().any(|(request, _)| is_recent(request)) {
                        return;
                    }
                }
                progressed.await;
            }
        };
        let _ = timeout(limit, landings).await;
        pages.into_iter().map(|(_, page)| page).collect()
    }

    pub async fn run(&self) {
        tokio::join!(self.land_in_rounds(), self.remove_landed_rows(), self.drop_unneeded_periodically());
    }

    /// No round waits for the one before it, so a group that is down holds up no other.
    async fn land_in_rounds(&self) {
        let mut landings = FuturesUnordered::new();
        loop {
            let mut round = pin!(self.next_round());
            let pages = loop {
                tokio::select! {
                    biased;
                    Some(()) = landings.next() => {}
                    pages = &mut round => break pages,
                }
            };
            landings.extend(pages.into_iter().map(|(request, page)| self.land(request, page)));
        }
    }

    /// Waits until a round is due, and returns the pages whose landings have not begun.
    async fn next_round(&self) -> Vec<(u64, Arc<Carried>)> {
        if timeout(IDLE_TICK, self.committed.notified()).await.is_ok() {
            let _ = timeout(LINGER, self.awaited.notified()).await;
        }
        let mut backlog = self.backlog.lock();
        if let Err(error) = backlog.add_new_rows(&*self.raft.local_rows()) {
            tracing::warn!("cannot look for carried pages: {error:#}");
        }
        backlog.admitted_bytes.clear();
        let until = backlog.read_until;
        let first = std::mem::replace(&mut backlog.begun_until, until);
        backlog.waiting.range(first..).map(|(request, waiting)| (*request, waiting.row.clone())).collect()
    }

    async fn land(&self, request: u64, row: Arc<Carried>) {
        let values = self.cluster.values(&row.tenant);
        let mut backoff = Backoff::start_for_costly_attempts();
        let is_waiting = || self.backlog.lock().waiting.contains_key(&request);
        while let Some(page) = row.page.as_ref().filter(|_| is_waiting())
            && let Err(error) = values.land(page, self.cluster.epoch()).await
        {
            tracing::debug!("cannot land a page of volume {} yet: {error:#}", row.volume);
            backoff.pause().await;
        }
        self.end_wait(request);
    }

    fn end_wait(&self, request: u64) {
        let mut backlog = self.backlog.lock();
        if backlog.waiting.remove(&request).is_some() {
            backlog.landed.push(request);
            self.progressed.notify_waiters();
        }
    }

    async fn drop_unneeded_periodically(&self) {
        loop {
            sleep(IDLE_TICK).await;
            if let Err(error) = self.drop_unneeded() {
                tracing::warn!("cannot tell which carried pages are needed: {error:#}");
            }
        }
    }

    /// Gives up the stalled pages of deleted volumes that have no clone. They would hold up their tenant's recovery points.
    fn drop_unneeded(&self) -> Result<()> {
        let stalled = |(request, waiting): (&u64, &Waiting)| {
            (waiting.since.elapsed() > STALLED_AFTER).then(|| (*request, waiting.row.clone()))
        };
        let mut pages: Vec<_> = self.backlog.lock().waiting.iter().filter_map(stalled).collect();
        // These rows are taken after the pages, so a volume that they lack has been deleted.
        let rows = self.raft.local_rows();
        for id in pages.iter().map(|(_, page)| page.volume).collect::<BTreeSet<_>>() {
            if Volume::find(&*rows, VolumeId(id))?.is_some() {
                pages.retain(|(_, page)| page.volume != id);
            }
        }
        let mut volumes = Volume::all(&*rows);
        while !pages.is_empty()
            && let Some(volume) = volumes.next().transpose()?
        {
            if volume.origin.is_some() {
                pages.retain(|(_, page)| !may_name(&volume, page));
            }
        }
        pages.into_iter().for_each(|(request, _)| self.end_wait(request));
        Ok(())
    }

    async fn remove_landed_rows(&self) {
        loop {
            let progressed = self.progressed.notified();
            if self.backlog.lock().landed.is_empty() {
                progressed.await;
            }
            sleep(2 * LINGER).await;
            let requests = std::mem::take(&mut self.backlog.lock().landed);
            if let Err(error) = self.raft.propose(Action::Landed(Landed { requests: requests.clone() })).await {
                tracing::debug!("cannot remove the rows of landed pages yet: {error:#}");
                self.backlog.lock().landed.extend(requests);
            }
        }
    }
}

fn still_waiting(what: &str) -> Error {
    let message = format!("{what} wait on the version managers for their providers (see `blobweave status`)");
    Error::new(ErrorKind::Unavailable, message)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use bytes::Bytes;

    use super::*;
    use crate::rows::Scan;

    #[derive(Default)]
    struct CountedScans(AtomicUsize);

    impl Rows for CountedScans {
        fn get(&self, _: &[u8]) -> Result<Option<Bytes>> {
            Ok(None)
        }

        fn scan(&self, _: &[u8], _: &[u8]) -> Scan<'_> {
            self.0.fetch_add(1, Relaxed);
            Box::new(std::iter::empty())
        }
    }

    #[test]
    fn an_empty_table_is_scanned_once() {
        let rows = CountedScans::default();
        let mut backlog = Backlog::default();
        for _ in 0..3 {
            backlog.add_new_rows(&rows).unwrap();
        }
        assert_eq!(rows.0.load(Relaxed), 1);
    }
}
