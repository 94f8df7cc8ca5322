//! What the archive holds: each group's table of packs, and the newest recovery point.

use blobweave_proto::v1::Pack;
use blobweave_proto::{ErrorKind, Result, v1 as proto};

use super::Step;
use super::failure::{Outcome, refusal};
use super::keys::{self, Key, Table};
use super::record::{Archive, BeginRound, ChangePacks, Id, PackIds, Pointed};
use crate::archive::pack;
use crate::rows::Rows;

const TOKENS: usize = 32;

impl Archive {
    pub fn load(rows: &dyn Rows) -> Result<Self> {
        Ok(Table::Archive.key().get(rows)?.unwrap_or_default())
    }
}

pub fn key(group: u32, pack: u64) -> Key {
    Table::Pack.of(group.into()).number(pack)
}

pub fn of_group(rows: &dyn Rows, group: u32) -> Result<Vec<Pack>> {
    Table::Pack.of(group.into()).scan(rows).map(|row| keys::decode(row?.1)).collect()
}

pub fn tables(rows: &dyn Rows, request: proto::GetPacksRequest) -> Result<proto::GetPacksReply> {
    let mut reply = proto::GetPacksReply { revision: Archive::load(rows)?.revision, ..Default::default() };
    for (group, known) in request.groups {
        let revision = Table::PackRevision.of(group.into()).get::<Id>(rows)?.unwrap_or_default().id;
        if revision > known {
            reply.tables.insert(group, proto::PackTable { revision, packs: of_group(rows, group)? });
        }
    }
    Ok(reply)
}

impl Step<'_, '_> {
    pub(super) fn save_archive(&mut self, archive: &Archive) {
        self.txn.put(Table::Archive.key(), keys::encode(archive));
    }

    pub fn begin_round(&mut self, BeginRound { round, token, seen }: BeginRound) -> Outcome<()> {
        let mut archive = Archive::load(self.txn)?;
        if round != archive.round + 1 {
            return Err(refusal(ErrorKind::Conflict, "another leader has begun a round of archiving"));
        }
        let tokens = &mut archive.tokens;
        tokens.drain(..tokens.iter().position(|known| *known == seen).unwrap_or_default());
        if tokens.len() == TOKENS {
            tokens.remove(1);
        }
        tokens.push(token);
        self.save_archive(&Archive { round, ..archive });
        Ok(())
    }

    pub fn pointed(&mut self, pointed: Pointed) -> Result<()> {
        let archive = Archive::load(self.txn)?;
        self.save_archive(&Archive { newest: Some(pointed), ..archive });
        Ok(())
    }

    pub fn change_packs(&mut self, change: ChangePacks) -> Outcome<()> {
        let (mut archive, group) = (Archive::load(self.txn)?, change.group);
        if change.round != archive.round || change.add.is_some_and(|add| pack::round(add.id) != archive.round) {
            return Err(refusal(ErrorKind::Conflict, "that round of archiving has ended"));
        }
        for id in change.remove {
            let removed = key(group, id).get::<Pack>(self.txn)?.filter(|pack| pack.condemned);
            let removed = removed.ok_or_else(|| refusal(ErrorKind::Conflict, "a pack is no longer condemned"))?;
            let total = if removed.foreign { &mut archive.foreign_bytes } else { &mut archive.own_bytes };
            *total = total.saturating_sub(removed.value_bytes);
            self.txn.delete(key(group, id));
        }
        if let Some(added) = change.add {
            archive.own_bytes = archive.own_bytes.saturating_add(added.value_bytes);
            self.txn.put(key(group, added.id), keys::encode(&added));
        }
        if change.condemn.is_some() || change.missing.is_some() {
            for old in of_group(self.txn, group)? {
                let is_in = |ids: &Option<PackIds>| ids.as_ref().map(|ids| ids.packs.contains(&old.id));
                let (condemned, missing) = (is_in(&change.condemn), is_in(&change.missing));
                let new = Pack {
                    condemned: condemned.unwrap_or(old.condemned),
                    missing: missing.unwrap_or(old.missing),
                    ..old
                };
                if new != old {
                    self.txn.put(key(group, new.id), keys::encode(&new));
                }
            }
        }
        archive.revision += 1;
        self.txn.put(Table::PackRevision.of(group.into()), keys::encode(&Id { id: archive.revision }));
        self.save_archive(&archive);
        Ok(())
    }
}
