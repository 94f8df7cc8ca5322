//! Founding a cluster, once.
//!
//! All the managers must see the same fresh members. Then only the one with the lowest id founds, one request at a
//! time, so two requests cannot make two clusters. The founding happens when its first log entry, the list of members,
//! reaches that manager's disk. All else follows by itself, also after a crash: it picks the cluster's id, and the
//! others join when its first call names them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::ClusterId;
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::runtime;
use openraft::errors::RaftError;

use super::Consensus;
use super::peers::within;
use super::proto::Founders;
use super::types::{Raft, stopping};
use crate::data_dir::DataDir;

const CHECK: Duration = Duration::from_secs(5);
const FIRST_ELECTION: Duration = Duration::from_secs(15);
/// The founder's survey, checks and election.
const WHOLE: Duration = Duration::from_secs(30);

fn founded_already(cluster: Option<ClusterId>) -> Error {
    let name = cluster.map(|cluster| format!(" {cluster}")).unwrap_or_default();
    Error::new(ErrorKind::AlreadyExists, format!("the cluster{name} is founded already: `blobweave status` shows it"))
}

/// Gives the cluster its id, if the founding entry is written and that is all.
pub async fn finish(raft: &Raft, dir: Arc<DataDir>) -> Result<()> {
    if dir.cluster().get().is_none() && raft.is_initialized().await.map_err(|_| stopping())? {
        runtime::blocking(move || dir.join(ClusterId(runtime::random()))).await?;
    }
    Ok(())
}

impl Consensus {
    /// Founds a cluster of all `--managers`, and returns once it can serve.
    pub async fn found(&self) -> Result<ClusterId> {
        let members = self.founders().await?;
        let lowest = members.first().copied().unwrap_or(self.dir.id);
        if lowest == self.dir.id {
            return self.found_here(members).await;
        }
        let founded = within(WHOLE, self.peers.client(lowest)?.found(Founders { members })).await?;
        let cluster = ClusterId::try_from(&founded.into_inner().cluster[..])?;
        self.join(cluster).await.map(|()| cluster)
    }

    /// The ids of all `--managers` in ascending order, if they are up, distinct and fresh.
    async fn founders(&self) -> Result<Vec<u64>> {
        if let Some(cluster) = self.peers.cluster.get() {
            return Err(founded_already(Some(*cluster)));
        }
        let answers = self.peers.survey().await;
        if let Some(cluster) = answers.iter().flatten().find_map(|identity| identity.cluster) {
            return Err(founded_already(Some(cluster)));
        }
        let mut members = answers.into_iter().map(|answer| Ok(answer?.member)).collect::<Result<Vec<_>>>()?;
        members.sort_unstable();
        if let Some(twice) = members.windows(2).find(|pair| pair[0] == pair[1]) {
            let message = format!(
                "member {:016x} answers at two of --managers: list each once, and give each an empty directory of its own",
                twice[0]
            );
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        self.peers.check().map(|()| members)
    }

    pub(super) async fn check_founders(&self, members: &[u64]) -> Result<()> {
        if self.founders().await? == members {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Invalid, "the version managers differ in their --managers: give all the same list"))
    }

    pub(super) async fn found_here(&self, members: Vec<u64>) -> Result<ClusterId> {
        let turn = self.founding.clone().lock_owned().await;
        self.check_founders(&members).await?;
        if members.first() != Some(&self.dir.id) {
            return Err(Error::new(ErrorKind::WrongPeer, "the version managers moved during the founding: try again"));
        }
        let checks = members[1..].iter().map(|member| {
            let (client, founders) = (self.peers.client(*member), Founders { members: members.clone() });
            async move { within(CHECK, client?.check_founders(founders)).await }
        });
        futures::future::try_join_all(checks).await?;

        let address = |member| self.peers.sighting(member).map(|seen| seen.address).unwrap_or_default();
        let members: BTreeMap<u64, String> = members.into_iter().map(|member| (member, address(member))).collect();
        let (raft, dir) = (self.raft.clone(), self.dir.clone());
        // In a task of its own, so that a caller who leaves cannot stop it half way.
        let founding = tokio::spawn(async move {
            let (_turn, alone) = (turn, members.len() == 1);
            let written = raft.initialize(members).await;
            finish(&raft, dir).await?;
            match written {
                Ok(()) if alone => Ok(()),
                // The election that openraft began could not name the cluster yet.
                Ok(()) => raft.trigger().elect(false).await.map_err(|_| stopping()),
                Err(RaftError::APIError(_)) => Err(founded_already(None)),
                Err(RaftError::Fatal(_)) => Err(stopping()),
            }
        });
        runtime::joined(founding.await)?;

        let wait = self.raft.wait(Some(FIRST_ELECTION));
        wait.applied_index_at_least(Some(1), "the first leader").await.map_err(|_| {
            let message = "the cluster is founded, but has no leader yet: keep its version managers running";
            Error::new(ErrorKind::Unavailable, message)
        })?;
        self.publish_leadership();
        self.peers.cluster.get().copied().ok_or_else(stopping)
    }

    /// Joins `cluster` if this manager is fresh, and refuses it if it belongs to another.
    pub(super) async fn join(&self, cluster: ClusterId) -> Result<()> {
        if self.peers.cluster.get() == Some(&cluster) {
            return Ok(());
        }
        let (_turn, dir) = (self.founding.lock().await, self.dir.clone());
        runtime::blocking(move || dir.join(cluster)).await
    }
}
