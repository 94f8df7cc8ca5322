//! Opening and closing files.

use std::sync::Arc;
use std::time::Instant;

use blobweave_client::{Attributes, ErrorKind, Kind, SetAttributes};
use jiff::Timestamp;
use parking_lot::Mutex;

use super::attributes::unprivileged_mode;
use super::{FileSystem, Found, HandleId};
use crate::error::{Error, Result, if_there};
use crate::file::{Locked, ReadAhead};
use crate::inode::{Inode, Number};
use crate::journal::{Call, Key};
use crate::pipeline::New;
use crate::table::Name;

/// What an open asks for.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Access {
    pub(crate) read: bool,
    pub(crate) write: bool,
    pub(crate) append: bool,
    pub(crate) direct: bool,
    pub(crate) sync: bool,
    pub(crate) truncate: bool,
    pub(crate) exclusive: bool,
    pub(crate) drop_privileges: bool,
}

impl Access {
    /// Past the kernel's cache, writes cost one copy less, and an appended record arrives in one piece.
    pub(crate) fn bypasses_cache(self) -> bool {
        self.direct || self.write && (self.append || !self.read)
    }

    pub(super) fn fills_cache(self) -> bool {
        self.read && !self.direct
    }

    /// Whether a mapping could write through it.
    pub(super) fn can_map(self) -> bool {
        self.read && self.write
    }

    /// What still matters once the file is open, for the journal.
    fn bits(self) -> u64 {
        [self.sync, self.direct, self.append, self.write, self.read]
            .into_iter()
            .fold(0, |bits, set| bits << 1 | u64::from(set))
    }

    pub(super) fn of_bits(bits: u64) -> Self {
        let [read, write, append, direct, sync] = [1, 2, 4, 8, 16].map(|bit| bits & bit != 0);
        Self { read, write, append, direct, sync, truncate: false, exclusive: false, drop_privileges: false }
    }

    /// Whether a user surely may. Only the kernel knows the user's other groups.
    fn is_surely_allowed(self, file: &Attributes, (uid, gid): (u32, u32)) -> bool {
        let granted = match (uid == file.uid, gid == file.gid) {
            (true, _) => file.mode >> 6,
            (false, true) => file.mode >> 3,
            (false, false) => file.mode >> 3 & file.mode,
        };
        let wanted = u32::from(self.read) << 2 | u32::from(self.write || self.truncate) << 1;
        granted & wanted == wanted
    }
}

pub(crate) struct Opened {
    pub(crate) handle: HandleId,
    /// The bytes and attributes that the kernel has cached are still right.
    pub(crate) unchanged: bool,
}

/// A process, as far as the kernel tells one from another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Process(pub(crate) u64);

/// Who has written through one open since its last close.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Writers {
    #[default]
    Nobody,
    Only(Process),
    Unknown,
}

impl Writers {
    pub(super) fn add(&mut self, writer: Option<Process>) {
        let only = writer.map(Self::Only).filter(|only| *self == Self::Nobody || self == only);
        *self = only.unwrap_or(Self::Unknown);
    }
}

pub(super) struct OpenFile {
    pub(super) inode: Arc<Inode>,
    pub(super) access: Access,
    /// The file's losses before it was opened. Any later one fails its every write, sync and close: were it reported
    /// only once, a child process that closes its copy of the descriptor could swallow it.
    pub(super) losses: u64,
    /// The changes that the kernel's cache is purged of by this open.
    changes: u64,
    pub(super) writers: Mutex<Writers>,
    pub(super) ahead: Mutex<ReadAhead>,
}

impl OpenFile {
    pub(super) fn new(inode: Arc<Inode>, access: Access, losses: u64, changes: u64) -> Self {
        Self { inode, access, losses, changes, writers: Mutex::default(), ahead: Mutex::default() }
    }
}

impl FileSystem {
    pub(crate) async fn open(&self, number: Number, access: Access, call: Call) -> Result<Opened> {
        if let Some(opened) = self.opened_before(call) {
            return Ok(opened);
        }
        let inode = self.inode(number).await?;
        let changes = access.write || access.truncate;
        let mut file = if changes { self.lock_to_change(&inode).await? } else { self.lock(&inode).await };
        let prepared = async {
            if !file.is_orphan() {
                if !self.refresh(&mut file, access).await? {
                    return Ok(());
                }
                if changes && self.is_scratch() {
                    let held = file.hold(&self.view).await?;
                    self.committer.journal.records.put(Key::Orphan(number), []);
                    file.orphan(held);
                }
            }
            if access.truncate { self.truncate_on_open(&mut file, access).await } else { Ok(()) }
        };
        match prepared.await {
            Ok(()) => Ok(self.attach(&inode, &mut file, access, call)),
            Err(error) => {
                if inode.known.lock().opens == 0 {
                    file.close();
                }
                Err(error)
            }
        }
    }

    /// An earlier worker may have served the call, and died before it could answer.
    fn opened_before(&self, call: Call) -> Option<Opened> {
        self.files.get(HandleId(call.0)).ok().map(|_| Opened { handle: HandleId(call.0), unchanged: false })
    }

