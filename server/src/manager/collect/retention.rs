//! Deciding which versions and files have had their time.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::Version;
use blobweave_core::options::VolumeOptions;
use blobweave_proto::Result;
use blobweave_proto::convert::nanoseconds;
use blobweave_proto::v1::{StoreProfile, StoreRole};
use blobweave_rpc::runtime;

use super::unless_deleted;
use crate::manager::leader::{Leader, free_bytes};
use crate::manager::state::keys::{self, Part, Row};
use crate::manager::state::map::is_in;
use crate::manager::state::record::command::Action;
use crate::manager::state::record::{Cluster, Expire, ExpireFiles, Inode, Tidy, Volume};
use crate::rows::Rows;

/// A store is short of space when less than one part in this many is free.
const SHORT: u64 = 10;
/// One round of making room takes at most one part in this many of any volume's history.
const ROOM_STEP: u64 = 4;
const FILES_PER_COMMAND: usize = 2048;

/// What `look` finds in each volume that is not retired, from one snapshot.
pub async fn per_volume<T: Send + 'static>(
    leader: &Leader,
    look: impl Fn(&dyn Rows, &Volume) -> Result<Option<T>> + Send + 'static,
) -> Result<Vec<(Volume, T)>> {
    let rows = leader.consensus.read().await?;
    runtime::blocking(move || {
        let mut found = Vec::new();
        for volume in Volume::all(&*rows) {
            let volume = volume?;
            if !volume.retired {
                found.extend(look(&*rows, &volume)?.map(|finding| (volume, finding)));
            }
        }
        Ok(found)
    })
    .await
}

fn ago(rows: &dyn Rows, age: Duration) -> Result<i64> {
    let now = nanoseconds(runtime::now()).max(Cluster::load(rows)?.time);
    Ok(now.saturating_sub(age.as_nanos().try_into().unwrap_or(i64::MAX)))
}

/// The oldest version that `keepLast` keeps, or the last that is safe on disk if that is older.
fn oldest_by_count(rows: &dyn Rows, volume: &Volume, options: &VolumeOptions) -> Result<Version> {
    let ordinal = volume.ordinal.saturating_sub(options.keep_last - 1);
    Ok(volume.last_where(rows, |logged| logged.ordinal <= ordinal)?.unwrap_or_default().min(volume.flushed()))
}

/// The version that was the newest at `time`.
fn newest_at(rows: &dyn Rows, volume: &Volume, time: i64) -> Result<Version> {
    Ok(volume.last_where(rows, |logged| logged.time <= time)?.unwrap_or_default())
}

/// Applies every volume's options. It returns whether anything expired.
pub async fn enforce(leader: &Leader) -> Result<bool> {
    let mut changed = false;
    for (volume, age) in
        per_volume(leader, |_, volume| Ok(volume.parsed_options()?.expire_after.filter(|_| volume.attachment == 0)))
            .await?
    {
        changed |= unless_deleted(expire_files(leader, volume.id, age).await)?;
    }
    changed |= empty_trash(leader).await?;
    let oldest = |rows: &dyn Rows, volume: &Volume| {
        if volume.oldest == volume.head {
            return Ok(None);
        }
        let options = volume.parsed_options()?;
        let oldest =
            newest_at(rows, volume, ago(rows, options.keep_for)?)?.min(oldest_by_count(rows, volume, &options)?);
        Ok(Some(oldest).filter(|oldest| *oldest > volume.oldest))
    };
    let expired = per_volume(leader, oldest).await?;
    expire(leader, &expired).await?;
    Ok(changed || !expired.is_empty())
}

/// Returns whether there was any.
pub async fn empty_trash(leader: &Leader) -> Result<bool> {
    let volumes = per_volume(leader, |rows, volume| Ok(volume.has_trash(rows)?.then_some(()))).await?;
    for (volume, ()) in &volumes {
        tidy(leader, volume.id, Vec::new()).await?;
    }
    Ok(!volumes.is_empty())
}

async fn expire(leader: &Leader, volumes: &[(Volume, Version)]) -> Result<()> {
    let commands = volumes.iter().map(|(volume, oldest)| Action::Expire(Expire { volume: volume.id, oldest: *oldest }));
    super::cycle::propose_all(leader, commands.collect()).await
}

