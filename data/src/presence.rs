//! Asking a group's members whether they have a value.

use std::time::Duration;

use blobweave_core::id::{StoreId, ValueRef};
use blobweave_proto::Result;
use blobweave_proto::v1::{Medium, ValueSize};
use futures::future::{join_all, try_join_all};

use super::peer::Look;
use super::{Member, TenantValues, is_held};

/// How well a value is kept.
#[derive(Debug, Clone, Copy)]
pub struct CopyCount {
    pub found: usize,
    pub wanted: usize,
    /// Of one of them.
    pub size: ValueSize,
}

/// What one member says of a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Has(Medium),
    Lacks,
    /// It is up in the map, and does not answer.
    Silent,
    Down,
}

impl TenantValues {
    fn settled_members(&self, value: ValueRef) -> Result<Vec<Member>> {
        Ok(self.stores.members(value.group)?.into_iter().filter(|member| !member.joining).collect())
    }

    /// Asks every member that is up after a value, until all have answered.
    pub async fn count_copies(&self, value: ValueRef) -> Result<CopyCount> {
        let ask = || async {
            let (map, members) = (self.stores.map(), self.settled_members(value)?);
            let up = members.iter().filter(|member| map.is_up(member.queues.peer.id));
            let asked = up.map(|member| member.touch(self.tenant, value, 0, Look::Buffered));
            let mut sizes = Vec::new();
            for size in try_join_all(asked.collect::<Vec<_>>()).await? {
                sizes.extend(is_held(size)?.then_some(size));
            }
            Ok(CopyCount {
                found: sizes.len(),
                wanted: members.len(),
                size: sizes.first().copied().unwrap_or_default(),
            })
        };
        self.stores.patiently(ask).await
    }

    /// Asks each member once. With `hurry`, they begin to flush their buffers.
    pub async fn presence(&self, value: ValueRef, hurry: bool, patience: Duration) -> Result<Vec<(StoreId, Presence)>> {
        let (map, look) = (self.stores.map(), if hurry { Look::Hurry } else { Look::Buffered });
        let ask = |member: Member| {
            let id = member.queues.peer.id;
            let (up, lost) = map.stores.get(&id).map_or((false, false), |store| (store.up, store.lost));
            async move {
                if !up {
                    return (id, if lost { Presence::Lacks } else { Presence::Down });
                }
                let size = tokio::time::timeout(patience, member.touch(self.tenant, value, 0, look)).await;
                match size.map(|size| size.and_then(|size| Ok(is_held(size)?.then(|| size.medium())))) {
                    Ok(Ok(medium)) => (id, medium.map_or(Presence::Lacks, Presence::Has)),
                    _ => (id, Presence::Silent),
                }
            }
        };
        Ok(join_all(self.settled_members(value)?.into_iter().map(ask).collect::<Vec<_>>()).await)
    }
}
