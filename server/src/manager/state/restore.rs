//! Taking in a recovery point of another cluster.

use blobweave_proto::v1::{ClusterMap, Group, Pack, StoreRole};
use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;

use super::Step;
use super::failure::{Outcome, given, refusal};
use super::keys::{self, Table};
use super::map::{self, NODE_COPIES};
use super::moves::successors;
use super::record::{Archive, Cluster, Import, Pair, Point, Volume};

/// What a recovery point has of the moment that it stands for. Replies, leases and locks end with their cluster.
pub const CATALOGUE: [Table; 13] = [
    Table::Volume,
    Table::Reserved,
    Table::Name,
    Table::Tag,
    Table::Tagged,
    Table::Log,
    Table::Branch,
    Table::File,
    Table::Change,
    Table::Due,
    Table::Grant,
    Table::Unflushed,
    Table::Flushing,
];
/// What it has of a later moment, when all that the catalogue needs had been archived.
pub const PACKS: [Table; 2] = [Table::Pack, Table::PackRevision];

/// Gives the groups of the old cluster members among the stores of the new one, or says which stores are lacking.
pub fn staff(map: &ClusterMap, groups: &[Group]) -> Result<Vec<Group>> {
    let mut staffed: Vec<Group> = Vec::new();
    for old in groups {
        let (is_shard, pool) = (old.role() == StoreRole::MetadataShard, old.pool.clone());
        let mut group = Group { id: old.id, role: old.role, pool, changed_at: map.revision + 1, ..Group::default() };
        let copies = if is_shard { NODE_COPIES } else { old.members.len() };
        while group.members.len() < copies {
            let load = |id: u64| staffed.iter().filter(|other| other.members.contains(&id)).count();
            let best = successors(map, &group, 0).into_iter().min_by_key(|(store, in_zone)| (*in_zone, load(store.id)));
            match best {
                Some((store, _)) => group.members.push(store.id),
                // It grows when more come.
                None if is_shard && !group.members.is_empty() => break,
                None => {
                    let pool = if group.pool.is_empty() { String::new() } else { format!(" of pool {}", group.pool) };
                    let lacking = match (is_shard, copies) {
                        (true, _) => "a metadata shard".to_owned(),
                        (false, 1) => format!("a provider{pool}"),
                        (false, _) => format!("providers{pool} on {copies} hosts"),
                    };
                    return Err(Error::new(
                        ErrorKind::Unavailable,
                        format!("it needs {lacking}, as the old cluster had"),
                    ));
                }
            }
        }
        staffed.push(group);
    }
    Ok(staffed)
}

fn adapt(table: Table, value: Bytes) -> Result<Bytes> {
    Ok(match table {
        Table::Volume => keys::encode(&Volume { attachment: 0, ..keys::decode(value)? }),
        Table::Pack => keys::encode(&Pack { foreign: true, condemned: false, ..keys::decode(value)? }),
        _ => value,
    })
}

impl Step<'_, '_> {
    fn importing(&self, round: u64, part: u64) -> Outcome<Archive> {
        let archive = Archive::load(self.txn)?;
        let is_next = (archive.importing == round || archive.imported == 0) && archive.imported == part;
        if archive.restored || self.cluster.last_volume > 0 || !is_next {
            return Err(refusal(ErrorKind::Conflict, "a recovery point goes only into an empty cluster, in order"));
        }
        Ok(archive)
    }

    pub fn import(&mut self, Import { round, part, rows }: Import) -> Outcome<()> {
        let archive = self.importing(round, part)?;
        for Pair { key, value } in rows {
            let table = CATALOGUE.into_iter().chain(PACKS).find(|table| key.first() == Some(&(*table as u8)));
            let unknown = || refusal(ErrorKind::NewerFormat, "the recovery point is a newer Blobweave's: upgrade");
            self.txn.put(key, adapt(table.ok_or_else(unknown)?, value).map_err(super::Failure::Refused)?);
        }
        self.save_archive(&Archive { importing: round, imported: part + 1, ..archive });
        Ok(())
    }

    pub fn restored(&mut self, point: Point) -> Outcome<()> {
        let own = self.importing(point.round, point.parts)?;
        let (old, archive) = (given(point.cluster, "cluster")?, given(point.archive, "archive")?);
        let mut map = map::load(self.txn)?;
        map.groups = staff(&map, &point.groups).map_err(super::Failure::Refused)?;
        map::save(self.txn, map);
        let new = *self.cluster;
        *self.cluster = Cluster {
            count: new.count.max(old.count),
            remembered: new.remembered,
            feature_level: new.feature_level,
            ended_epochs: new.ended_epochs.max(old.ended_epochs),
            time: new.time.max(old.time),
            grants: new.grants.saturating_add(old.grants),
            grants_revision: new.grants_revision.max(old.grants_revision).saturating_add(1),
            ..old
        };
        self.save_archive(&Archive {
            round: own.round.max(archive.round),
            revision: archive.revision.saturating_add(1),
            foreign_bytes: archive.own_bytes,
            restored: true,
            ..Archive::default()
        });
        let time = blobweave_proto::convert::timestamp(point.time);
        Ok(self.announce(format!("the cluster was restored from a recovery point, as it was at {time:.0}"))?)
    }
}