/// Empties a volume's trash, with these drafts in it.
pub async fn tidy(leader: &Leader, volume: u64, mut drafts: Vec<u64>) -> Result<()> {
    while unless_deleted(
        leader.propose(Action::Tidy(Tidy { volume, abandoned_drafts: std::mem::take(&mut drafts) })).await,
    )? {}
    Ok(())
}

async fn expire_files(leader: &Leader, volume: u64, age: Duration) -> Result<bool> {
    let rows = leader.consensus.read().await?;
    let (record, before) = (Arc::new(Volume::load_live(&*rows, volume)?), ago(&*rows, age)?);
    if record.restored >= before {
        return Ok(false);
    }
    let (mut from, mut any) = (0, false);
    loop {
        let (rows, record) = (rows.clone(), record.clone());
        let inodes = runtime::blocking(move || {
            let mut inodes = Vec::new();
            for row in record.chain(&*rows, record.head)?.scan(&*rows, &Row::inode(from), None) {
                let (row, found) = row?;
                if let (inode, Part::Inode, _) = row.parts()?
                    && !found.is_gone()
                    && keys::decode::<Inode>(found.value)?.has_expired(before)
                {
                    inodes.push(inode);
                }
                if inodes.len() == FILES_PER_COMMAND {
                    break;
                }
            }
            Ok(inodes)
        })
        .await?;
        let Some(last) = inodes.last() else { return Ok(any) };
        (from, any) = (last + 1, true);
        leader.propose(Action::ExpireFiles(ExpireFiles { volume, inodes, before })).await?;
    }
}

pub fn short_stores(leader: &Leader) -> Vec<StoreProfile> {
    let news = leader.news();
    let short = news.map.stores.iter().filter_map(|store| {
        let (profile, load) = (store.profile.as_ref().filter(|_| store.up)?, store.load?);
        // It makes room by leaving pages to the archive.
        if profile.role() == StoreRole::Provider && leader.archiver.is_on() {
            return None;
        }
        let reserved = news.reserved_bytes.get(&profile.id).copied().unwrap_or_default();
        (free_bytes(store).saturating_sub(reserved) <= load.capacity_bytes.saturating_sub(reserved) / SHORT)
            .then(|| profile.clone())
    });
    short.collect()
}

/// If stores are short of space, expires some of the oldest history that may be on them, in spite of `keepFor` but not
/// of `keepLast`. It returns whether it did.
pub async fn make_room(leader: &Leader) -> Result<bool> {
    let short = short_stores(leader);
    let Some(example) = short.first().cloned() else { return Ok(false) };
    let spare = move |rows: &dyn Rows, volume: &Volume| {
        let options = volume.parsed_options()?;
        let is_used = |store: &StoreProfile| {
            store.role() != StoreRole::Provider || is_in(store, options.pool.as_deref().unwrap_or_default())
        };
        let versions = oldest_by_count(rows, volume, &options)?.saturating_sub(volume.oldest);
        if versions == 0 || !short.iter().any(is_used) {
            return Ok(None);
        }
        let oldest = volume.oldest + versions.div_ceil(ROOM_STEP);
        Ok(volume.logged(rows, oldest)?.map(|logged| (oldest, logged.time)))
    };
    let candidates = per_volume(leader, spare).await?;
    // One time for all volumes, so that what was replaced longest ago goes first, wherever it is.
    let Some(cutoff) = candidates.iter().map(|(_, (_, time))| *time).min() else { return Ok(false) };
    let rows = leader.consensus.local();
    let mut expired = Vec::new();
    for (volume, (most, _)) in candidates {
        let oldest = newest_at(&*rows, &volume, cutoff)?.min(most);
        expired.extend((oldest > volume.oldest).then_some((volume, oldest)));
    }
    expire(leader, &expired).await?;
    let named: BTreeSet<String> =
        expired.iter().take(8).map(|(volume, oldest)| format!("{} before version {oldest}", volume.name)).collect();
    let message = format!(
        "space is short on {} ({}), so untagged history was dropped ahead of keepFor: {}{}. Add capacity to keep it",
        example.host,
        example.address,
        Vec::from_iter(named).join(", "),
        if expired.len() > 8 { ", and more" } else { "" },
    );
    leader.announce(message).await?;
    Ok(!expired.is_empty())
}
