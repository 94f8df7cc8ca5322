//! Making a recovery point.
//!
//! 1. A snapshot of the rows is marked, and garbage collection spares those marks from then on.
//! 2. The stores pack what they have, and vouch that every marked value is in a pack.
//! 3. The snapshot is written, with the tables of packs as they are now, and then the object that makes it count.
//! 4. Older points go, and then the packs that only they needed.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use blobweave_core::id::{GroupId, StoreId};
use blobweave_proto::convert::nanoseconds;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::runtime;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;

use super::STORE_WORK;
use super::audit::audit;
use super::packer::pack_group;
use crate::archive::{self, Archive, pack};
use crate::manager::collect::{self, Marks};
use crate::manager::leader::Leader;
use crate::manager::state::keys::{Key, Table};
use crate::manager::state::map::id_of;
use crate::manager::state::record::command::Action;
use crate::manager::state::record::{self, Cluster, Import, Pair, Point, Pointed};
use crate::manager::state::restore::{CATALOGUE, PACKS};
use crate::manager::state::{self, packs};
use crate::rows::Rows;

pub const FOLDER: &str = "points";
const PART_BYTES: usize = 2 << 20;
const GROUPS_AT_ONCE: usize = 8;
const REMOVALS_AT_ONCE: usize = 8;

pub fn name(round: u64, part: Option<u64>) -> String {
    format!("{FOLDER}/{round:016x}/{}", part.map_or("point".to_owned(), |part| format!("part-{part}")))
}

/// Only of what [`name`] gives.
pub fn parse(text: &str) -> Option<(u64, Option<u64>)> {
    let (round, rest) = text.strip_prefix(FOLDER)?.strip_prefix('/')?.split_once('/')?;
    let (round, part) =
        (u64::from_str_radix(round, 16).ok()?, rest.strip_prefix("part-").and_then(|it| it.parse().ok()));
    (name(round, part) == text).then_some((round, part))
}

#[derive(Default)]
pub struct Rounds {
    /// The archive holds nothing but the newest point and the listed packs.
    is_tidy: bool,
}

impl Rounds {
    pub async fn make_point(&mut self, leader: &Leader, archive: &Archive, thorough: bool) -> Result<()> {
        let (round, time) = (leader.archiver.round()?, nanoseconds(runtime::now()));
        let rows = leader.consensus.read().await?;
        let (count, known) = (Cluster::load(&*rows)?.count, record::Archive::load(&*rows)?);
        // Nothing has been asked of the cluster since, so the newest point stands for now as well.
        if self.is_tidy
            && !thorough
            && known.newest.is_some_and(|it| (it.count, it.revision) == (count, known.revision))
        {
            return leader.propose(Action::Pointed(Pointed { time, count, revision: known.revision })).await.map(drop);
        }
        self.is_tidy = false;

        let found = audit(leader, false).await?;
        let (rows, salt, marks) = collect::pin(leader).await?;
        let cluster = Cluster::load(&*rows)?;
        let groups: Vec<_> = marks.keys().map(|group| cover(leader, *group, salt, &marks)).collect();
        let lost: u64 =
            stream::iter(groups).buffer_unordered(GROUPS_AT_ONCE).try_collect::<Vec<_>>().await?.iter().sum();
        let later = leader.consensus.read().await?;
        drop(marks);
        let mut parts = 0;
        for (rows, tables) in [(&rows, &CATALOGUE[..]), (&later, &PACKS[..])] {
            let mut next = tables.first().map(|table| table.key());
            while let Some(from) = next {
                let rows = rows.clone();
                let (rows, rest) = runtime::blocking(move || part(&*rows, tables, &from)).await?;
                write(archive, &name(round, Some(parts)), &Import { round, part: parts, rows }).await?;
                (parts, next) = (parts + 1, rest);
            }
        }
        let (groups, tables) = (state::map::load(&*later)?.groups, record::Archive::load(&*later)?);
        let revision = tables.revision;
        let point = Point { round, parts, time, cluster: Some(cluster), groups, archive: Some(tables) };
        write(archive, &name(round, None), &point).await?;
        leader.propose(Action::Pointed(Pointed { time, count: cluster.count, revision })).await?;
        *leader.archiver.packing_failure.lock() = None;
        if lost > 0 {
            let message = format!(
                "the newest recovery point lacks {lost} values that are lost, so earlier points are kept: run \
                 `blobweave fsck`, and remove what it names"
            );
            return Err(Error::new(ErrorKind::Corrupt, message));
        }
        self.is_tidy = tidy(archive, round, found, later).await?;
        Ok(())
    }
}

