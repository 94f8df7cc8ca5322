//! Reading from the nearest copy that is sound and prompt.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use blobweave_core::id::{GroupId, ValueRef};
use blobweave_core::page;
use blobweave_core::placement::score;
use blobweave_core::tree::{Node, NodeSource};
use futures::StreamExt;
use futures::future::try_join_all;
use futures::stream::FuturesUnordered;
use tokio::time::Instant;

use super::peer::Get;
use super::{Member, Values, weightier};
use crate::{Error, ErrorKind, Result, proto};

/// A second copy is asked for when the first takes this many times as long as is usual, and at least this long.
const HEDGE_FACTOR: u32 = 4;
const HEDGE_FLOOR: Duration = Duration::from_millis(100);

/// How well a value is kept.
#[derive(Debug, Clone, Copy)]
pub struct Copies {
    pub found: usize,
    pub wanted: usize,
    /// Of one of them.
    pub size: proto::ValueSize,
}

impl Values {
    /// A range of a page's bytes, or all of them.
    pub(crate) async fn get(&self, value: ValueRef, range: Option<Range<usize>>) -> Result<Vec<u8>> {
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
        members.sort_by_key(|member| {
            let id = member.queues.peer.id;
            let local = map.stores.get(&id).is_some_and(|store| store.host == self.stores.config.host);
            (member.trusted, !member.joining, local, score(&value.name, GroupId(id.0 as u32), 1.0).to_bits())
        });
        let usual = Duration::from_micros(self.stores.usual_get_micros.load(Ordering::Relaxed));
        let (mut asked, mut failure) = (FuturesUnordered::new(), None);
        loop {
            let next = members.pop();
            asked.extend(next.clone().map(|member| self.get_from(member, value, range.clone())));
            tokio::select! {
                biased;
                answer = asked.next() => match answer {
                    Some(Ok(bytes)) => return Ok(bytes),
                    Some(Err(error)) => failure = weightier(failure, error),
                    None => return Err(failure.unwrap_or_else(|| Error::new(ErrorKind::Corrupt, "its group is empty"))),
                },
                () = tokio::time::sleep(HEDGE_FLOOR.max(usual * HEDGE_FACTOR)), if !members.is_empty() => {
                    next.inspect(|late| late.queues.peer.suspect());
                }
            }
        }
    }

    async fn get_from(&self, member: Member, value: ValueRef, range: Option<Range<usize>>) -> Result<Vec<u8>> {
        let (began, queues) = (Instant::now(), &member.queues);
        let (offset, length) = range.as_ref().map_or((0, 0), |range| (range.start as u32, range.len() as u32));
        let answer = queues
            .gets
            .call(Get(member.scope(self.tenant), proto::GetRange { value: Some(value.into()), offset, length }))
            .await?;
        let usual = &self.stores.usual_get_micros;
        usual.store((usual.load(Ordering::Relaxed) * 15 + began.elapsed().as_micros() as u64) / 16, Ordering::Relaxed);
        let frames =
            answer.map_err(|cause| Error::new(ErrorKind::Corrupt, format!("store {}: {cause}", queues.peer.id)))?;
        Ok(page::decode(&value.name, &frames, range)?)
    }

    /// Asks every member that is up after a value.
    pub async fn copies(&self, value: ValueRef) -> Result<Copies> {
        let ask = || async {
            let (map, mut members) = (self.stores.map(), self.stores.members(value.group)?);
            members.retain(|member| !member.joining);
            let up = members.iter().filter(|member| map.is_up(member.queues.peer.id));
            let sizes = try_join_all(up.map(|member| member.touch(self.tenant, value, 0)).collect::<Vec<_>>()).await?;
            let sizes: Vec<proto::ValueSize> = sizes.into_iter().flatten().collect();
            Ok(Copies { found: sizes.len(), wanted: members.len(), size: sizes.first().copied().unwrap_or_default() })
        };
        self.stores.patiently(ask).await
    }

    async fn node(&self, value: ValueRef) -> Result<Arc<Node>> {
        let fetch = async {
            self.stores.counters.nodes_fetched.fetch_add(1, Ordering::Relaxed);
            Ok(Arc::new(Node::decode(&self.get(value, None).await?)?))
        };
        self.stores.nodes.get_or_insert_async(&(self.tenant, value), fetch).await
    }
}

impl NodeSource for Values {
    type Error = Error;

    async fn fetch(&self, values: &[ValueRef]) -> Result<Vec<Arc<Node>>> {
        try_join_all(values.iter().map(|value| self.node(*value)).collect::<Vec<_>>()).await
    }
}
