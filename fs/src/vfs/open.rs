//! Opening, syncing and closing files. An open revalidates and a close commits, which gives close-to-open consistency.

use std::sync::Arc;
use std::time::Instant;

use blobweave_client::{ErrorKind, Kind, SetAttributes};
use jiff::Timestamp;
use parking_lot::Mutex;

use super::access::Writers;
use super::attributes::unprivileged_mode;
use super::closing::Closing;
use super::opening_lookups::LookedUp;
use super::read_ahead::ReadAhead;
use super::retries::Subject;
use super::{Access, Entry, FileSystem, Inode, Name, Process};
use crate::base::{CallId, Error, HandleId, InodeNumber, Owner, Result, if_exists};
use crate::writeback::journal::{HandleRecord, Key, OrphanLog};
use crate::writeback::{LockedFile, NewFile};

pub(crate) struct Opened {
    pub(crate) handle: HandleId,
    /// Whether the bytes and attributes that the kernel has cached are still right.
    pub(crate) keeps_cache: bool,
}

pub(super) struct OpenFile {
    pub(super) inode: Arc<Inode>,
    pub(super) access: Access,
    /// The file's count of losses when it was opened. Any later loss fails every write, fsync and close through this
    /// handle. If it were reported only once, a child process that closes its copy of the descriptor could swallow it.
    pub(super) losses_at_open: u64,
    /// The inode's generation at the open, which has the kernel invalidate its cache up to there.
    generation: u64,
    pub(super) writers: Mutex<Writers>,
    pub(super) read_ahead: Mutex<ReadAhead>,
    pub(super) closing: Mutex<Closing>,
}

impl OpenFile {
    pub(super) fn new(inode: Arc<Inode>, access: Access, losses_at_open: u64, generation: u64) -> Self {
        Self {
            inode,
            access,
            losses_at_open,
            generation,
            writers: Mutex::default(),
            read_ahead: Mutex::default(),
            closing: Mutex::default(),
        }
    }
}

/// What an open finds at the path that led to it.
#[derive(PartialEq, Eq)]
enum Revalidated {
    InPlace,
    /// The file was replaced after this very open had looked it up. The open gets the file that the lookup found.
    JustReplaced,
}

impl FileSystem {
    pub(crate) async fn open(&self, number: InodeNumber, access: Access, call: CallId) -> Result<Opened> {
        if let Some(opened) = self.already_opened(call) {
            return Ok(opened);
        }
        let inode = self.inode(number).await?;
        let modifies = access.write || access.truncate;
        let mut file = if modifies { self.lock_for_write(&inode).await? } else { self.lock(&inode).await };

        let prepared = async {
            if !file.is_orphan() {
                if self.revalidate_open(&inode, &mut file, access).await? == Revalidated::JustReplaced {
                    return Ok(());
                }
                if modifies && self.is_scratch() {
                    let attributes = file.open_base(&self.view).await?.attributes().clone();
                    self.records().set_orphan(number, OrphanLog::Complete);
                    file.make_orphan(attributes);
                }
            }
            if access.truncate { self.truncate_on_open(&mut file, access).await } else { Ok(()) }
        };
        match prepared.await {
            Ok(()) => Ok(self.new_handle(&inode, &mut file, access, call)),
            Err(error) => {
                if inode.cache.lock().opens == 0 {
                    file.reset();
                }
                Err(error)
            }
        }
    }

    /// An earlier worker may have served the call, and died before it could reply.
    pub(super) fn already_opened(&self, call: CallId) -> Option<Opened> {
        let handle = HandleId::opened_by(call);
        self.files.get(handle).is_ok().then_some(Opened { handle, keeps_cache: false })
    }

