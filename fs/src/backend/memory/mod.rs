//! A volume in memory, with faults that a test can inject. It keeps every version, and needs no servers.

mod content;
mod lease;
mod tree;

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use blobweave_client::internal::{RequestId, SentOnce};
use blobweave_client::{Error, ErrorKind, Kind, Result, Revision, Version, VolumeOptions};
use blobweave_core::id::LeaseId;
use bytes::Bytes;
use futures::future::{pending, ready};
use parking_lot::{Mutex, MutexGuard};

use self::content::{MemoryBlob, MemoryContent, MemoryWriter};
use self::lease::MemoryLease;
use self::tree::Tree;
use super::{
    Action, Blob, Commit, Committed, Content, DirEntry, Lease, Listing, Lock, Placed, Probed, Response, Rewrite,
    Target, View, ViewApi, VolumeApi, VolumeUsage, Writer, downcast,
};

/// Small, so that listings take several pages.
const PAGE_ENTRIES: usize = 5;

/// What happens to a commit.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Fault {
    Refuse(ErrorKind),
    /// The commit never arrives, and its caller waits for ever.
    LoseRequest,
    /// The commit takes effect, and its caller waits for ever.
    LoseReply,
    /// The commit takes effect unless it has before, and its caller is told `Forgotten`.
    ForgetReply,
    /// The commit's id is too old when it first arrives.
    OutdateId,
}

#[derive(Clone)]
pub(crate) struct MemoryVolume {
    options: VolumeOptions,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub(crate) struct State {
    /// One for each of the next commits.
    pub(crate) commit_faults: VecDeque<Fault>,
    pub(crate) fails_uploads: bool,
    /// Whether a request to set or clear a lock waits for ever.
    pub(crate) ignores_locks: bool,
    /// Whether probes and reservations of inodes are unknown, as they are to the first release's servers.
    pub(crate) is_first_release: bool,
    pub(crate) uploaded_bytes: usize,
    /// How often names and attributes were read.
    pub(crate) queries: usize,
    pub(crate) delegate: Option<LeaseId>,
    pub(crate) held_versions: HashMap<blobweave_client::InodeId, Version>,
    /// By version.
    trees: Vec<Tree>,
    /// The replies to the commits that had an id, by their lease, and the id's `since` and random part.
    replies: HashMap<(Option<LeaseId>, u64, u128), Result<Committed>>,
    /// Set by the next sweep. All that has been uploaded since the last one shares it.
    swept: Arc<AtomicBool>,
    leases: HashSet<LeaseId>,
    locks: Vec<(LeaseId, Lock)>,
    last_id: u64,
}

fn error(kind: ErrorKind) -> Error {
    Error::new(kind, format!("the memory volume says {kind:?}"))
}

fn respond<'a, T: Send + 'a>(result: Result<T>) -> Response<'a, T> {
    Box::pin(ready(result))
}

impl State {
    pub(crate) fn head(&self) -> Version {
        self.trees.len() as Version - 1
    }

    /// Ends every lease, with its locks and its delegation.
    pub(crate) fn revoke_leases(&mut self) {
        self.leases.clear();
        self.locks.clear();
        self.delegate = None;
    }

    /// Collects all that has been uploaded and not committed.
    pub(crate) fn sweep(&mut self) {
        std::mem::take(&mut self.swept).store(true, Ordering::SeqCst);
    }

    fn take_ids(&mut self, count: u64) -> Range<u64> {
        self.last_id += count;
        self.last_id + 1 - count..self.last_id + 1
    }

    fn commit(&mut self, commit: Commit) -> Result<Committed> {
        let version = self.head() + 1;
        let mut tree = self.trees.last().unwrap().clone();
        let mut attributes = Vec::new();
        let is_write = |action: &Action| matches!(action, Action::Write { .. } | Action::WriteSmall { .. });
        let mut previous_version = None;
        for mut change in commit.changes {
            if is_write(&change.action) {
                let found = tree.node(&change.target).ok().map(|node| node.attributes.version);
                previous_version = previous_version.or(found.filter(|found| *found != version));
            }
            if let Action::WriteSmall { offset, data } = change.action {
                if self.fails_uploads {
                    return Err(error(ErrorKind::NoSpace));
                }
                self.uploaded_bytes += data.len();
                let content = MemoryContent { data: data.into_iter().map(Some).collect(), swept: Arc::default() };
                change.action = Action::Write { offset, content: Arc::new(content) };
            }
            if matches!(&change.action, Action::RequireLease(lease) | Action::RequireLocks(lease, _) if !self.leases.contains(&lease.id()))
            {
                return Err(error(ErrorKind::Fenced));
            } else if matches!(&change.action, Action::Write { content, .. } if MemoryContent::of(content).is_swept()) {
                return Err(error(ErrorKind::StaleEpoch));
            }
            attributes.push(tree.apply(change, commit.shown_time, version, self.take_ids(1).start)?);
        }
        self.trees.push(tree);
        let committer = commit.on_behalf_of.map(|lease| lease.id());
        Ok(Committed {
            attributes,
            keeps_delegation: committer.is_some() && committer == self.delegate,
            previous_version,
        })
    }
}

