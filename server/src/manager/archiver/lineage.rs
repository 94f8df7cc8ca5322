//! Beginning a round, unless another copy of this cluster has the archive.
//!
//! Disks that come back from a backup have the cluster's id, and an earlier idea of what the archive holds. So each
//! round has a random token, which the rows get first and then the archive. The archive's newest must be in the rows.

use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::runtime;
use futures::TryStreamExt;

use crate::archive::{self, Archive};
use crate::manager::leader::Leader;
use crate::manager::state::record::command::Action;
use crate::manager::state::record::{self, BeginRound};

const FOLDER: &str = "rounds";

fn name(round: u64) -> String {
    format!("{FOLDER}/{round:016x}")
}

/// Gives the new round. `state` is from before the call.
pub async fn begin_round(leader: &Leader, archive: Option<&Archive>, state: &record::Archive) -> Result<u64> {
    let mut begin = BeginRound { round: state.round + 1, token: runtime::random(), seen: 0 };
    let Some(archive) = archive else { return leader.propose(Action::BeginRound(begin)).await.map(|_| begin.round) };
    // With packs in the tables, an archive that is nobody's is the wrong one.
    if state.own_bytes > 0 {
        archive.check_owner(leader.cluster).await?
    } else {
        archive.claim(leader.cluster).await?
    }

    let mut earlier: Vec<String> = archive.list(FOLDER).await?.try_collect().await?;
    earlier.retain(|found| {
        found
            .rsplit('/')
            .next()
            .and_then(|it| u64::from_str_radix(it, 16).ok())
            .is_some_and(|round| name(round) == *found)
    });
    if let Some(newest) = earlier.iter().max() {
        let token = archive::unseal(newest, &archive.read(newest, None).await?)?;
        let known = state.tokens.iter().find(|known| known.to_le_bytes() == token[..]);
        begin.seen = *known.ok_or_else(|| {
            let message = format!(
                "the archive {} was written by a newer copy of this cluster, so these disks must be from a backup: \
                 restore from the archive into a new cluster instead",
                archive.url()
            );
            Error::new(ErrorKind::WrongPeer, message)
        })?;
    }
    leader.propose(Action::BeginRound(begin)).await?;
    let own = name(begin.round);
    archive.write(&own, [archive::seal(&own, &begin.token.to_le_bytes())]).await?;
    for name in earlier {
        archive.remove(&name).await?;
    }
    Ok(begin.round)
}