    /// The one question of an open: whether the path still leads to the file, and what is in it now. It returns false
    /// for a file that was replaced after this very open had looked it up.
    async fn refresh(&self, file: &mut Locked<'_>, access: Access) -> Result<bool> {
        let (inode, asked) = (file.inode, Instant::now());
        let (view, (path, above)) = (self.view(inode).await?, self.target(inode));
        if !self.holds(above).await? {
            return Err(self.stale(inode));
        }
        let just_looked_up = path.is_none() && self.is_live(inode);
        let target = path.unwrap_or_else(|| inode.id.into());
        if access.read && !access.truncate {
            if let Some(blob) = if_there(view.open(target).await)?.filter(|blob| blob.attributes().inode == inode.id) {
                file.adopt_blob(blob, asked);
                return Ok(true);
            }
        } else if let Some(found) = if_there(view.stat(target).await)?.filter(|found| found.inode == inode.id) {
            file.adopt(found, asked);
            return Ok(true);
        }
        let spare = self.table.lock().spare(inode.id).filter(|_| just_looked_up);
        file.adopt_blob(spare.ok_or_else(|| self.stale(inode))?, asked);
        Ok(false)
    }

    async fn truncate_on_open(&self, file: &mut Locked<'_>, access: Access) -> Result<()> {
        let mut set = SetAttributes::default();
        set.mode = unprivileged_mode(file.inode).filter(|_| access.drop_privileges);
        if file.size() > 0 {
            set.size = Some(0);
            return self.set(file, set, access.write).await;
        }
        // Cutting an empty file could only cut off what another mount has written since.
        set.modified = Some(Timestamp::now());
        if access.write { file.set_later(set).await } else { self.set(file, set, false).await }
    }

    fn attach(&self, inode: &Arc<Inode>, file: &mut Locked<'_>, access: Access, call: Call) -> Opened {
        let losses = file.losses();
        self.committer.journal.records.put(Key::Handle(call.0), [inode.number.0, access.bits(), losses]);
        let (changes, unchanged) = {
            let known = inode.known.lock();
            (known.changes, known.changes == known.purged)
        };
        self.admit(OpenFile::new(inode.clone(), access, losses, changes), HandleId(call.0), file);
        Opened { handle: HandleId(call.0), unchanged }
    }

    pub(super) fn admit(&self, open: OpenFile, handle: HandleId, file: &mut Locked<'_>) {
        file.file.readers += usize::from(open.access.fills_cache());
        {
            let mut known = open.inode.known.lock();
            known.opens += 1;
            known.mappers += usize::from(open.access.can_map());
        }
        self.files.insert(handle, open);
    }

    /// `owner` is the caller's user and group.
    pub(crate) async fn create(
        &self,
        name: Name,
        mode: u32,
        owner: (u32, u32),
        access: Access,
        call: Call,
    ) -> Result<(Found, Opened)> {
        match self.make(name.clone(), New::blob(mode, owner), call).await {
            Ok((inode, found)) => {
                let mut file = self.lock(&inode).await;
                Ok((found, self.opened_before(call).unwrap_or_else(|| self.attach(&inode, &mut file, access, call))))
            }
            Err(Error::Cluster(error)) if error.kind() == ErrorKind::AlreadyExists && !access.exclusive => {
                self.open_rival(name, owner, access, call).await
            }
            Err(error) => Err(error),
        }
    }

    /// Opens the file that another mount has just made. The kernel takes it for new and checks no permission, so in
    /// any doubt it is sent to walk the path again.
    async fn open_rival(&self, name: Name, owner: (u32, u32), access: Access, call: Call) -> Result<(Found, Opened)> {
        let found = self.lookup(name).await.map_err(|error| match error {
            Error::NotFound => Error::Stale,
            other => other,
        })?;
        let (number, attributes) = (found.stat.number, &found.stat.attributes);
        let plain = attributes.kind == Kind::Blob && access.is_surely_allowed(attributes, owner);
        let opened = if plain { self.open(number, access, call).await } else { Err(Error::Stale) };
        let opened = opened.inspect_err(|_| self.forget(number, 1))?;
        Ok((Found { stat: self.inode(number).await?.stat(), ..found }, opened))
    }

    /// Each copy of a descriptor is closed by itself. Starting a program closes one, and must not commit half a file.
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
        if !file.pipeline_pending() {
            file.commit().await?;
        }
        file.check(open.losses)
    }

    pub(crate) async fn sync(&self, handle: HandleId) -> Result<()> {
        let open = self.files.get(handle)?;
        let mut file = self.lock(&open.inode).await;
        file.commit().await?;
        self.committer.pipeline.sync(open.inode.id).await?;
        file.check(open.losses)
    }

    /// After the last descriptor and mapping of one open are gone. A mapping may have written since the close.
    pub(crate) async fn release(&self, handle: HandleId) -> Result<()> {
        let open = self.files.get(handle)?;
        let mut file = self.lock(&open.inode).await;
        let last = {
            let mut known = open.inode.known.lock();
            // Only now is it certain that the kernel has done the purge which the open asked for.
            known.purged = known.purged.max(open.changes);
            known.mappers -= usize::from(open.access.can_map());
            known.opens -= 1;
            known.opens == 0
        };
        file.file.readers -= usize::from(open.access.fills_cache());
        let committed = if open.access.write || last { file.commit().await } else { Ok(()) };
        let unlocked = self.unlock_handle(&mut file, handle).await;
        self.committer.journal.records.remove(Key::Handle(handle.0));
        if last {
            file.close();
        }
        self.files.remove(handle);
        committed.and(unlocked)
    }
}