async fn write(archive: &Archive, name: &str, message: &impl Message) -> Result<()> {
    let (bytes, own) = (message.encode_to_vec(), name.to_owned());
    archive.write(name, [runtime::compute(move || Ok(archive::seal(&own, &bytes))).await?]).await
}

/// The next rows of some tables, which are in the order of their keys, and where to go on.
fn part(rows: &dyn Rows, tables: &[Table], from: &Key) -> Result<(Vec<Pair>, Option<Key>)> {
    let (mut pairs, mut bytes) = (Vec::new(), 0);
    for row in tables.iter().flat_map(|table| rows.scan(&from.0.clone().max(table.key().0), &table.key().end().0)) {
        let (key, value) = row?;
        if bytes >= PART_BYTES {
            return Ok((pairs, Some(Key(key.into()))));
        }
        bytes += key.len() + value.len();
        pairs.push(Pair { key, value });
    }
    Ok((pairs, None))
}

/// Gets a group's marked values into the archive. Gives how many of them no member has.
async fn cover(leader: &Leader, group: GroupId, salt: u64, marks: &Marks) -> Result<u64> {
    let mut missing: Arc<[u64]> = marks.get(&group).into_iter().flat_map(HashSet::iter).copied().collect();
    let mut stores = leader.stores_of(group.0)?;
    // Each group begins with another member.
    let first = group.0 as usize % stores.len().max(1);
    stores.rotate_left(first);
    let (mut count, mut failure) = (missing.len() as u64, None);
    for store in stores.iter().filter(|store| !store.lost).map(id_of) {
        let vouch = async {
            if !leader.stores.map().is_up(StoreId(store)) {
                return Err(Error::new(ErrorKind::Unavailable, format!("store {} is down", StoreId(store))));
            }
            pack_group(leader, group.0, store).await?;
            let part = move |marks: Vec<u64>, last: bool| proto::VouchPart { store, group: group.0, marks, salt, last };
            let (peer, parts) = (leader.stores.peer(StoreId(store))?, collect::in_parts(missing.clone(), part));
            peer.call(STORE_WORK, |mut client| async move { client.vouch(parts).await }).await
        };
        match vouch.await {
            Ok(reply) if reply.count == 0 => return Ok(0),
            Ok(reply) if reply.count == reply.missing.len() as u64 => {
                (count, missing) = (reply.count, reply.missing.into())
            }
            Ok(reply) => count = reply.count,
            Err(error) => failure = Some(error),
        }
    }
    failure.map_or(Ok(count), Err)
}

/// Gives whether nothing is left that a later round would remove.
async fn tidy(archive: &Archive, round: u64, found: BTreeSet<(GroupId, u64)>, tables: Arc<dyn Rows>) -> Result<bool> {
    let remove = |name: String| async move { archive.remove(&name).await };
    let names: Vec<String> = archive.list(FOLDER).await?.try_collect().await?;
    let older = names.into_iter().filter_map(|name| Some((parse(&name).filter(|(own, _)| *own < round)?.1, name)));
    // A point must not seem whole once a part of it is gone.
    let (points, parts): (Vec<_>, Vec<_>) = older.partition(|(part, _)| part.is_none());
    for names in [points, parts] {
        stream::iter(names).map(|(_, name)| Ok(name)).try_for_each_concurrent(REMOVALS_AT_ONCE, remove).await?;
    }
    let (mut unneeded, mut is_tidy) = (Vec::new(), true);
    for (group, id) in found {
        if tables.get(&packs::key(group.0, id).0)?.is_none() {
            is_tidy &= pack::round(id) < round;
            unneeded.extend((pack::round(id) < round).then(|| pack::name(group, id)));
        }
    }
    stream::iter(unneeded).map(Ok).try_for_each_concurrent(REMOVALS_AT_ONCE, remove).await.map(|()| is_tidy)
}
