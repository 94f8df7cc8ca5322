//! Finding out which versions of volumes with `durability: memory` are on disk, and which are lost.
//!
//! The leader asks the providers after the very pages. So it needs to know nothing of who has crashed when: a page
//! that a majority has on disk is safe, one that any member has will become so by repair, and one that every member
//! lacks is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use blobweave_core::extent::Source;
use blobweave_core::id::{TenantId, ValueRef, Version};
use blobweave_core::placement::majority;
use blobweave_data::Presence;
use blobweave_proto::convert::extents_from;
use blobweave_proto::v1::Medium;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::LONG_POLL;
use futures::future::try_join_all;
use futures::{StreamExt, stream};
use tokio::sync::{Mutex, Notify, watch};
use tokio::time::{Instant, timeout};

use super::Leader;
use crate::manager::collect::Marker;
use crate::manager::state::record::command::Action;
use crate::manager::state::record::{Flushed, Recover, Volume};
use crate::manager::state::unflushed;
use crate::rows::Rows;

const TICK: Duration = Duration::from_millis(250);
const HURRIED_TICK: Duration = Duration::from_millis(10);
/// Unless someone waits, looking takes at most one part in this many of the time.
const DUTY: u32 = 10;
const ANSWER_PATIENCE: Duration = Duration::from_secs(2);
/// Of one volume in one look. With more than that waiting, the providers are asked to hurry.
const MOST_PAGES: usize = 16_384;
const PAGES_AT_ONCE: usize = 1024;
const VOLUMES_AT_ONCE: usize = 8;

pub struct Flushing {
    /// Volumes whose newest version may not be whole. Calls on them wait.
    doubtful: watch::Sender<BTreeSet<u64>>,
    /// Those that someone waits for.
    wanted: parking_lot::Mutex<BTreeSet<u64>>,
    is_hurried: AtomicBool,
    wake: Notify,
    turn: Mutex<()>,
}

/// What is known of a page, from the best to the worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fate {
    Safe,
    OnItsWay,
    /// No member has it, of too few that answer to tell anything.
    Unseen,
    /// Some of those that acknowledged it have lost it or are down, and no other is known to have it.
    Missing,
    Lost,
}

fn fate(answers: &[Presence]) -> Fate {
    let count = |wanted: &[Presence]| answers.iter().filter(|answer| wanted.contains(answer)).count();
    let (members, lacking) = (answers.len(), count(&[Presence::Lacks]));
    if count(&[Presence::Has(Medium::Disk), Presence::Has(Medium::Archive)]) >= majority(members) {
        Fate::Safe
    } else if lacking == members {
        Fate::Lost
    } else if lacking + count(&[Presence::Silent, Presence::Down]) < members {
        Fate::OnItsWay
    } else if lacking + count(&[Presence::Down]) + majority(members) > members {
        Fate::Missing
    } else {
        Fate::Unseen
    }
}

/// What one look found of a volume.
struct Finding {
    /// The count of the last request up to which all is safe.
    safe_through: Option<u64>,
    /// That of the first request which is not safe, and the worst of all.
    first: Fate,
    worst: Fate,
}

impl Flushing {
    /// All hosts may have lost power since the last leader looked.
    pub fn new(rows: &dyn Rows) -> Result<Self> {
        let doubtful = watch::Sender::new(unflushed::volumes(rows)?.iter().map(|volume| volume.id).collect());
        let (wanted, is_hurried) = (parking_lot::Mutex::default(), AtomicBool::new(false));
        Ok(Self { doubtful, wanted, is_hurried, wake: Notify::new(), turn: Mutex::new(()) })
    }

    fn hurry(&self, volume: u64) {
        self.wanted.lock().insert(volume);
        self.is_hurried.store(true, Ordering::Relaxed);
        self.wake.notify_one();
    }

    /// Refuses a call on a volume that may be about to return to an older version.
    pub async fn vouch(&self, volume: u64) -> Result<()> {
        let mut doubtful = self.doubtful.subscribe();
        if timeout(LONG_POLL / 4, doubtful.wait_for(|doubtful| !doubtful.contains(&volume))).await.is_ok() {
            return Ok(());
        }
        let message = "the volume's newest data was only in RAM, on providers that are away: see `blobweave status`";
        Err(Error::new(ErrorKind::Unavailable, message))
    }
}

impl Leader {
    pub async fn follow_flushes(&self) {
        loop {
            let began = Instant::now();
            if let Err(error) = self.look_at_flushes().await {
                tracing::debug!("cannot tell what has been flushed: {error:#}");
            }
            let is_hurried = self.flushing.is_hurried.swap(false, Ordering::Relaxed);
            let pause = if is_hurried { HURRIED_TICK } else { TICK.max(began.elapsed() * DUTY) };
            tokio::time::sleep(HURRIED_TICK).await;
            drop(timeout(pause, self.flushing.wake.notified()).await);
        }
    }

