//! Reading from the nearest copy that is sound and prompt.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use blobweave_core::id::{GroupId, ValueRef};
use blobweave_core::page;
use blobweave_core::placement::score;
use blobweave_core::tree::{Node, NodeSource};
use blobweave_proto::v1::get_result::Outcome;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use futures::StreamExt;
use futures::future::try_join_all;
use futures::stream::FuturesUnordered;
use tokio::time::Instant;

use super::peer::Get;
use super::{Member, TenantValues, weightier};

/// A second copy is asked for when the first takes this many times as long as is usual, and at least this long.
const HEDGE_FACTOR: u32 = 4;
const HEDGE_FLOOR: Duration = Duration::from_millis(100);

/// Why a store did not give a value.
enum Miss {
    /// It has the value only in the archive.
    Cold(Member),
    Failed(Error),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl TenantValues {
    /// A range of a page's bytes, through the read cache if there is one.
    pub async fn read(&self, page: ValueRef, range: Range<usize>) -> Result<Vec<u8>> {
        match &self.stores.config.read_cache {
            Some(cache) => cache.read(self.tenant, page.name, range, self.get(page, None)).await,
            None => self.get(page, Some(range)).await,
        }
    }

    /// A range of a value's bytes, or all of them.
    async fn get(&self, value: ValueRef, range: Option<Range<usize>>) -> Result<Vec<u8>> {
        self.stores.patiently(|| self.get_from_any(value, range.clone())).await.map_err(|error| {
            let message = match error.kind() {
                ErrorKind::Corrupt => "is lost or damaged on every store, or its version has expired",
                _ => "cannot be read now (see `blobweave status`)",
            };
            Error::new(error.kind(), format!("{value} {message}")).caused_by(error)
        })
    }

    async fn get_from_any(&self, value: ValueRef, range: Option<Range<usize>>) -> Result<Vec<u8>> {
        let map = self.stores.map();
        let mut members = self.stores.members(value.group)?;
        let (host, zone) = (&self.stores.config.host, &self.stores.config.zone);
        let zone = Some(zone).filter(|zone| !zone.is_empty()).or_else(|| map.zones.get(host));
        members.sort_by_key(|member| {
            let id = member.queues.peer.id;
            let near = map.stores.get(&id).map(|store| (store.host == *host, Some(&store.zone) == zone));
            (member.trusted, !member.joining, near, score(&value.name, GroupId(id.0 as u32), 1.0).to_bits())
        });
        let usual = Duration::from_micros(self.stores.usual_get_micros.load(Ordering::Relaxed));
        let (mut asked, mut cold, mut failure) = (FuturesUnordered::new(), Vec::new(), None);
        loop {
            let next = members.pop();
            asked.extend(next.clone().map(|member| self.get_from(member, value, range.clone(), false)));
            tokio::select! {
                biased;
                answer = asked.next() => match answer {
                    Some(Ok(bytes)) => return Ok(bytes),
                    Some(Err(Miss::Cold(member))) => cold.push(member),
                    Some(Err(Miss::Failed(error))) => failure = weightier(failure, error),
                    None => break,
                },
                () = tokio::time::sleep(HEDGE_FLOOR.max(usual * HEDGE_FACTOR)), if !members.is_empty() => {
                    next.inspect(|late| late.queues.peer.suspect());
                }
            }
        }
        // One at a time: each would fetch the same bytes from the same archive.
        for member in cold {
            match self.get_from(member, value, range.clone(), true).await {
                Ok(bytes) => return Ok(bytes),
                Err(Miss::Failed(error)) => failure = weightier(failure, error),
                Err(Miss::Cold(_)) => {}
            }
        }
        Err(failure.unwrap_or_else(|| Error::new(ErrorKind::Corrupt, "its group is empty")))
    }

    async fn get_from(
        &self,
        member: Member,
        value: ValueRef,
        range: Option<Range<usize>>,
        cold: bool,
    ) -> Result<Vec<u8>, Miss> {
        let (began, queues) = (Instant::now(), &member.queues);
        let (offset, length) = range.as_ref().map_or((0, 0), |range| (range.start as u32, range.len() as u32));
        let is_page =
            || self.stores.map().groups.get(&value.group).is_some_and(|it| it.role == proto::StoreRole::Provider);
        let (scope, whole_page) = (member.scope(self.tenant), range.is_none() && is_page());
        let get = Get { scope, range: proto::GetRange { value: Some(value.into()), offset, length }, cold, whole_page };
        let answer = if cold { &queues.cold_gets } else { &queues.gets }.call(get).await?;
        if !cold {
            let (usual, took) = (&self.stores.usual_get_micros, began.elapsed().as_micros() as u64);
            usual.store((usual.load(Ordering::Relaxed) * 15 + took) / 16, Ordering::Relaxed);
        }
        let failure = |kind, cause| Miss::Failed(Error::new(kind, format!("store {}: {cause}", queues.peer.id)));
        match answer {
            Outcome::Frames(frames) => Ok(page::decode(&value.name, &frames, range).map_err(Error::from)?),
            Outcome::Failure(cause) => Err(failure(ErrorKind::Corrupt, cause)),
            Outcome::Cold(cause) if cold => Err(failure(ErrorKind::Unavailable, cause)),
            Outcome::Cold(_) => Err(Miss::Cold(member.clone())),
        }
    }

    async fn node(&self, value: ValueRef) -> Result<Arc<Node>> {
        let fetch = async {
            self.stores.counters.nodes_fetched.fetch_add(1, Ordering::Relaxed);
            Ok(Arc::new(Node::decode(&self.get(value, None).await?)?))
        };
        self.stores.nodes.get_or_insert_async(&(self.tenant, value), fetch).await
    }
}

impl NodeSource for TenantValues {
    type Error = Error;

    async fn fetch(&self, values: &[ValueRef]) -> Result<Vec<Arc<Node>>> {
        try_join_all(values.iter().map(|value| self.node(*value)).collect::<Vec<_>>()).await
    }
}
