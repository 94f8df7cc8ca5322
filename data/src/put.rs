//! Getting a value onto a majority of a group.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use blobweave_core::id::{Epoch, GroupId, TenantId, TicketId, ValueName, ValueRef};
use blobweave_core::page::{self, Compression};
use blobweave_core::placement::majority;
use blobweave_core::tree::{self, Layout, Node};
use blobweave_proto::convert::required;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::runtime;
use bytes::Bytes;
use futures::future::try_join_all;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::{OnceCell, OwnedSemaphorePermit};

use super::peer::{Look, Put};
use super::{Choices, Map, Member, TenantValues, is_held, weightier};

/// How long the last copies may take after a majority has the value. Past that they are left to repair.
const LAST_COPIES: Duration = Duration::from_secs(2);
/// How long the trusted members have to themselves. One that has gone silent is still up in the map for seconds.
const HEDGE: Duration = Duration::from_millis(500);
/// Encoding less than this costs less than the hop to another thread.
const INLINE_BYTES: usize = 32 << 10;

/// A value on its way to the stores. It is encoded only once some store turns out to lack it.
pub struct Upload {
    pub name: ValueName,
    pub raw: Bytes,
    pub compression: Compression,
    pub epoch: Epoch,
    pub reserved: bool,
    /// For how long stores may keep it only in RAM.
    pub flush_within: Option<Duration>,
    /// Ask each store first whether it has the value.
    pub probe: bool,
    pub encoded: OnceCell<Bytes>,
    /// Its part of the client's window, given back when the last copy is done.
    pub _window: Option<Arc<OwnedSemaphorePermit>>,
}

