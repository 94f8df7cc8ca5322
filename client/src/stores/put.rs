//! Getting a value onto a majority of a group.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use blobweave_core::id::{Epoch, GroupId, TenantId, TicketId, ValueName, ValueRef};
use blobweave_core::page::{self, Compression};
use blobweave_core::placement::majority;
use blobweave_core::tree::{self, Layout, Node};
use bytes::Bytes;
use futures::future::try_join_all;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::{OnceCell, OwnedSemaphorePermit};

use super::peer::{Put, Queues, Touch};
use super::{Choices, Map, Values, weightier};
use crate::wire::{required, runtime};
use crate::{Error, ErrorKind, Result, proto};

/// How long the last copies may take after a majority has the value. Past that they are left to repair.
const LAST_COPIES: Duration = Duration::from_secs(2);
/// Encoding less than this costs less than the hop to another thread.
const INLINE_BYTES: usize = 32 << 10;

/// A value on its way to the stores. It is encoded only once some store turns out to lack it.
pub(crate) struct Outgoing {
    pub(crate) name: ValueName,
    pub(crate) raw: Bytes,
    pub(crate) compression: Compression,
    pub(crate) epoch: Epoch,
    pub(crate) reserved: bool,
    /// Ask each store first whether it has the value.
    pub(crate) probe: bool,
    pub(crate) encoded: OnceCell<Bytes>,
    /// Its part of the client's window, given back when the last copy is done.
    pub(crate) _window: Option<Arc<OwnedSemaphorePermit>>,
}

impl Outgoing {
    fn node(name: ValueName, raw: Vec<u8>, epoch: Epoch) -> Arc<Self> {
        let (compression, encoded) = (Compression::None, OnceCell::new());
        Arc::new(Self {
            name,
            raw: raw.into(),
            compression,
            epoch,
            reserved: false,
            probe: false,
            encoded,
            _window: None,
        })
    }

    async fn encode(&self) -> Result<Bytes> {
        let (name, raw, compression) = (self.name, self.raw.clone(), self.compression);
        let inline = raw.len() <= INLINE_BYTES && !matches!(compression, Compression::Zstd { .. });
        let encode = move || Ok(page::encode(&name, &raw, compression).into());
        if inline { encode() } else { runtime::compute(encode).await }
    }

    async fn copy_to(self: Arc<Self>, queues: Arc<Queues>, tenant: TenantId, group: GroupId) -> Result<()> {
        let value = ValueRef { group, name: self.name };
        if self.probe && queues.touches.call(Touch(tenant, self.epoch, value)).await?.stored_bytes > 0 {
            return Ok(());
        }
        let data = self.encoded.get_or_try_init(|| self.encode()).await?.clone();
        let put = proto::PutValue { value: Some(value.into()), data, epoch: self.epoch, reserved: self.reserved };
        queues.puts.call(Put(tenant, put)).await
    }
}

impl Values {
    /// Stores a value in the best group that takes it.
    pub(crate) async fn put(
        &self,
        outgoing: Arc<Outgoing>,
        choices: impl Fn(&Arc<Map>) -> Arc<Choices>,
    ) -> Result<ValueRef> {
        let attempt = || async {
            let choices = choices(&self.stores.map());
            let (mut tried, mut failure) = (Vec::new(), None);
            let has_trusted_majority = |group| {
                let members = self.stores.members(group).unwrap_or_default();
                members.iter().filter(|(_, trusted)| *trusted).count() >= majority(members.len())
            };
            while let Some(group) = (choices
                .best(&outgoing.name, |group| !tried.contains(&group) && has_trusted_majority(group)))
            .or_else(|| choices.best(&outgoing.name, |group| !tried.contains(&group)))
            {
                match self.put_in(group, &outgoing).await {
                    Ok(()) => return Ok(ValueRef { group, name: outgoing.name }),
                    Err(error) => failure = weightier(failure, error),
                }
                tried.push(group);
            }
            Err(failure
                .unwrap_or_else(|| Error::new(ErrorKind::Unavailable, "no group has a majority of its stores up")))
        };
        (self.stores.patiently(attempt).await).map_err(|error| {
            Error::new(error.kind(), "cannot store the data (see `blobweave status`)").caused_by(error)
        })
    }