impl MemoryVolume {
    pub(crate) fn new(options: VolumeOptions) -> Self {
        let state = State { trees: vec![Tree::new()], last_id: 1, ..State::default() };
        Self { options, state: Arc::new(Mutex::new(state)) }
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    fn new_content(&self, data: content::Sparse) -> Content {
        Arc::new(MemoryContent { data, swept: self.state().swept.clone() })
    }

    /// The committed bytes of a file, if it exists.
    pub(crate) fn committed(&self, path: &str) -> Option<Vec<u8>> {
        let state = self.state();
        let target = Target::below(blobweave_client::InodeId::ROOT, path.to_owned());
        Some(content::flatten(&state.trees.last().unwrap().node(&target).ok()?.data).into())
    }
}

impl VolumeApi for MemoryVolume {
    fn name(&self) -> &str {
        "memory"
    }

    fn options(&self) -> &VolumeOptions {
        &self.options
    }

    fn usage(&self) -> Response<'_, VolumeUsage> {
        respond(Ok(self.state().trees.last().unwrap().usage()))
    }

    fn cluster_free_bytes(&self) -> Response<'_, u64> {
        respond(Ok(3 << 20))
    }

    fn head(&self) -> View {
        View::new(MemoryView { volume: self.clone(), version: None })
    }

    fn at(&self, revision: Revision) -> Response<'_, View> {
        respond(match revision {
            Revision::Number(version) if version <= self.state().head() => {
                Ok(View::new(MemoryView { volume: self.clone(), version: Some(version) }))
            }
            _ => Err(error(ErrorKind::VersionNotFound)),
        })
    }

    fn writer(&self, _: u64) -> Writer {
        Box::new(MemoryWriter { volume: self.clone(), data: Vec::new() })
    }

    fn upload(&self, offset: u64, data: Bytes) -> Response<'_, Content> {
        Box::pin(async move {
            let mut writer = self.writer(offset);
            writer.write(data).await?;
            writer.finish().await
        })
    }

    fn copy<'a>(&'a self, blob: &'a Blob, range: Range<u64>) -> Response<'a, Content> {
        let blob: &MemoryBlob = downcast(&**blob).unwrap();
        respond(Ok(self.new_content(content::part(&blob.data, range).to_vec())))
    }

    fn concat<'a>(&'a self, parts: &'a [Content]) -> Response<'a, Content> {
        if parts.iter().any(|part| MemoryContent::of(part).is_swept()) {
            return respond(Err(error(ErrorKind::Corrupt)));
        }
        respond(Ok(self.new_content(parts.iter().flat_map(|part| MemoryContent::data(part).iter().copied()).collect())))
    }

    fn request_id(&self) -> RequestId {
        let mut state = self.state();
        RequestId { random: state.take_ids(1).start.into(), since: state.head() }
    }

    fn commit(&self, commit: Commit) -> Response<'_, Committed> {
        let mut state = self.state();
        let fault = state.commit_faults.pop_front();
        let lease = commit.on_behalf_of.as_ref().map(|lease| lease.id());
        state.replies.retain(|(of, since, _), _| *of != lease || *since >= commit.repeatable_since);
        let id = commit.id.map(|id| (lease, id.since, id.random));
        let reply = match (fault, id.and_then(|id| state.replies.get(&id).cloned())) {
            (Some(Fault::LoseRequest), _) => return Box::pin(pending()),
            (Some(Fault::OutdateId), _) => return respond(Err(error(ErrorKind::Forgotten).caused_by(SentOnce))),
            (_, Some(earlier)) => earlier,
            (Some(Fault::Refuse(kind)), None) => Err(error(kind)),
            (_, None) => state.commit(commit),
        };
        let reply = if matches!(fault, Some(Fault::ForgetReply)) { Err(error(ErrorKind::Forgotten)) } else { reply };
        // The SDK goes on past this refusal when its id is used again.
        if let Some(id) = id.filter(|_| !reply.as_ref().is_err_and(|error| error.kind() == ErrorKind::StaleEpoch)) {
            state.replies.insert(id, reply.clone());
        }
        if matches!(fault, Some(Fault::LoseReply)) { Box::pin(pending()) } else { respond(reply) }
    }

    /// The memory volume has no pages, so nothing is fragmented.
    fn rewrite<'a>(&'a self, _: Rewrite, _: Option<&'a Lease>) -> Response<'a, usize> {
        respond(Ok(0))
    }

    fn reserve_inodes(&self) -> Response<'_, Range<u64>> {
        let mut state = self.state();
        respond(if state.is_first_release { Err(error(ErrorKind::Invalid)) } else { Ok(state.take_ids(2)) })
    }

    fn take_lease(&self) -> Response<'_, Lease> {
        let id = LeaseId(self.state().take_ids(1).start);
        self.state().leases.insert(id);
        respond(Ok(self.resume_lease(id)))
    }

    fn resume_lease(&self, id: LeaseId) -> Lease {
        Arc::new(MemoryLease { volume: self.clone(), id })
    }
}

