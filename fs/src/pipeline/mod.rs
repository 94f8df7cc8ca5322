//! Committing new small files after their calls have returned, many in one commit.
//!
//! A mount that makes many files takes the sole use of its volume. Nobody else can then change the newest version or
//! look at it before the mount has been asked to flush, so the mount can tell by itself that a name is free. Whatever
//! else it asks of the cluster first waits for the pipeline, so no call can tell the difference.

mod item;
mod queue;
mod send;
mod term;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blobweave_client::internal::CommitExt;
use blobweave_client::internal::{CommittedExt, Lease};
use blobweave_client::{Attributes, Commit, Committed, Error, InodeId, Result, SetAttributes, Volume};
use blobweave_core::options::{Durability, WriteMode};
use bytes::Bytes;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use self::item::Item;
pub(crate) use self::item::New;
use self::queue::Queue;
pub(crate) use self::term::Directory;
use self::term::Term;
use crate::journal::{Call, Journal, Key};

/// This many new files, none more than the gap after the last, begin a term.
const BURST: u32 = 16;
const BURST_GAP: Duration = Duration::from_millis(200);
/// How long changes gather for one commit, unless somebody waits for them.
const LINGER: Duration = Duration::from_millis(10);
/// After a recall or a refusal, so that a volume which is in shared use is left so.
const PAUSE: Duration = Duration::from_secs(10);
/// The most bytes of one file that it takes. A round trip matters little to more.
pub(crate) const SMALL_BYTES: usize = 256 << 10;

pub(crate) struct Pipeline {
    volume: Volume,
    journal: Arc<Journal>,
    state: Mutex<State>,
    /// Held while a term begins, gets more numbers or ends.
    turn: tokio::sync::Mutex<()>,
    sending: tokio::sync::Mutex<()>,
    begun: Notify,
}

struct State {
    queue: Queue,
    /// From before the sole use is asked for until it has been given up.
    lease: Option<Lease>,
    term: Option<Term>,
    /// How many files were made in a row, and when the last was.
    burst: (u32, Instant),
    paused: Option<Instant>,
    /// While the mount flushes, it would not hear of a recall.
    is_flushing: bool,
    lost: HashMap<InodeId, Error>,
    /// [`Key::Lost`], which a mount without a keeper does not record.
    has_lost: bool,
}

impl State {
    fn term(&mut self) -> Option<&mut Term> {
        self.term.as_mut().filter(|term| term.holds())
    }

    fn is_paused(&self) -> bool {
        self.is_flushing || self.paused.is_some_and(|since| since.elapsed() < PAUSE)
    }
}

impl Pipeline {
    /// `lease` is that of an earlier worker, whose term [`Self::end`] finishes.
    pub(crate) fn new(volume: Volume, journal: Arc<Journal>, lease: Option<Lease>) -> Result<Self> {
        let queue = Queue::new(journal.clone());
        let queue = queue.map_err(|error| Error::io("cannot read a mount's new files back from its journal", error))?;
        let lease = lease.filter(|_| journal.records.get(Key::Pipeline).is_some());
        let state = State {
            queue,
            lease,
            term: None,
            burst: (0, Instant::now()),
            paused: None,
            is_flushing: false,
            lost: HashMap::new(),
            has_lost: journal.records.get(Key::Lost).is_some(),
        };
        let (turn, sending, begun) = Default::default();
        Ok(Self { volume, journal, state: Mutex::new(state), turn, sending, begun })
    }

    /// Not where the cluster removes or brings back names by itself, or where a close must be one version.
    fn is_allowed(&self) -> bool {
        let options = self.volume.options();
        options.pipeline
            && (options.durability, options.write_mode) == (Durability::Disk, WriteMode::Stream)
            && options.commit_interval.is_some()
            && options.expire_after.is_none()
    }

    /// Counts a file that is about to be made in a directory. If there is a term, or one can begin now, it gives the
    /// term's id and what was known of the directory.
    pub(crate) async fn prepare(&self, lease: Option<Lease>, directory: InodeId) -> Option<(u64, Directory)> {
        let needs_numbers = {
            let state = &mut *self.state.lock();
            let (count, last) = state.burst;
            state.burst = (if last.elapsed() < BURST_GAP { count.saturating_add(1) } else { 1 }, Instant::now());
            match &state.term {
                Some(term) => term.inodes.is_empty() && term.holds(),
                None => state.burst.0 >= BURST && !state.is_paused() && self.is_allowed(),
            }
        };
        if let Some(lease) = lease.filter(|_| needs_numbers) {
            Box::pin(self.take_numbers(lease)).await;
        }
        let mut state = self.state.lock();
        state.term().and_then(|term| Some((term.id(), term.meet(directory)?)))
    }

