//! The version managers' replicated state machine. It is deterministic, and does no I/O but on its rows.

mod blob;
pub mod branch;
mod commit;
mod editor;
mod failure;
pub mod files;
pub mod grants;
mod history;
pub mod keys;
pub mod leases;
pub mod map;
pub mod moves;
mod names;
pub mod packs;
mod request;
pub mod restore;
pub mod sole;
#[cfg(test)]
mod tests;
mod trash;
pub mod unflushed;
mod upkeep;
mod volumes;

#[allow(clippy::large_enum_variant)]
pub mod record {
    tonic::include_proto!("blobweave.state.v1");
}

pub use blob::WEAVE_EXTENTS;
use blobweave_core::features::FeatureLevel;
use blobweave_core::format;
use blobweave_core::id::Epoch;
use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;
use editor::Editor;
pub use failure::{Failure, Outcome};
use keys::Table;
use prost::Message;
use record::command::Action;
use record::{Cluster, Command, Due, Reply, Volume};
pub use request::reply_key;
pub use trash::Shelf;
pub use volumes::reservations;

use crate::rows::{Overlay, Rows};

impl Cluster {
    pub fn load(rows: &dyn Rows) -> Result<Self> {
        let Some(row) = rows.get(&Table::Cluster.key().0)? else { return Ok(Self::default()) };
        let cluster: Self = keys::decode_versioned(format::CLUSTER_ROW, row)?;
        check_supported(cluster.feature_level())?;
        Ok(cluster)
    }

    /// The first release must be able to read the row for as long as one of its version managers may be a member.
    fn to_row(self) -> Bytes {
        let version = if self.feature_level() >= FeatureLevel::RECORDED { 2 } else { 1 };
        keys::encode_versioned(version, &self)
    }

    pub fn feature_level(&self) -> FeatureLevel {
        FeatureLevel::from_wire(self.feature_level)
    }

    pub fn epoch(&self) -> Epoch {
        self.ended_epochs + 1
    }
}

/// Refuses the state of a cluster that uses more than this build can do.
pub fn check_supported(level: FeatureLevel) -> Result<()> {
    let supported = FeatureLevel::SUPPORTED;
    if level > supported {
        let message =
            format!("the cluster has feature level {level}, and this Blobweave supports {supported}: upgrade it");
        return Err(Error::new(ErrorKind::NewerFormat, message));
    }
    Ok(())
}

pub fn encode_command(command: &Command) -> Bytes {
    keys::encode_versioned(format::COMMAND.version, command)
}

/// Decoding skips the fields that only a newer leader knows, at any depth. A member that applied the rest would part
/// from the others, so it stops instead.
pub fn read_command(encoded: Bytes) -> Result<(i64, Action)> {
    let command: Command = keys::decode_versioned(format::COMMAND, encoded.clone())?;
    let is_whole = keys::EMPTY.len() + command.encoded_len() == encoded.len();
    let unknown =
        || Error::new(ErrorKind::NewerFormat, "the log holds a command that this Blobweave lacks: upgrade it");
    Ok((command.time, command.action.filter(|_| is_whole).ok_or_else(unknown)?))
}

/// Applies one encoded [`Command`], and returns its encoded [`Reply`].
pub fn apply(txn: &mut Overlay<'_>, command: Bytes) -> Result<Bytes> {
    let (time, action) = read_command(command)?;
    let (mut cluster, mut due) = (Cluster::load(txn)?, Vec::new());
    cluster.time = cluster.time.max(time);
    let mut step = Step { txn, cluster: &mut cluster, due: &mut due };
    let reply = settle(step.atomically(|step| step.run(action)))?;
    txn.put(Table::Cluster.key(), cluster.to_row());
    Ok(keys::encode(&Reply { due, ..reply }))
}

/// A refusal is a reply like any other.
fn settle(outcome: Outcome<Reply>) -> Result<Reply> {
    match outcome {
        Ok(reply) => Ok(reply),
        Err(Failure::Refused(error)) => Ok(Reply { refusal: Some(error.into()), ..Reply::default() }),
        Err(Failure::Broken(error)) => Err(error),
    }
}

/// One command on its way.
struct Step<'a, 'b> {
    txn: &'a mut Overlay<'b>,
    cluster: &'a mut Cluster,
    due: &'a mut Vec<Due>,
}

impl<'b> Step<'_, 'b> {
    /// A refusal leaves the state as it was.
    fn atomically<T>(&mut self, work: impl FnOnce(&mut Step<'_, '_>) -> Outcome<T>) -> Outcome<T> {
        let mut cluster = *self.cluster;
        let result = self.txn.atomically(|txn| work(&mut Step { txn, cluster: &mut cluster, due: self.due }))?;
        *self.cluster = cluster;
        Ok(result)
    }

    fn edit(&mut self, volume: u64) -> Outcome<Editor<'_, 'b>> {
        let volume = Volume::load_live(self.txn, volume)?;
        Ok(Editor::new(self.txn, self.cluster, volume, self.due)?)
    }

    fn run(&mut self, action: Action) -> Outcome<Reply> {
        let mut more = false;
        match action {
            Action::Request(request) => return Ok(self.request(request)?),
            Action::Tidy(tidy) => more = self.edit(tidy.volume)?.tidy(&tidy.abandoned_drafts)?,
            Action::Flatten(flatten) => {
                self.cluster.flatten_steps += 1;
                more = branch::flatten(self.txn, flatten.branch)?;
            }
            Action::SetStore(store) => map::set_store(self.txn, failure::given(store.profile, "profile")?, store.up)?,
            Action::Drain(drain) => {
                moves::drain(self.txn, drain)?;
                self.cluster.losses += u64::from(drain.lost);
            }
            Action::Regroup(regroup) => moves::regroup(self.txn, regroup, self.cluster.epoch())?,
            Action::Revoke(revoke) => self.end_lease(revoke.volume, revoke.lease)?,
            Action::Share(share) => self.share(share.volume, share.lease)?,
            Action::Flushed(flushed) => self.flushed(flushed)?,
            Action::Recover(recover) => self.recover(recover)?,
            Action::Lose(store) => self.cluster.losses += u64::from(moves::lose(self.txn, store)?),
            Action::LossesChecked(losses) => self.cluster.losses_checked = losses,
            Action::BeginRound(round) => self.begin_round(round)?,
            Action::ChangePacks(change) => self.change_packs(change)?,
            Action::Pointed(pointed) => self.pointed(pointed)?,
            Action::Import(import) => self.import(import)?,
            Action::Restored(point) => self.restored(point)?,
            Action::RaiseFeatureLevel(level) => {
                let level = FeatureLevel::from_wire(level);
                check_supported(level)?;
                if level > self.cluster.feature_level() {
                    self.cluster.feature_level = level.to_wire();
                }
            }
            Action::BeginEpoch(_) => self.cluster.ended_epochs += 1,
            Action::SetHorizon(set) => {
                self.cluster.horizon = set.horizon.clamp(self.cluster.horizon, self.cluster.epoch())
            }
            Action::Expire(expire) => self.expire(expire.volume, expire.oldest)?,
            Action::Keep(keep) => self.keep(keep)?,
            Action::Forget(forget) => self.forget(forget)?,
            Action::ExpireFiles(expire) => self.expire_files(expire)?,
            Action::Woven(woven) => self.woven(failure::given(woven.span, "span")?.volume, woven)?,
            Action::Recheck(recheck) => self.recheck(recheck.volume, recheck.inode)?,
            Action::Announce(announce) => self.announce(announce.message)?,
        }
        Ok(Reply { more, ..Reply::default() })
    }
}
