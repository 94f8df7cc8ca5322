//! Asking a group's members whether they have a value.

use std::time::Duration;

use blobweave_core::id::{StoreId, ValueRef};
use futures::future::{join_all, try_join_all};

use super::peer::Look;
use super::{Member, Values, is_held};
use crate::Result;
use crate::proto::{Medium, ValueSize};

/// How well a value is kept.
#[derive(Debug, Clone, Copy)]
pub struct Copies {
    pub found: usize,
    pub wanted: usize,
    /// Of one of them.
    pub size: ValueSize,
}

/// What one member says of a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    Has(Medium),
    Lacks,
    /// It is up in the map, and does not answer.
    Silent,
    Down,
}

impl Values {
    fn settled_members(&self, value: ValueRef) -> Result<Vec<Member>> {
        Ok(self.stores.members(value.group)?.into_iter().filter(|member| !member.joining).collect())
    }

    /// Asks every member that is up after a value, until all have answered.
    pub async fn copies(&self, value: ValueRef) -> Result<Copies> {
        let ask = || async {
            let (map, members) = (self.stores.map(), self.settled_members(value)?);
            let up = members.iter().filter(|member| map.is_up(member.queues.peer.id));
            let asked = up.map(|member| member.touch(self.tenant, value, 0, Look::Buffered));
            let mut sizes = Vec::new();
            for size in try_join_all(asked.collect::<Vec<_>>()).await? {
                sizes.extend(is_held(size)?.then_some(size));
            }
            Ok(Copies { found: sizes.len(), wanted: members.len(), size: sizes.first().copied().unwrap_or_default() })
        };
        self.stores.patiently(ask).await
    }

    /// Asks each member once. With `hurry`, they begin to flush their buffers.
    pub async fn answers(&self, value: ValueRef, hurry: bool, patience: Duration) -> Result<Vec<(StoreId, Answer)>> {
        let (map, look) = (self.stores.map(), if hurry { Look::Hurry } else { Look::Buffered });
        let ask = |member: Member| {
            let id = member.queues.peer.id;
            let (up, lost) = map.stores.get(&id).map_or((false, false), |store| (store.up, store.lost));
            async move {
                if !up {
                    return (id, if lost { Answer::Lacks } else { Answer::Down });
                }
                let size = tokio::time::timeout(patience, member.touch(self.tenant, value, 0, look)).await;
                match size.map(|size| size.and_then(|size| Ok(is_held(size)?.then(|| size.medium())))) {
                    Ok(Ok(medium)) => (id, medium.map_or(Answer::Lacks, Answer::Has)),
                    _ => (id, Answer::Silent),
                }
            }
        };
        Ok(join_all(self.settled_members(value)?.into_iter().map(ask).collect::<Vec<_>>()).await)
    }
}
