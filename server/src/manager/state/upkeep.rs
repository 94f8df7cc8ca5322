//! The commands that the leader proposes by itself.

use blobweave_proto::v1::Cause;
use blobweave_proto::{ErrorKind, Result, v1 as proto};

use super::Step;
use super::failure::{Outcome, refusal};
use super::keys::{self, Table};
use super::record::{Events, ExpireFiles, Forget, Keep, Volume};

const EVENTS: usize = 32;

impl Step<'_, '_> {
    pub fn expire(&mut self, id: u64, oldest: u64) -> Outcome<()> {
        let volume = Volume::load_live(self.txn, id)?;
        self.save(Volume { oldest: oldest.min(volume.flushed()).max(volume.oldest), ..volume });
        Ok(())
    }

    /// What a volume keeps only ever shrinks below its newest version. That is why garbage stays garbage.
    pub fn keep(&mut self, keep: Keep) -> Outcome<()> {
        let mut volume = Volume::load(self.txn, keep.volume)?;
        let mut held = Vec::new();
        for version in keep.held {
            held.extend(volume.keeps(self.txn, version)?.then_some(version));
        }
        (volume.held, volume.kept_from) = (held, keep.from.clamp(volume.kept_from, volume.oldest));

        let mut pinned = volume.tags(self.txn).map(|tag| Ok(tag?.version)).collect::<Result<Vec<_>>>()?;
        pinned.extend(&volume.held);
        let ends: Vec<u64> = volume.spans.iter().skip(1).map(|next| next.first).collect();
        let mut ends = ends.into_iter();
        volume.spans.retain(|span| {
            ends.next().is_none_or(|end| {
                end > volume.kept_from || pinned.iter().any(|version| (span.first..end).contains(version))
            })
        });
        self.save(volume);
        Ok(())
    }

    pub fn forget(&mut self, forget: Forget) -> Outcome<()> {
        if forget.flatten_steps != self.cluster.flatten_steps {
            return Err(refusal(ErrorKind::Conflict, "a branch was flattened during the mark"));
        }
        forget.keys.into_iter().for_each(|key| self.txn.delete(key));
        Ok(())
    }

    pub fn expire_files(&mut self, expire: ExpireFiles) -> Outcome<()> {
        let mut editor = self.edit(expire.volume)?;
        if editor.volume.restored >= expire.before {
            return Ok(());
        }
        let mut removed = false;
        for inode in expire.inodes {
            let old = editor.files().get(inode)?.filter(|file| file.inode.has_expired(expire.before));
            // Files in drafts are not yet anybody's to lose.
            if old.is_some() && !editor.files().paths(inode)?.is_empty() {
                while let Some(file) = editor.files().get(inode)? {
                    editor.release(file)?;
                }
                removed = true;
            }
        }
        if removed { editor.publish(Cause::Expiry, 0).map(drop) } else { Ok(()) }
    }

    pub fn recheck(&mut self, volume: u64, inode: u64) -> Outcome<()> {
        match Table::Volume.of(volume).get::<Volume>(self.txn)? {
            Some(found) if !found.retired => self.edit(volume)?.recheck(inode)?,
            _ => self.txn.delete(Table::Due.of(volume).number(inode)),
        }
        Ok(())
    }

    pub fn announce(&mut self, message: String) -> Result<()> {
        let Events { mut events } = Table::Events.key().get(self.txn)?.unwrap_or_default();
        events.push(proto::Event { time: self.cluster.time, message });
        events.drain(..events.len().saturating_sub(EVENTS));
        self.txn.put(Table::Events.key(), keys::encode(&Events { events }));
        Ok(())
    }
}

impl super::record::Inode {
    /// Age counts from the cluster's own time of the last change, since copies keep old modification times.
    pub fn has_expired(&self, before: i64) -> bool {
        !self.is_directory() && self.changed < before
    }
}
