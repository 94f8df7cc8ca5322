//! Bringing the catalogue of a lost cluster into a new one. The values follow as they are read, and behind that.

use std::time::Duration;

use blobweave_core::format::DecodeError;
use blobweave_proto::{Error, ErrorKind, Result};
use futures::TryStreamExt;
use prost::Message;

use super::{RETRY, point};
use crate::archive::{self, Archive};
use crate::manager::leader::Leader;
use crate::manager::state::record::command::Action;
use crate::manager::state::record::{self, Point};
use crate::manager::state::{self, restore::staff};

/// Time for the stores that start together to be heard from, so that the groups are spread over all of them.
const ROLL_CALL: Duration = Duration::from_secs(2);

/// Returns once there is nothing to restore.
pub async fn restore(leader: &Leader) {
    let restoring = &leader.archiver.restoring;
    while restoring.borrow().is_some() {
        let waiting = attempt(leader).await.err().map(|error| format!("{error:#}"));
        if let Some(cause) = waiting.as_ref().filter(|_| waiting != *restoring.borrow()) {
            tracing::warn!("the restore waits: {cause}");
        }
        if restoring.send_replace(waiting.clone()).is_some() && waiting.is_some() {
            tokio::time::sleep(RETRY).await;
        }
    }
}

async fn read<M: Message + Default>(source: &Archive, name: &str) -> Result<M> {
    let bytes = archive::unseal(name, &source.read(name, None).await?)?;
    M::decode(bytes).map_err(|cause| Error::from(DecodeError::Corrupt("a recovery point")).caused_by(cause))
}

async fn newest(source: &Archive) -> Result<u64> {
    let names: Vec<String> = source.list(point::FOLDER).await?.try_collect().await?;
    let rounds = names.iter().filter_map(|name| point::parse(name)).filter(|(_, part)| part.is_none());
    let none = || format!("the archive {} has no recovery point: check --restore-from", source.url());
    rounds.map(|(round, _)| round).max().ok_or_else(|| Error::new(ErrorKind::PathNotFound, none()))
}

async fn attempt(leader: &Leader) -> Result<()> {
    let (source, state) =
        (leader.archiver.archives.get(true)?, record::Archive::load(&*leader.consensus.read().await?)?);
    if state.restored {
        return leader.publish();
    }
    let round = if state.imported > 0 { state.importing } else { newest(source).await? };
    let point: Point = read(source, &point::name(round, None)).await?;
    let needed = point.cluster.unwrap_or_default().feature_level();
    if needed > leader.feature_level()? {
        let message =
            format!("the recovery point has feature level {needed}: run a release that supports it on every member");
        return Err(Error::new(ErrorKind::NewerFormat, message));
    }
    for part in state.imported..point.parts {
        leader.archiver.restoring.send_replace(Some(format!("it has read {part} of {} parts", point.parts)));
        leader.propose(Action::Import(read(source, &point::name(round, Some(part))).await?)).await?;
    }
    staff(&state::map::load(&*leader.consensus.local())?, &point.groups)?;
    tokio::time::sleep(ROLL_CALL).await;
    leader.propose(Action::Restored(point)).await?;
    tracing::info!("restored the catalogue from {}", source.url());
    leader.publish()
}