    async fn take_numbers(&self, lease: Lease) {
        let _turn = self.turn.lock().await;
        let again = {
            let state = &mut *self.state.lock();
            if state.is_paused() || state.term.as_ref().is_some_and(|term| !term.inodes.is_empty()) {
                return;
            }
            state.queue.record();
            state.lease.get_or_insert(lease.clone());
            state.term.is_some()
        };
        // New numbers take the place of the old.
        self.settle().await;
        let asked = Instant::now();
        let given =
            lease.acquire_delegation(again).await.inspect_err(|error| tracing::debug!("no sole use: {error:#}"));
        let state = &mut *self.state.lock();
        match (given.ok().flatten(), &mut state.term) {
            (Some(inodes), Some(term)) => term.inodes = inodes,
            (Some(inodes), none) => *none = Some(Term::new(inodes, asked)),
            (None, _) => (state.term, state.paused) = (None, Some(Instant::now())),
        }
        self.begun.notify_one();
    }

    /// Takes in all the names of a directory that were listed during the term `id`, or that it has too many.
    pub(crate) fn learn(&self, id: u64, directory: InodeId, names: Option<&[Bytes]>) {
        if let Some(term) = self.state.lock().term().filter(|term| term.id() == id) {
            names.into_iter().flatten().for_each(|name| term.note(directory, name));
            term.set(directory, if names.is_some() { Directory::Known } else { Directory::TooLarge });
        }
    }

    /// To be told of each name that a commit outside the pipeline may make.
    pub(crate) fn note(&self, directory: InodeId, name: &[u8]) {
        self.state.lock().term.iter_mut().for_each(|term| term.note(directory, name));
    }

    /// Whether the name is sure to be missing.
    pub(crate) fn lacks(&self, directory: InodeId, name: &[u8]) -> bool {
        self.state.lock().term().is_some_and(|term| term.lacks(directory, name))
    }

    /// Returns the attributes of what it has made, unless that needs a commit of its own.
    pub(crate) fn make(&self, parent: &Attributes, name: &Bytes, new: &New, call: Call) -> Option<Attributes> {
        let State { queue, term, .. } = &mut *self.state.lock();
        let term = term.as_mut().filter(|term| term.holds() && term.lacks(parent.inode, name))?;
        let (inode, time) = (InodeId(term.inodes.clone().next()?), Timestamp::now());
        term.inodes.start += 1;
        self.journal.records.put(Key::Made(call), [inode.0]);
        queue.push(Item::make(inode, parent.inode, name.clone(), new.clone(), time)).then_some(())?;
        term.note(parent.inode, name);
        if new.is_directory {
            term.set(inode, Directory::Known);
        }
        Some(new.attributes(inode, parent, time))
    }

    /// Returns whether it has taken the change, which must keep the size as it is or write from `offset` on. It takes
    /// none to a file from before the term, which others may have open.
    pub(crate) fn change(
        &self,
        inode: InodeId,
        (offset, data): (u64, &[u8]),
        set: SetAttributes,
        time: Timestamp,
    ) -> bool {
        let State { queue, term, .. } = &mut *self.state.lock();
        let Some(term) = term.as_mut().filter(|term| term.holds() && term.has_made(inode)) else { return false };
        term.used = Instant::now();
        queue.push(Item::change(inode, (offset, Bytes::copy_from_slice(data)), set, time))
    }

    /// Every commit of the mount ends here, since each reply says whether the term may go on.
    pub(crate) async fn commit(&self, commit: Commit, lease: Option<&Lease>) -> Result<Committed> {
        let (asked, id) = (Instant::now(), self.state.lock().term.as_ref().map(Term::id));
        let committed = self.volume.commit(lease.into_iter().fold(commit, CommitExt::on_behalf_of)).await?;
        if id == self.state.lock().term.as_ref().map(Term::id) {
            self.confirm(committed.keeps_delegation(), asked);
        }
        Ok(committed)
    }

    fn confirm(&self, alone: bool, asked: Instant) {
        self.state.lock().term.iter_mut().for_each(|term| term.confirm(alone, asked));
    }

    /// Ends the term because somebody else wants the volume, and begins none while `flush` runs.
    pub(crate) async fn yield_for<T>(&self, flush: impl Future<Output = T>) -> T {
        {
            let state = &mut *self.state.lock();
            (state.paused, state.is_flushing) = (state.lease.is_some().then(Instant::now).or(state.paused), true);
        }
        self.end().await;
        let flushed = flush.await;
        self.state.lock().is_flushing = false;
        flushed
    }

    pub(crate) async fn end(&self) {
        let _turn = self.turn.lock().await;
        let Some(lease) = ({
            let state = &mut *self.state.lock();
            if state.term.take().is_some_and(|term| term.is_refused()) {
                state.paused = Some(Instant::now());
            }
            state.lease.clone()
        }) else {
            return;
        };
        self.settle().await;
        if let Err(error) = lease.return_delegation().await {
            tracing::debug!("the sole use of volume {} is left to lapse: {error:#}", self.volume.name());
        }
        let state = &mut *self.state.lock();
        state.lease = None;
        state.queue.close();
    }

    /// Commits what gathers, and ends each term when it is over.
    pub(crate) async fn run(&self, ended: &CancellationToken) {
        while ended.run_until_cancelled(self.begun.notified()).await.is_some() {
            while self.state.lock().term.as_ref().is_some_and(|term| !term.is_over()) {
                tokio::time::sleep(LINGER).await;
                self.settle().await;
            }
            self.end().await;
        }
    }
}
