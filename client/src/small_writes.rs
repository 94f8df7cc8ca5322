//! A commit's small writes, which share pages. The commit carries such a page to the leader, or the pages are put first.
//!
//! A page of its own for each 4 KiB would cost a put and a row of its providers' indexes. A shared page is kept for as
//! long as any of its writes is, so it is far smaller than a volume's usual pages, and writes share pages only where
//! a rewrite can free them later.

use std::time::Duration;

use blobweave_core::chunk;
use blobweave_core::extent::{Extent, Source};
use blobweave_core::limits::CARRIED_PAGE_BYTES;
use blobweave_core::options::Durability;
use blobweave_proto::v1::{CarriedPage, change};
use bytes::Bytes;
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Commit, Result, Volume};

/// For how long a volume's commits carry nothing, once the leader has declined a page.
const PAUSE_AFTER_DECLINE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone)]
pub(crate) struct SmallWrite {
    /// The index of the write among its commit's changes.
    pub(crate) change: usize,
    pub(crate) data: Bytes,
}

/// When the leader last declined a page of one volume.
#[derive(Default)]
pub(crate) struct LastDecline(Mutex<Option<Instant>>);

/// Writes that lie end to end in one page.
#[derive(Default)]
struct Pack(Vec<SmallWrite>);

impl Pack {
    /// Fills one pack after another, up to `pack_bytes`. A write of zeros is in none, and so becomes a hole.
    fn all_of(writes: &[SmallWrite], pack_bytes: usize) -> Vec<Self> {
        let mut packs: Vec<Self> = Vec::new();
        let mut room = 0;
        for write in writes.iter().filter(|write| !chunk::is_zero(&write.data)) {
            match packs.last_mut().filter(|_| write.data.len() <= room) {
                Some(Self(pack)) => pack.push(write.clone()),
                None => {
                    packs.push(Self(vec![write.clone()]));
                    room = pack_bytes;
                }
            }
            room = room.saturating_sub(write.data.len());
        }
        packs
    }

    fn bytes(&self) -> Bytes {
        match &self.0[..] {
            [only] => only.data.clone(),
            writes => writes.iter().map(|write| &write.data[..]).collect::<Vec<_>>().concat().into(),
        }
    }

    /// Gives each write the extents of its part of the page. `extents_of` takes that part's offset and length.
    fn set_extents(&self, commit: &mut Commit, extents_of: impl Fn(u64, u64) -> Vec<Extent>) {
        let mut offset = 0;
        for SmallWrite { change, data } in &self.0 {
            if let Some(change::Action::Write(write)) = &mut commit.changes[*change].action {
                write.extents = extents_of(offset, data.len() as u64).into_iter().map(Into::into).collect();
            }
            offset += data.len() as u64;
        }
    }
}

impl Volume {
    /// Gives the commit's small writes their extents. Returns the page that the commit must carry, if it has one.
    pub(crate) async fn place_small_writes(&self, commit: &mut Commit) -> Result<Option<CarriedPage>> {
        let packs = self.pack(commit);
        if let [pack] = &packs[..]
            && commit.is_urgent
            && self.may_carry()
            && let Some(raw) = Some(pack.bytes()).filter(|raw| raw.len() <= CARRIED_PAGE_BYTES)
            && let Some((value, page)) = self.uploader().prepare_carried(raw).await?
        {
            pack.set_extents(commit, |offset, length| {
                vec![Extent { start: 0, length, source: Source::Page { value, offset } }]
            });
            return Ok(Some(page));
        }
        self.upload_packs(commit, packs).await.map(|()| None)
    }

    /// Puts the page that the leader has declined.
    pub(crate) async fn upload_declined(&self, commit: &mut Commit) -> Result<()> {
        *self.last_decline().0.lock() = Some(Instant::now());
        self.upload_packs(commit, self.pack(commit)).await
    }

    fn pack(&self, commit: &Commit) -> Vec<Pack> {
        Pack::all_of(&commit.small_writes, if self.may_rewrite() { CARRIED_PAGE_BYTES } else { 0 })
    }

    /// Data that is acknowledged from RAM must not replace data on disk.
    pub(crate) fn may_rewrite(&self) -> bool {
        self.client().session().may_carry_and_rewrite() && self.options().durability == Durability::Disk
    }

    /// Data in a pool is to stay in that pool, and data that is acknowledged from RAM waits for no provider's disk anyway.
    fn may_carry(&self) -> bool {
        self.may_rewrite()
            && self.options().pool.is_none()
            && self.last_decline().0.lock().is_none_or(|declined| declined.elapsed() >= PAUSE_AFTER_DECLINE)
    }

    async fn upload_packs(&self, commit: &mut Commit, packs: Vec<Pack>) -> Result<()> {
        let uploads: Vec<_> = packs.iter().map(|pack| self.upload(0, pack.bytes())).collect();
        for (pack, content) in packs.iter().zip(try_join_all(uploads).await?) {
            pack.set_extents(commit, |offset, length| content.slice(offset..offset + length).reader.extents.to_vec());
            commit.contents.push(content);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_fill_pages_in_order_and_zeros_take_none() {
        let sizes = [(1, 60), (0, 4), (2, 4), (3, 1), (4, 100), (5, 1)];
        let write = |(change, (byte, kibibytes)): (usize, (u8, usize))| SmallWrite {
            change,
            data: vec![byte; kibibytes << 10].into(),
        };
        let writes = Vec::from_iter(sizes.into_iter().enumerate().map(write));
        assert_eq!(Pack::all_of(&writes, 0).len(), 5);
        let packs = Pack::all_of(&writes, CARRIED_PAGE_BYTES);
        let changes: Vec<Vec<usize>> =
            packs.iter().map(|pack| pack.0.iter().map(|write| write.change).collect()).collect();
        assert_eq!(changes, [vec![0, 2], vec![3], vec![4], vec![5]]);
        assert!(packs[0].bytes() == [vec![1; 60 << 10], vec![2; 4 << 10]].concat());
    }
}
