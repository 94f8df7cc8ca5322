//! One term of leadership: building the leader's state for the cluster and the catalog, and running their tasks.

use std::sync::Arc;

use blobweave_proto::convert::required;
use blobweave_proto::{Result, v1 as proto};
use blobweave_rpc::retry::Backoff;
use blobweave_rpc::runtime;

use super::collector::{self, Collector};
use super::sessions::Sessions;
use super::{Manager, ManagerConfig, recovery_point, relief};
use crate::catalog::collect::volume_health;
use crate::catalog::leader::{CatalogLeader, CatalogSettings};
use crate::catalog::{self, query};
use crate::cluster::archiver::{packer, restore};
use crate::cluster::{self, ClusterLeader, ClusterSettings, ClusterState, health, heartbeat, history, mover};
use crate::raft::Consensus;
use crate::replicated::RaftGroup;

/// Dropped at the end of the term, together with its tasks.
pub struct Leader {
    pub config: ManagerConfig,
    /// For the version managers' addresses and disks. Rows and commands go through `raft`.
    pub consensus: Arc<Consensus>,
    pub raft: Arc<RaftGroup>,
    pub cluster: Arc<ClusterLeader>,
    pub catalog: CatalogLeader,
    pub sessions: Sessions,
    pub collector: Collector,
}

/// Leads for as long as each term of this member lasts. Returns when the member shuts down.
pub async fn lead_when_elected(manager: Arc<Manager>) -> Result<()> {
    let mut leadership = manager.consensus.leadership();
    let mut backoff = Backoff::start();
    loop {
        let term = *leadership.borrow_and_update();
        let has_shut_down = tokio::select! {
            biased;
            changed = leadership.wait_for(|now| *now != term) => changed.is_err(),
            Err(error) = Box::pin(lead(&manager)), if term.is_some() => {
                tracing::debug!("cannot take over yet: {error:#}");
                false
            }
        };
        manager.leader.send_replace(None);
        if has_shut_down {
            return Ok(());
        }
        if *leadership.borrow() == term {
            backoff.pause().await;
        } else {
            backoff = Backoff::start();
        }
    }
}

/// Returns only if taking over fails.
async fn lead(manager: &Manager) -> Result<()> {
    let (collector, collect_queue) = Collector::new();
    let leader = Arc::new(Leader::take_over(manager, collector).await?);
    manager.leader.send_replace(Some(leader.clone()));
    tracing::info!("leading cluster {}", leader.cluster.id());

    let background = async {
        history::await_confirmation(&leader.cluster).await;
        // A catalog that is only half restored would be taken for garbage, so all else waits.
        restore::run(&leader.cluster).await;
        tokio::join!(
            mover::run(&leader.cluster),
            leader.catalog.weaver.run(),
            leader.catalog.carried.run(),
            volume_health::run(&leader.catalog),
            leader.catalog.durability.run(),
            leader.catalog.count_metadata(),
            leader.catalog.share_out_history(|| leader.consensus.filling_disk_bytes()),
            collector::run(&leader, collect_queue),
            relief::run(&leader),
            packer::run(&leader.cluster),
            recovery_point::run(&leader),
            super::replies::trim::run(&leader.raft),
        );
    };
    tokio::join!(leader.run_timers(), background);
    Ok(())
}

impl Leader {
    async fn take_over(manager: &Manager, collector: Collector) -> Result<Self> {
        let config = manager.config.clone();
        let consensus = manager.consensus.clone();
        let rows = consensus.read().await?;
        let raft = Arc::new(RaftGroup::new(consensus.clone(), ClusterState::load(&*rows)?.feature_level()));

        let settings = ClusterSettings {
            id: *required(manager.dir.cluster().get(), "cluster")?,
            transport: manager.transport.clone(),
            archives: manager.archives.clone(),
            archive_interval: config.archive_interval,
            repair_after: config.repair_after,
            default_replicas: config.default_replicas,
            reservations: catalog::state::reservations,
        };
        let cluster = Arc::new(ClusterLeader::new(settings, consensus.clone(), raft.clone(), &*rows)?);
        let settings = CatalogSettings { lock_lease: config.lock_lease, weave_delay: config.weave_delay };
        let catalog = CatalogLeader::new(settings, raft.clone(), cluster.view(), &*rows)?;
        drop(rows);

        cluster::raise_feature_level(&cluster).await?;
        history::begin_term(&cluster).await?;
        let sessions = Sessions::new(config.session_lease);
        Ok(Self { config, consensus, raft, cluster, catalog, sessions, collector })
    }

    async fn run_timers(&self) {
        loop {
            tokio::time::sleep(heartbeat::TICK).await;
            if let Err(error) = self.tick().await {
                tracing::warn!("cannot update the cluster map: {error:#}");
            }
        }
    }

    async fn tick(&self) -> Result<()> {
        self.sessions.drop_lapsed();
        // Time in which this leader is cut off is not counted against any lease or store.
        self.raft.read().await?;
        if !history::is_in_doubt(&self.cluster) {
            self.catalog.leases.advance_clock(heartbeat::TICK);
        }
        heartbeat::detect_failures(&self.cluster).await?;
        cluster::raise_feature_level(&self.cluster).await?;
        history::keep_current(&self.cluster).await
    }

    pub async fn status(&self) -> Result<proto::StatusReply> {
        let is_confirmed = history::check_confirmed(&self.cluster).await.is_ok();
        let has_catalog = is_confirmed && self.cluster.archiver.check_restored().is_ok();
        let mut problems = Vec::new();
        if has_catalog {
            for name in self.catalog.durability.check_volumes().await? {
                problems.push(format!("volume {name} waits for data that was only in RAM"));
            }
            problems.extend(self.catalog.carried.problem());
        }
        let rows = self.raft.read().await?;
        let mut status = health::status(&self.cluster, &*rows, problems).await?;
        if has_catalog {
            volume_health::report(&self.catalog, &mut status).await?;
        }
        history::report(&self.cluster, &mut status);
        let totals = runtime::blocking(move || query::totals(&*rows)).await?;
        Ok(proto::StatusReply {
            volumes: totals.volumes,
            logical_bytes: totals.logical_bytes,
            collection_delays: self.collector.delays(),
            ..status
        })
    }
}
