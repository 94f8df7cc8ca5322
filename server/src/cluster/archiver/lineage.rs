//! Beginning a round, unless another copy of this cluster has written to the archive (invariant 13).
//!
//! Disks that come back from a backup have the cluster's id, and an outdated idea of what the archive holds. So each
//! round has a random token, which goes into the rows first and into the archive second. A round begins only if the
//! archive's newest token is in the rows.

use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::runtime;
use futures::TryStreamExt;

use crate::archive::{self, Archive};
use crate::cluster::{ClusterLeader, tables};
use crate::replicated::record::BeginRound;
use crate::replicated::record::command::Action;

const DIRECTORY: &str = "rounds";

fn token_name(round: u64) -> String {
    format!("{DIRECTORY}/{round:016x}")
}

fn is_token_name(name: &str) -> bool {
    let round = name.rsplit('/').next().and_then(|digits| u64::from_str_radix(digits, 16).ok());
    round.is_some_and(|round| token_name(round) == name)
}

/// Returns the number of the new round. `state` must have been read before the call.
pub async fn begin_round(leader: &ClusterLeader, state: &tables::Archive) -> Result<u64> {
    let mut begin = BeginRound { round: state.round + 1, token: runtime::random(), seen: 0 };
    let Some(archive) = leader.archiver.archives.own.as_deref() else {
        leader.raft.propose(Action::BeginRound(begin)).await?;
        return Ok(begin.round);
    };
    // Once the tables list packs, an archive without an owner is the wrong archive.
    if state.own_bytes > 0 {
        archive.check_owner(leader.id()).await?;
    } else {
        archive.claim(leader.id()).await?;
    }

    let mut earlier: Vec<String> = archive.list(DIRECTORY).await?.try_collect().await?;
    earlier.retain(|name| is_token_name(name));
    if let Some(newest) = earlier.iter().max() {
        begin.seen = read_known_token(archive, newest, state).await?;
    }
    leader.raft.propose(Action::BeginRound(begin)).await?;

    let name = token_name(begin.round);
    archive.write(&name, [archive::seal(&name, &begin.token.to_le_bytes())]).await?;
    for name in earlier {
        archive.remove(&name).await?;
    }
    Ok(begin.round)
}

/// Fails with `WrongPeer` if the rows do not have the token.
async fn read_known_token(archive: &Archive, name: &str, state: &tables::Archive) -> Result<u64> {
    let token = archive::unseal(name, &archive.read(name, None).await?)?;
    state.tokens.iter().copied().find(|known| known.to_le_bytes() == token[..]).ok_or_else(|| {
        let message = format!(
            "the archive {} was written by a newer copy of this cluster, so these disks must be from a backup: \
             restore from the archive into a new cluster instead",
            archive.url()
        );
        Error::new(ErrorKind::WrongPeer, message)
    })
}