struct MemoryView {
    volume: MemoryVolume,
    version: Option<Version>,
}

impl MemoryView {
    fn query<T: Send + 'static>(&self, read: impl FnOnce(&Tree, Version) -> Result<T>) -> Response<'_, T> {
        let mut state = self.volume.state();
        state.queries += 1;
        let version = self.version.unwrap_or(state.head());
        respond(read(&state.trees[version as usize], version))
    }
}

impl ViewApi for MemoryView {
    fn version(&self) -> Option<Version> {
        self.version
    }

    fn stat<'a>(&'a self, target: Target, probe: Option<Target>, _: Option<&'a Lease>) -> Response<'a, Placed> {
        let is_first_release = self.volume.state().is_first_release;
        self.query(|tree, _| {
            let find = |target: &Target| tree.node(target).map(|node| node.attributes.clone());
            if let Some(probe) = probe.filter(|_| !is_first_release) {
                let probed = find(&probe).map_or(Probed::Nowhere, Probed::To);
                return Ok(Placed { attributes: find(&target).ok(), parent: None, probed });
            }
            let attributes = find(&target)?;
            let parent = tree.parent(attributes.inode).filter(|_| !is_first_release);
            Ok(Placed { attributes: Some(attributes), parent, probed: Probed::Unknown })
        })
    }

    fn open<'a>(&'a self, target: Target, _: Option<&'a Lease>) -> Response<'a, Blob> {
        self.query(|tree, version| {
            let node = tree.node(&target)?;
            match node.attributes.kind {
                Kind::Blob => {
                    Ok(Arc::new(MemoryBlob { attributes: node.attributes.clone(), version, data: node.data.clone() })
                        as Blob)
                }
                Kind::Directory => Err(error(ErrorKind::IsDirectory)),
                _ => Err(error(ErrorKind::Invalid)),
            }
        })
    }

    fn open_placed<'a>(
        &'a self,
        target: Target,
        probe: Option<Target>,
        lease: Option<&'a Lease>,
    ) -> Response<'a, (Placed, Option<Blob>)> {
        Box::pin(async move {
            let blob = self.open(target.clone(), lease).await.ok();
            // The two stand for one call.
            self.volume.state().queries -= 1;
            Ok((self.stat(target, probe, lease).await?, blob))
        })
    }

    fn list<'a>(&'a self, target: Target, after: Bytes, _: Option<&'a Lease>) -> Response<'a, Listing> {
        self.query(|tree, _| {
            let mut entries = Vec::new();
            for (name, id) in tree.node(&target)?.children.iter().filter(|(name, _)| **name > after).take(PAGE_ENTRIES)
            {
                entries.push(DirEntry { name: name.clone(), attributes: tree.node(&(*id).into())?.attributes.clone() });
            }
            let next = entries.get(PAGE_ENTRIES - 1).map(|last| last.name.clone());
            Ok(Listing { entries, next })
        })
    }

    fn xattrs<'a>(&'a self, target: Target, _: Option<&'a Lease>) -> Response<'a, BTreeMap<Bytes, Bytes>> {
        self.query(|tree, _| Ok(tree.node(&target)?.xattrs.clone()))
    }
}
