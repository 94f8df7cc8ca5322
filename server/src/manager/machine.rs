//! The replicated state machine that Raft drives. It decodes each command, and dispatches it to the cluster or to the
//! catalog. It is deterministic, and does no I/O except on its rows.

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::{InodeId, LeaseId, StoreId, VolumeId};
use blobweave_proto::{ErrorKind, Result};
use bytes::Bytes;

use crate::catalog::state::{CatalogTxn, is_pool_in_use};
use crate::catalog::tables::{self, BranchId, RECOVERY_TABLES};
use crate::cluster::view::ApplyView;
use crate::cluster::{self, ClusterState, GRANT_TABLE, PACK_TABLES};
use crate::raft;
use crate::replicated::commands::{self, Decoded};
use crate::replicated::record::command::Action;
use crate::replicated::record::{Due, Import, Pair, Reply};
use crate::replicated::{ApplyResult, Failure, Incarnation, Progress, contain, keys, refusal, required_field};
use crate::rows::Overlay;

/// Applies one encoded command, and returns its encoded [`Reply`]. An error stops this member.
pub fn apply(txn: &mut Overlay<'_>, command: Bytes) -> Result<Bytes> {
    let Decoded { time, action } = commands::decode(command)?;
    let mut cluster = ClusterState::load(txn)?;
    cluster.advance_clock(time);
    let mut due = Vec::new();
    let mut machine = Machine { txn, cluster: &mut cluster, due: &mut due };
    let reply = machine.atomically(|machine| machine.dispatch(action))?;
    cluster.save(txn);
    Ok(keys::encode(&Reply { due, ..reply }))
}

/// The state while one command is applied.
pub struct Machine<'a, 'b> {
    pub txn: &'a mut Overlay<'b>,
    pub cluster: &'a mut ClusterState,
    /// The blobs that the command found due for a weave. A refusal does not undo this.
    due: &'a mut Vec<Due>,
}

