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

use super::peer::{Get, Queues, Touch};
use super::{Values, weightier};
use crate::{Error, ErrorKind, Result, proto};

/// A second copy is asked for when the first takes this many times as long as is usual, and at least this long.
const HEDGE_FACTOR: u32 = 4;
const HEDGE_FLOOR: Duration = Duration::from_millis(100);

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
        members.sort_by_key(|(queues, trusted)| {
            let id = queues.peer.id;
            let local = map.stores.get(&id).is_some_and(|store| store.host == self.stores.config.host);
            (*trusted, local, score(&value.name, GroupId(id.0 as u32), 1.0).to_bits())
        });
        let usual = Duration::from_micros(self.stores.usual_get_micros.load(Ordering::Relaxed));
        let (mut asked, mut failure) = (FuturesUnordered::new(), None);
        loop {
            let next = members.pop().map(|(queues, _)| queues);
            asked.extend(next.clone().map(|queues| self.get_from(queues, value, range.clone())));
            tokio::select! {
                biased;
                answer = asked.next() => match answer {
                    Some(Ok(bytes)) => return Ok(bytes),
                    Some(Err(error)) => failure = weightier(failure, error),
                    None => return Err(failure.unwrap_or_else(|| Error::new(ErrorKind::Corrupt, "its group is empty"))),
                },
                () = tokio::time::sleep(HEDGE_FLOOR.max(usual * HEDGE_FACTOR)), if !members.is_empty() => {
                    next.inspect(|late| late.peer.suspect());
                }
            }
        }
    }

    async fn get_from(&self, queues: Arc<Queues>, value: ValueRef, range: Option<Range<usize>>) -> Result<Vec<u8>> {
        let began = Instant::now();
        let (offset, length) = range.as_ref().map_or((0, 0), |range| (range.start as u32, range.len() as u32));
        let answer =
            queues.gets.call(Get(self.tenant, proto::GetRange { value: Some(value.into()), offset, length })).await?;
        let usual = &self.stores.usual_get_micros;
        usual.store((usual.load(Ordering::Relaxed) * 15 + began.elapsed().as_micros() as u64) / 16, Ordering::Relaxed);
        let frames =
            answer.map_err(|cause| Error::new(ErrorKind::Corrupt, format!("store {}: {cause}", queues.peer.id)))?;
        Ok(page::decode(&value.name, &frames, range)?)
    }

    /// The size of one copy of a value, and the number of copies that its group keeps.
    pub async fn size(&self, value: ValueRef) -> Result<(proto::ValueSize, usize)> {
        let ask = || async {
            let mut members = self.stores.members(value.group)?;
            members.sort_by_key(|(_, trusted)| !trusted);
            let mut failure = None;
            for (queues, _) in &members {
                match queues.touches.call(Touch(self.tenant, 0, value)).await {
                    Ok(size) if size.stored_bytes > 0 => return Ok((size, members.len())),
                    Ok(_) => {}
                    Err(error) => failure = Some(error),
                }
            }
            failure.map_or(Ok((proto::ValueSize::default(), 0)), Err)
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