    async fn put_in(&self, group: GroupId, outgoing: &Arc<Outgoing>) -> Result<()> {
        self.on_majority(group, |queues| outgoing.clone().copy_to(queues, self.tenant, group)).await
    }

    /// Stamps a value with `epoch`. It fails with `StaleEpoch` if a sweep was faster.
    pub(crate) async fn touch(&self, value: ValueRef, epoch: Epoch) -> Result<()> {
        let tenant = self.tenant;
        let touch = move |queues: Arc<Queues>| async move {
            if queues.touches.call(Touch(tenant, epoch, value)).await?.stored_bytes > 0 {
                return Ok(());
            }
            let message = "garbage collection took the data before it was committed: write it again";
            Err(Error::new(ErrorKind::StaleEpoch, message))
        };
        self.stores.patiently(|| self.on_majority(value.group, touch)).await
    }

    /// Runs `step` on a group's members, and returns once a majority has succeeded. The others go on behind.
    async fn on_majority<F>(&self, group: GroupId, step: impl Fn(Arc<Queues>) -> F) -> Result<()>
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let mut members = self.stores.members(group)?;
        let needed = majority(members.len());
        // Doubtful members are asked only when the others are not enough.
        let mut doubtful: Vec<_> = members.extract_if(.., |(_, trusted)| !*trusted).collect();
        let start =
            |(queues, _): (Arc<Queues>, bool)| step(queues.clone()).map(move |outcome| (queues.peer.id, outcome));
        let mut late: Vec<_> = members.iter().map(|(queues, _)| queues.peer.clone()).collect();
        let mut pending: FuturesUnordered<_> = members.into_iter().map(&start).collect();
        let (mut done, mut failure) = (0, None);
        while done < needed {
            if done + pending.len() < needed {
                pending.extend(doubtful.drain(..).map(&start));
            }
            let Some((id, outcome)) = pending.next().await else {
                return Err(failure.unwrap_or_else(|| Error::new(ErrorKind::Unavailable, "a group is empty")));
            };
            late.retain(|peer| peer.id != id);
            match outcome {
                Ok(()) => done += 1,
                Err(error) => failure = weightier(failure, error),
            }
        }
        if !pending.is_empty() {
            self.stores.background.spawn(async move {
                if tokio::time::timeout(LAST_COPIES, pending.count()).await.is_err() {
                    late.iter().for_each(|peer| peer.suspect());
                }
            });
        }
        Ok(())
    }

    /// Stores a list of extents under its hash.
    pub(crate) async fn put_list(&self, list: Node, epoch: Epoch) -> Result<ValueRef> {
        let raw = list.encode();
        let outgoing = Outgoing::node(ValueName::of_content(&raw), raw, epoch);
        let value = self.put(outgoing, |map| Arc::new(map.node_choices())).await?;
        self.stores.nodes.insert((self.tenant, value), Arc::new(list));
        Ok(value)
    }

    /// Builds and stores a ticket's nodes, and returns the report that makes them the blob's tree.
    pub async fn weave(&self, ticket: proto::Ticket) -> Result<proto::Woven> {
        let layout = required(ticket.layout, "layout")?;
        let (id, group) = (TicketId::try_from(&ticket.id[..])?, GroupId(ticket.group));
        let woven = tree::weave(self, id, group, &Layout::try_from(&layout)?).await?;
        let put = |(value, node): (ValueRef, Node)| async move {
            self.put_in(group, &Outgoing::node(value.name, node.encode(), ticket.epoch)).await?;
            self.stores.counters.nodes_woven.fetch_add(1, Ordering::Relaxed);
            self.stores.nodes.insert((self.tenant, value), Arc::new(node));
            Ok::<(), Error>(())
        };
        try_join_all(woven.nodes.into_iter().map(put).collect::<Vec<_>>()).await?;
        Ok(proto::Woven { span: ticket.span, epoch: ticket.epoch, base: layout.root, root: woven.root.map(Into::into) })
    }
}