impl<'b> Machine<'_, 'b> {
    pub fn catalog(&mut self) -> CatalogTxn<'_, 'b> {
        CatalogTxn::new(self.txn, self.cluster, self.due)
    }

    /// Runs `work`. If it is refused, the state stays as it was, and the refusal becomes the reply.
    pub fn atomically(&mut self, work: impl FnOnce(&mut Machine<'_, '_>) -> ApplyResult<Reply>) -> Result<Reply> {
        let mut cluster = *self.cluster;
        let level = cluster.feature_level();
        match contain(self.txn, level, |txn| work(&mut Machine { txn, cluster: &mut cluster, due: self.due })) {
            Ok(reply) => {
                *self.cluster = cluster;
                Ok(reply)
            }
            Err(Failure::Refused(error)) => Ok(Reply { refusal: Some(error.into()), ..Reply::default() }),
            Err(Failure::Fatal(error)) => Err(error),
        }
    }

    fn dispatch(&mut self, action: Action) -> ApplyResult<Reply> {
        let mut progress = Progress::Done;
        match action {
            Action::Request(request) => {
                let reply = self.apply_request(request)?;
                self.cluster.record_rank();
                return Ok(reply);
            }
            Action::TrimLedgers(trims) => progress = super::replies::trim_ledgers(self.txn, trims)?,
            Action::Import(import) => self.import(import)?,

            Action::SetStore(store) => self.cluster.set_store(self.txn, store)?,
            Action::AdmitStore(admit) => self.cluster.admit_store(self.txn, admit)?,
            Action::RecordMarks(marks) => cluster::record_marks(self.txn, marks)?,
            Action::Drain(drain) => self.cluster.drain(self.txn, drain, is_pool_in_use)?,
            Action::Regroup(regroup) => self.cluster.regroup(self.txn, regroup)?,
            Action::Lose(store) => self.cluster.declare_lost(self.txn, StoreId(store))?,
            Action::LossesChecked(losses) => self.cluster.set_losses_checked(losses),
            Action::BeginEpoch(_) => self.cluster.begin_epoch(),
            Action::SetHorizon(set) => self.cluster.set_horizon(self.txn, set)?,
            Action::BeginRound(round) => self.cluster.begin_round(self.txn, round)?,
            Action::ChangePacks(change) => self.cluster.change_packs(self.txn, change)?,
            Action::Pointed(point) => self.cluster.record_recovery_point(self.txn, point)?,
            Action::Restored(point) => self.cluster.finish_restore(self.txn, point)?,
            Action::RaiseFeatureLevel(level) => self.raise_feature_level(FeatureLevel::from_wire(level))?,
            Action::BeginEra(token) => self.begin_era(token)?,
            Action::Halt(halt) => raft::halt(self.txn, halt.reason, halt.newest_incarnation)?,
            Action::BeginIncarnation(number) => self.begin_incarnation(Incarnation(number))?,
            Action::Rejoin(rejoin) => self.cluster.rejoin(self.txn, rejoin)?,
            Action::AdoptPacks(adopt) => self.cluster.adopt_packs(self.txn, adopt)?,
            Action::Announce(announce) => self.cluster.announce(self.txn, &announce.tenant, announce.message)?,

            Action::Tidy(tidy) => progress = self.catalog().empty_trash(tidy)?,
            Action::Flatten(flatten) => progress = self.catalog().flatten(BranchId(flatten.branch))?,
            Action::Revoke(revoke) => self.catalog().end_lease(VolumeId(revoke.volume), LeaseId(revoke.lease))?,
            Action::Share(revoke) => self.catalog().end_delegation(VolumeId(revoke.volume), LeaseId(revoke.lease))?,
            Action::SetSilence(set) => self.catalog().set_silence(set)?,
            Action::Flushed(flushed) => self.catalog().record_flushed(flushed)?,
            Action::Landed(landed) => self.catalog().forget_landed(landed),
            Action::Recover(recover) => self.catalog().recover(recover)?,
            Action::Expire(expire) => self.catalog().expire_versions(expire)?,
            Action::ExpireFiles(expire) => self.catalog().expire_files(expire)?,
            Action::CountMetadata(count) => self.catalog().complete_tally(count)?,
            Action::Keep(keep) => self.catalog().keep_only_held(keep)?,
            Action::Forget(forget) => self.catalog().delete_garbage_rows(forget)?,
            Action::Recheck(recheck) => self.catalog().recheck_due(VolumeId(recheck.volume), InodeId(recheck.inode))?,
            Action::Woven(woven) => {
                let volume = VolumeId(required_field(woven.span, "span")?.volume);
                self.catalog().install_tree(volume, woven)?;
            }
        }
        Ok(Reply { more: progress == Progress::More, ..Reply::default() })
    }

    fn raise_feature_level(&mut self, level: FeatureLevel) -> ApplyResult<()> {
        if level > self.cluster.feature_level() {
            self.cluster.raise_feature_level(level);
            raft::refuse_releases_below(level, self.txn)?;
        }
        Ok(())
    }

    fn begin_era(&mut self, token: u64) -> Result<()> {
        if raft::begin_era(self.txn, token)? {
            self.cluster.count_era();
        }
        Ok(())
    }

    fn begin_incarnation(&mut self, incarnation: Incarnation) -> ApplyResult<()> {
        // It writes a few rows for every volume, and must succeed however many there are.
        self.txn.limit_to(usize::MAX);
        raft::begin_incarnation(self.txn, incarnation.0);
        self.cluster.begin_incarnation(self.txn, incarnation)?;
        self.catalog().begin_incarnation(incarnation)
    }

    /// Writes one part of a recovery point. The owner of each table adapts its rows to the new cluster.
    fn import(&mut self, Import { round, part, rows }: Import) -> ApplyResult<()> {
        self.cluster.record_imported_part(self.txn, round, part)?;
        for Pair { key, value } in rows {
            let adapted = if RECOVERY_TABLES.iter().any(|table| table.contains(&key)) {
                tables::adapt_imported_row(&key, value)
            } else if GRANT_TABLE.contains(&key) || PACK_TABLES.iter().any(|table| table.contains(&key)) {
                cluster::adapt_imported_row(&key, value)
            } else {
                return Err(refusal(ErrorKind::NewerFormat, "the recovery point is a newer Blobweave's: upgrade"));
            };
            self.txn.put(key, adapted.map_err(Failure::Refused)?);
        }
        Ok(())
    }
}
