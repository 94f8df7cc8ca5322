//! Linking, removing and renaming. Each is one commit, made before the call returns.

use std::sync::Arc;
use std::time::Instant;

use blobweave_client::{Commit, Committed, Create, Kind, Target};
use jiff::Timestamp;

use super::lookup::is_versions;
use super::{FileSystem, Found};
use crate::error::{Error, Result, if_there};
use crate::file::last_attributes;
use crate::inode::{Inode, Number};
use crate::journal::{Call, Key};
use crate::table::Name;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Rename {
    pub(crate) replace: bool,
    /// The owner of a whiteout to leave at the old name.
    pub(crate) whiteout: Option<(u32, u32)>,
}

/// A name that may be changed, with its directory.
pub(super) struct Place {
    pub(super) parent: Arc<Inode>,
    pub(super) target: Target,
}

impl Place {
    /// A subdirectory counts as a link, and the cluster has to say how many those are now.
    pub(super) fn touch(&self, time: Timestamp, of_directory: bool) {
        let mut known = self.parent.known.lock();
        known.touch(time);
        if of_directory {
            known.expire();
        }
    }
}

impl FileSystem {
    /// For a commit outside the pipeline.
    pub(super) async fn place(&self, name: &Name) -> Result<Place> {
        self.unnoted_place(name).await.inspect(|place| self.committer.pipeline.note(place.parent.id, &name.bytes))
    }

    pub(super) async fn unnoted_place(&self, name: &Name) -> Result<Place> {
        let parent = self.inode(name.parent).await?;
        self.check_writable(&parent)?;
        if is_versions(name.parent, &name.bytes) {
            return Err(Error::ReadOnly);
        }
        Ok(Place { target: Target::below(parent.id, &name.bytes), parent })
    }

    pub(super) async fn commit_for(&self, call: Call, commit: Commit) -> Result<Committed> {
        self.committer.commit(commit, Some(Key::Call(call))).await.map_err(Error::or_stale)
    }

    pub(crate) async fn link(&self, number: Number, name: Name, call: Call) -> Result<Found> {
        let (place, inode) = (self.place(&name).await?, self.inode(number).await?);
        if !self.is_live(&inode) {
            return Err(Error::OtherVersion);
        }
        let mut file = self.lock(&inode).await;
        file.commit_alone(Commit::new().link(inode.id, &place.target), Some(Key::Call(call))).await?;
        let attributes = inode.known.lock().committed.clone();
        place.touch(attributes.changed, false);
        Ok(self.enter(name, None, attributes, Instant::now())?.1)
    }

    pub(crate) async fn remove(&self, name: Name, directory: bool, call: Call) -> Result<()> {
        let place = self.place(&name).await?;
        let remove = if directory { Commit::remove_directory } else { Commit::remove_file };
        let named = self.named(&name, &place).await?;
        self.displace(named, call, remove(Commit::new(), &place.target)).await?;
        place.touch(Timestamp::now(), directory);
        self.table.lock().unlink(&name);
        Ok(())
    }

    pub(crate) async fn rename(&self, from: Name, to: Name, how: Rename, call: Call) -> Result<()> {
        let (old, new) = (self.place(&from).await?, self.place(&to).await?);
        let rename = if how.replace { Commit::rename } else { Commit::rename_no_replace };
        let mut commit = rename(Commit::new(), &old.target, &new.target);
        if let Some((uid, gid)) = how.whiteout {
            commit = commit.create(&old.target, Create::special(Kind::CharacterDevice, 0).mode(0).owner(uid, gid));
        }
        let named = if how.replace { self.named(&to, &new).await? } else { None };
        let asked = Instant::now();
        let mut committed = self.displace(named, call, commit).await?;
        committed.outcomes.pop_if(|_| how.whiteout.is_some());
        let moved = last_attributes(committed)?;
        [old, new].iter().for_each(|place| place.touch(moved.changed, moved.kind == Kind::Directory));
        let mut table = self.table.lock();
        if let Some(inode) = table.get(Number(moved.inode.0)) {
            inode.known.lock().offer(moved, asked);
        }
        table.rename(&from, to);
        Ok(())
    }

    pub(crate) async fn exchange(&self, one: Name, other: Name, call: Call) -> Result<()> {
        let places = [self.place(&one).await?, self.place(&other).await?];
        let moved = self.commit_for(call, Commit::new().exchange(&places[0].target, &places[1].target)).await?;
        let time = last_attributes(moved)?.changed;
        places.iter().for_each(|place| place.touch(time, true));
        let mut table = self.table.lock();
        [&one, &other].into_iter().filter_map(|name| table.named(name)).for_each(|inode| inode.known.lock().expire());
        table.exchange(one, other);
        Ok(())
    }

    /// The inode that has the name, if this mount knows it. The table has only one name of each, and none from the
    /// last worker.
    async fn named(&self, name: &Name, place: &Place) -> Result<Option<Arc<Inode>>> {
        let (named, has_all_names) = {
            let table = self.table.lock();
            (table.named(name), table.has_all_names())
        };
        if named.is_some() || has_all_names {
            return Ok(named);
        }
        let found = if_there(self.mounted().await.stat(&place.target).await)?;
        Ok(found.and_then(|found| self.table.lock().get(Number(found.inode.0))))
    }

    /// Makes a commit that takes a name from its file. If that was the last and the file is open, it is an orphan.
    async fn displace(&self, named: Option<Arc<Inode>>, call: Call, commit: Commit) -> Result<Committed> {
        let Some(inode) = named else { return self.commit_for(call, commit).await };
        let (mut file, records) = (self.lock(&inode).await, &self.committer.journal.records);
        let open = inode.kind == Kind::Blob && inode.known.lock().opens > 0 && !file.is_orphan();
        let held = if open { file.hold(&self.view).await.ok() } else { None };
        held.iter().for_each(|_| records.put(Key::Orphan(inode.number), []));
        let committed = self.commit_for(call, commit).await;
        inode.known.lock().expire();
        inode.known.lock().unlinked |= committed.is_ok() && inode.kind != Kind::Blob;
        let Some(held) = held else { return committed };
        // The name may have been another file's by then, and this one's writes must not vanish on a guess.
        let asked = Instant::now();
        match if_there(self.mounted().await.stat(inode.id).await) {
            Ok(None) if committed.is_ok() => file.orphan(held),
            left => {
                records.remove(Key::Orphan(inode.number));
                left.into_iter().flatten().for_each(|left| file.adopt(left, asked));
            }
        }
        committed
    }
}