    /// The one request of an open: whether the path still leads to the file, and what is in the file now.
    async fn revalidate_open(&self, inode: &Inode, file: &mut LockedFile<'_>, access: Access) -> Result<Revalidated> {
        if !access.write && !access.truncate && self.is_live(inode) && self.open_as_looked_up(inode, file, access) {
            return Ok(Revalidated::InPlace);
        }
        let requested_at = Instant::now();
        let view = self.view(inode).await?;
        // A path to the file itself goes with the request for it. One that ends at its directory needs a request of its
        // own.
        let mut ancestor = self.path_to_revalidate(inode, access.opener);
        let path = ancestor.take_if(|cached| cached.leads_to == inode.id).map(|cached| cached.path);
        if !self.is_path_valid(ancestor).await? {
            return Err(self.send_back(inode, access.opener));
        }

        let just_looked_up = path.is_none() && self.is_live(inode);
        let target = path.unwrap_or_else(|| inode.id.into());
        if access.read && !access.truncate {
            if let Some(blob) = if_exists(view.open(target).await)?.filter(|blob| blob.attributes().inode == inode.id) {
                file.rebase_on_blob(blob, requested_at);
                return Ok(Revalidated::InPlace);
            }
        } else if let Some(found) = if_exists(view.stat(target).await)?.filter(|found| found.inode == inode.id) {
            file.rebase(found, requested_at);
            return Ok(Revalidated::InPlace);
        }

        let looked_up = self.table.lock().contested_blob(inode.id).filter(|_| just_looked_up);
        file.rebase_on_blob(looked_up.ok_or_else(|| self.send_back(inode, access.opener))?, requested_at);
        Ok(Revalidated::JustReplaced)
    }

    /// Returns whether a lookup has opened the file, and is as new as the one that has led to this open.
    fn open_as_looked_up(&self, inode: &Inode, file: &mut LockedFile<'_>, access: Access) -> bool {
        let looked_up = {
            let mut lookups = self.opening_lookups.lock();
            lookups.count_open_for_reading();
            lookups.take(inode.id, access.opener)
        };
        let Some(LookedUp { blob, requested_at, .. }) = looked_up else { return false };
        let is_latest = !file.is_dirty() && inode.cache.lock().is_older_than(requested_at);
        if !is_latest || !self.table.lock().is_always_looked_up(inode.number) {
            return false;
        }
        self.retries.lock().take(access.opener, &Subject::Inode(inode.number));
        file.rebase_on_blob(blob, requested_at);
        true
    }

    async fn truncate_on_open(&self, file: &mut LockedFile<'_>, access: Access) -> Result<()> {
        let mut set = SetAttributes::default();
        set.mode = unprivileged_mode(file.inode).filter(|_| access.drop_privileges);
        if file.size() > 0 {
            set.size = Some(0);
            return self.apply_attributes(file, set, access.write).await;
        }
        // Truncating an empty file could only cut off what another mount has written since.
        set.modified = Some(Timestamp::now());
        if access.write { file.set_attributes(set).await } else { self.apply_attributes(file, set, false).await }
    }

    pub(super) fn new_handle(
        &self,
        inode: &Arc<Inode>,
        file: &mut LockedFile<'_>,
        access: Access,
        call: CallId,
    ) -> Opened {
        let handle = HandleId::opened_by(call);
        let losses = file.loss_count();
        let record = HandleRecord {
            number: inode.number.0.into(),
            access: access.to_bits().into(),
            losses_at_open: losses.into(),
        };
        self.records().set_handle(handle, record);

        let cache = inode.cache.lock();
        let generation = cache.generation;
        let keeps_cache = generation == cache.invalidated_generation;
        drop(cache);
        self.register_handle(OpenFile::new(inode.clone(), access, losses, generation), handle, file);
        Opened { handle, keeps_cache }
    }

    pub(super) fn register_handle(&self, open: OpenFile, handle: HandleId, file: &mut LockedFile<'_>) {
        *file.caching_readers() += usize::from(open.access.fills_cache());
        {
            let mut cache = open.inode.cache.lock();
            cache.opens += 1;
            cache.mappable_opens += usize::from(open.access.can_map());
        }
        self.files.insert(handle, open);
    }

    /// Like [`Self::create_file`], for a file that inherits no ACL.
    pub(crate) async fn create_and_open(
        &self,
        name: Name,
        mode: u32,
        caller: Owner,
        access: Access,
        call: CallId,
    ) -> Result<(Entry, Opened)> {
        self.create_file(name, NewFile::regular(mode, caller), access, call).await
    }