impl Upload {
    fn node(name: ValueName, raw: Vec<u8>, epoch: Epoch) -> Arc<Self> {
        let (compression, encoded) = (Compression::None, OnceCell::new());
        Arc::new(Self {
            name,
            raw: raw.into(),
            compression,
            epoch,
            reserved: false,
            flush_within: None,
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

    async fn copy_to(self: Arc<Self>, member: Member, tenant: TenantId, group: GroupId) -> Result<()> {
        let value = ValueRef { group, name: self.name };
        let look = if self.flush_within.is_some() { Look::Buffered } else { Look::Durable };
        if self.probe && member.touch(tenant, value, self.epoch, look).await?.stored_bytes > 0 {
            return Ok(());
        }
        let data = self.encoded.get_or_try_init(|| self.encode()).await?.clone();
        let flush_within_ms = self.flush_within.map_or(0, |time| time.as_millis().clamp(1, u64::MAX.into()) as u64);
        let put = proto::PutValue {
            value: Some(value.into()),
            data,
            epoch: self.epoch,
            reserved: self.reserved,
            flush_within_ms,
        };
        member.queues.puts.call(Put(member.scope(tenant), put)).await
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Unasked,
    Asked,
    Done,
    Failed,
}

/// Whether those that count are a majority of the group as it is, and as it will be after its move.
fn is_quorum(members: &[Member], counts: impl Fn(usize, &Member) -> bool) -> bool {
    let without = |left_out: fn(&Member) -> bool| {
        let voters = members.iter().enumerate().filter(|(_, member)| !left_out(member));
        voters.clone().filter(|(index, member)| counts(*index, member)).count() >= majority(voters.count())
    };
    without(|member| member.joining) && without(|member| member.leaving)
}

impl TenantValues {
    /// Stores a value in the best group that takes it.
    pub async fn put(&self, outgoing: Arc<Upload>, choices: impl Fn(&Arc<Map>) -> Arc<Choices>) -> Result<ValueRef> {
        let attempt = || async {
            let choices = choices(&self.stores.map());
            let (mut tried, mut failure) = (Vec::new(), None);
            let has_trusted_majority = |group| {
                let members = self.stores.members(group).unwrap_or_default();
                is_quorum(&members, |_, member| member.trusted)
            };
            while let Some(group) = (choices
                .best(&outgoing.name, |group| !tried.contains(&group) && has_trusted_majority(group)))
            .or_else(|| choices.best(&outgoing.name, |group| !tried.contains(&group)))
            {
                match self.put_in(group, &outgoing).await {
                    Ok(()) => return Ok(ValueRef { group, name: outgoing.name }),
                    // In another group, it would not be found again.
                    Err(error) if error.kind() == ErrorKind::Busy => return Err(error),
                    Err(error) => failure = weightier(failure, error),
                }
                tried.push(group);
            }
            Err(failure
                .unwrap_or_else(|| Error::new(ErrorKind::Unavailable, "no group has a majority of its stores up")))
        };
        (self.stores.patiently(attempt).await).map_err(|error| {
            let kind = if error.kind() == ErrorKind::Busy { ErrorKind::Unavailable } else { error.kind() };
            Error::new(kind, "cannot store the data (see `blobweave status`)").caused_by(error)
        })
    }

    async fn put_in(&self, group: GroupId, outgoing: &Arc<Upload>) -> Result<()> {
        let copy = |member| outgoing.clone().copy_to(member, self.tenant, group);
        self.on_majority(self.stores.members(group)?, copy).await
    }

    /// Stamps a value with `epoch`. It fails with `StaleEpoch` if a sweep was faster.
    pub async fn touch(&self, value: ValueRef, epoch: Epoch) -> Result<()> {
        let (tenant, look) = (self.tenant, self.look());
        let touch = move |member: Member| async move {
            let message = "garbage collection took the data before it was committed: write it again";
            let is_held = is_held(member.touch(tenant, value, epoch, look).await?)?;
            if is_held { Ok(()) } else { Err(Error::new(ErrorKind::StaleEpoch, message)) }
        };
        let attempt = || async {
            // A joining store may not have the value yet. Sweeps make up for the stamps that it misses.
            let members = self.stores.members(value.group)?.into_iter().filter(|member| !member.joining);
            self.on_majority(members.map(|member| Member { leaving: false, ..member }).collect(), touch).await
        };
        self.stores.patiently(attempt).await
    }

    /// Runs `step` on a group's members, and returns once enough have succeeded. The others go on behind.
    async fn on_majority<F>(&self, members: Vec<Member>, step: impl Fn(Member) -> F) -> Result<()>
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let (mut states, mut pending, mut failure) =
            (vec![Step::Unasked; members.len()], FuturesUnordered::new(), None);
        let mut prompt = true;
        while !is_quorum(&members, |index, _| states[index] == Step::Done) {
            // Doubtful members are asked only when the others are not enough, or are slow.
            let enough = is_quorum(&members, |index, member| match states[index] {
                Step::Unasked => member.trusted,
                state => state != Step::Failed,
            });
            for (index, member) in members.iter().enumerate() {
                if states[index] == Step::Unasked && (member.trusted || !enough || !prompt) {
                    states[index] = Step::Asked;
                    pending.push(step(member.clone()).map(move |outcome| (index, outcome)));
                }
            }
            let Ok(answer) = tokio::time::timeout(HEDGE, pending.next()).await else {
                prompt = false;
                continue;
            };
            let Some((index, outcome)) = answer else {
                return Err(failure.unwrap_or_else(|| Error::new(ErrorKind::Unavailable, "a group is empty")));
            };
            states[index] = if outcome.is_ok() { Step::Done } else { Step::Failed };
            if let Err(error) = outcome {
                failure = weightier(failure, error);
            }
        }
        if !pending.is_empty() {
            self.stores.background.spawn(async move {
                let last_copies = pending.map(|(index, _)| states[index] = Step::Done).count();
                let _ = tokio::time::timeout(LAST_COPIES, last_copies).await;
                let late = members.iter().zip(states).filter(|(_, state)| *state == Step::Asked);
                late.for_each(|(member, _)| member.queues.peer.suspect());
            });
        }
        Ok(())
    }

    /// Stores a list of extents under its hash.
    pub async fn put_list(&self, list: Node, epoch: Epoch) -> Result<ValueRef> {
        let raw = list.encode();
        let outgoing = Upload::node(ValueName::of_content(&raw), raw, epoch);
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
            self.put_in(group, &Upload::node(value.name, node.encode(), ticket.epoch)).await?;
            self.stores.counters.nodes_woven.fetch_add(1, Ordering::Relaxed);
            self.stores.nodes.insert((self.tenant, value), Arc::new(node));
            Ok::<(), Error>(())
        };
        try_join_all(woven.nodes.into_iter().map(put).collect::<Vec<_>>()).await?;
        Ok(proto::Woven { span: ticket.span, epoch: ticket.epoch, base: layout.root, root: woven.root.map(Into::into) })
    }
}