    /// Gives the names of the volumes that are in doubt.
    pub async fn look_at_flushes(&self) -> Result<Vec<String>> {
        let (_turn, rows) = (self.flushing.turn.lock().await, self.consensus.local());
        let (volumes, wanted) = (unflushed::volumes(&*rows)?, std::mem::take(&mut *self.flushing.wanted.lock()));
        let was_doubtful = self.flushing.doubtful.borrow().clone();
        let hurry = |id: u64| wanted.contains(&id) || was_doubtful.contains(&id);
        let looks: Vec<_> = volumes.iter().map(|volume| self.look_at(&*rows, volume, hurry(volume.id))).collect();
        let findings: Vec<_> = stream::iter(looks).buffered(VOLUMES_AT_ONCE).collect().await;
        let (mut through, mut doubtful, mut lost) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
        for (volume, finding) in volumes.iter().zip(findings) {
            let Finding { safe_through, first, worst } = finding.unwrap_or_else(|error| {
                tracing::debug!("cannot tell what has been flushed of volume {}: {error:#}", volume.name);
                Finding { safe_through: None, first: Fate::Unseen, worst: Fate::Unseen }
            });
            through.extend(safe_through.map(|count| (volume.id, count)));
            if worst >= Fate::Missing || (worst == Fate::Unseen && was_doubtful.contains(&volume.id)) {
                doubtful.insert(volume.id, volume.name.clone());
            }
            if first == Fate::Lost && safe_through.is_none() {
                lost.push(Recover { volume: volume.id, to: volume.flushed(), unflushed: true });
            } else if worst == Fate::Lost {
                self.flushing.hurry(volume.id);
            }
        }
        self.flushing.doubtful.send_replace(doubtful.keys().copied().collect());
        if !through.is_empty() {
            self.propose(Action::Flushed(Flushed { through })).await?;
        }
        for recover in lost {
            self.propose(Action::Recover(recover)).await?;
            let name = doubtful.remove(&recover.volume).unwrap_or_default();
            tracing::warn!("volume {name} lost data that was only in RAM, and has returned to version {}", recover.to);
            self.flushing.doubtful.send_modify(|all| all.retain(|id| *id != recover.volume));
        }
        Ok(doubtful.into_values().collect())
    }

    async fn look_at(&self, rows: &dyn Rows, volume: &Volume, hurry: bool) -> Result<Finding> {
        let values = self.stores.of_tenant(TenantId::of(&volume.tenant));
        let requests = volume.unflushed(rows).take(MOST_PAGES).collect::<Result<Vec<_>>>()?;
        let (mut marker, mut pages, mut counts) =
            (Marker::new(values.clone()), Vec::<(u64, ValueRef)>::new(), Vec::new());
        for (count, row) in requests {
            if pages.len() >= MOST_PAGES {
                break;
            }
            let found = |page, extent: &blobweave_core::extent::Extent| {
                pages.extend(matches!(extent.source, Source::Page { .. }).then_some((count, page)));
            };
            marker.mark(extents_from(&row.extents)?, found).await?;
            counts.push(count);
        }
        let (hurry, mut fates) = (hurry || pages.len() >= MOST_PAGES, BTreeMap::new());
        for pages in pages.chunks(PAGES_AT_ONCE) {
            let asked = pages.iter().map(|(_, page)| values.presence(*page, hurry, ANSWER_PATIENCE));
            for ((count, _), answers) in pages.iter().zip(try_join_all(asked.collect::<Vec<_>>()).await?) {
                let worst = fates.entry(*count).or_insert(Fate::Safe);
                *worst = fate(&Vec::from_iter(answers.into_iter().map(|(_, answer)| answer))).max(*worst);
            }
        }
        let of = |count: &u64| fates.get(count).copied().unwrap_or(Fate::Safe);
        Ok(Finding {
            safe_through: counts.iter().copied().take_while(|count| of(count) == Fate::Safe).last(),
            first: counts.iter().map(of).find(|fate| *fate != Fate::Safe).unwrap_or(Fate::Safe),
            worst: counts.iter().map(of).max().unwrap_or(Fate::Safe),
        })
    }

    /// Waits for a while, and says whether the version is safe on disk.
    pub async fn await_safe(&self, volume: u64, version: Version) -> Result<bool> {
        let (mut applied, began) = (self.consensus.applied(), Instant::now());
        loop {
            let rows = self.consensus.read().await?;
            let found = Volume::load(&*rows, volume)?;
            if version > found.head || found.is_lost(version) {
                let message =
                    format!("volume {} has no version {version}, or lost it before it was flushed", found.name);
                return Err(Error::new(ErrorKind::VersionNotFound, message));
            }
            if version <= found.flushed() || began.elapsed() >= LONG_POLL {
                return Ok(version <= found.flushed());
            }
            self.flushing.hurry(volume);
            drop(timeout(HURRIED_TICK * 2, applied.changed()).await);
        }
    }

    /// A tag is made at once, which fixes its version, but is neither listed nor acknowledged until that is safe.
    pub(super) async fn await_tags(&self, volumes: &[u64], reply: &proto::SubmitReply) -> Result<()> {
        for (volume, tag) in volumes.iter().zip(reply.tag.iter().chain(&reply.tags)) {
            let found =
                crate::manager::state::keys::Table::Volume.of(*volume).get::<Volume>(&*self.consensus.local())?;
            let may_wait = found.is_some_and(|it| it.flushed() < tag.version || it.is_lost(tag.version));
            if may_wait && !self.await_safe(*volume, tag.version).await? {
                return Err(Error::new(ErrorKind::Unavailable, "the tag waits for its version to be flushed to disk"));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_lost_only_when_every_member_says_so() {
        let [disk, buffer, lacks, silent] =
            [Presence::Has(Medium::Disk), Presence::Has(Medium::Buffer), Presence::Lacks, Presence::Silent];
        for (answers, expected) in [
            (&[disk, disk, silent][..], Fate::Safe),
            (&[disk, buffer, buffer], Fate::OnItsWay),
            (&[disk, lacks, lacks], Fate::OnItsWay),
            (&[lacks, silent, silent], Fate::Unseen),
            (&[lacks, lacks, silent], Fate::Missing),
            (&[lacks, lacks, lacks], Fate::Lost),
            (&[silent], Fate::Unseen),
            (&[Presence::Down], Fate::Missing),
            (&[lacks], Fate::Lost),
        ] {
            assert_eq!(fate(answers), expected, "{answers:?}");
        }
    }
}