    /// Creates a regular file and opens it, as `O_CREAT` does.
    pub(crate) async fn create_file(
        &self,
        name: Name,
        new: NewFile,
        access: Access,
        call: CallId,
    ) -> Result<(Entry, Opened)> {
        let caller = Owner { uid: new.uid, gid: new.gid };
        match self.create(name.clone(), new, call).await {
            Ok((inode, entry)) => {
                let mut file = self.lock(&inode).await;
                let opened =
                    self.already_opened(call).unwrap_or_else(|| self.new_handle(&inode, &mut file, access, call));
                Ok((entry, opened))
            }
            Err(Error::Cluster(error)) if error.kind() == ErrorKind::AlreadyExists && !access.exclusive => {
                self.open_existing(name, caller, access, call).await
            }
            Err(error) => Err(error),
        }
    }

    /// Opens the file that another mount has just created. The kernel takes it for new and checks no permission, so in
    /// any doubt the kernel is sent to walk the path again.
    async fn open_existing(&self, name: Name, caller: Owner, access: Access, call: CallId) -> Result<(Entry, Opened)> {
        let entry = self.lookup_by(name, access.opener).await.map_err(|error| match error {
            Error::NotFound => Error::Stale,
            other => other,
        })?;
        let number = entry.stat.number;
        let attributes = &entry.stat.attributes;
        let may_open = attributes.kind == Kind::Blob && access.is_surely_allowed(attributes, caller);
        let opened = if may_open { self.open(number, access, call).await } else { Err(Error::Stale) };
        let opened = opened.inspect_err(|_| self.forget(number, 1))?;
        Ok((Entry { stat: self.inode(number).await?.stat(), ..entry }, opened))
    }

    /// Called for each copy of a descriptor. Starting a program closes a copy, and must not commit half a file, so a
    /// close commits nothing if another process is known to be the only writer.
    pub(crate) async fn close(&self, handle: HandleId, closer: Process) -> Result<()> {
        let open = self.files.get(handle)?;
        self.unlock_process(&open.inode, closer.0).await?;
        {
            let mut writers = open.writers.lock();
            if !open.access.write || matches!(*writers, Writers::Only(writer) if writer != closer) {
                return Ok(());
            }
            *writers = Writers::Nobody;
        }

        let mut file = self.lock(&open.inode).await;
        if !file.try_pipeline_pending() {
            file.commit().await?;
        }
        file.check_no_loss_since(open.losses_at_open)
    }

    /// Returns once the file's changes are committed, both the pending ones and those in the pipeline.
    pub(crate) async fn fsync(&self, handle: HandleId) -> Result<()> {
        let open = self.files.get(handle)?;
        let mut file = self.lock(&open.inode).await;
        file.sync().await?;
        self.committer.pipeline.sync_file(open.inode.id).await?;
        file.check_no_loss_since(open.losses_at_open)
    }

    /// Called when the last descriptor and mapping of one open are gone. It commits too, because a mapping may have
    /// written since the close.
    pub(crate) async fn release(&self, handle: HandleId) -> Result<()> {
        let open = self.files.get(handle)?;
        open.closing.lock().begin_release();
        let mut file = self.lock(&open.inode).await;
        let is_last = {
            let mut cache = open.inode.cache.lock();
            // Only now is it certain that the kernel has done the invalidation which the open asked for.
            cache.invalidated_generation = cache.invalidated_generation.max(open.generation);
            cache.mappable_opens -= usize::from(open.access.can_map());
            cache.opens -= 1;
            cache.opens == 0
        };
        *file.caching_readers() -= usize::from(open.access.fills_cache());

        let committed = if open.access.write || is_last { file.commit().await } else { Ok(()) };
        let unlocked = self.unlock_handle(&mut file, handle).await;
        open.closing.lock().end_release();
        self.records().remove(Key::Handle(handle));
        if is_last {
            self.forget_unnamed(&open.inode);
            file.reset();
        }
        self.files.remove(handle);
        committed.and(unlocked)
    }
}
