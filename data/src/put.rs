//! Putting one value: choosing a group for it, and copying it to that group's members.
//!
//! The value's name picks the group, so equal pages meet in one group and are stored once. If that group cannot form a
//! quorum, the next best group takes the value.
//!
//! Each attempt stamps the value with the epoch of its own time. A put that waits for space therefore holds no old
//! epoch, which would keep the collection that it waits for from sweeping.

use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{Epoch, GroupId, TenantId, ValueName, ValueRef};
use blobweave_core::page::{self, Compression};
use blobweave_core::tree::Node;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::runtime;
use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::calls::{Put, TouchMode};
use crate::member::Member;
use crate::quorum::is_quorum;
use crate::stores::Failures;
use crate::window::WindowShare;
use crate::{Choices, Map, TenantValues};

/// Up to this size a value is encoded on the calling thread, since the hop to another thread would cost more.
const INLINE_ENCODE_BYTES: usize = 32 << 10;

/// Keeps garbage collection from the values that are stamped with its epoch or a later one, until it is dropped.
pub trait EpochHold: Send {
    fn epoch(&self) -> Epoch;
}

#[derive(Clone)]
pub(crate) struct PutOptions {
    pub(crate) compression: Compression,
    /// The value may use the space that stores set aside for volumes with `reserve`.
    pub(crate) use_reserved_space: bool,
    /// For how long a store may keep the value only in RAM. With `None` the put waits for the disk.
    pub(crate) flush_within: Option<Duration>,
    /// Ask each store first whether it has the value, and send the value only if not.
    pub(crate) deduplicate: bool,
    /// Keeps the value's share of the write window until its last copy is done.
    pub(crate) _window: Option<WindowShare>,
}

/// A value on its way to the stores. The copies to all members share it.
pub(crate) struct Upload {
    name: ValueName,
    raw: Bytes,
    options: PutOptions,
    /// Filled when the first store turns out to lack the value, so a duplicate is never compressed.
    encoded: OnceCell<Bytes>,
    /// Set by an attempt that has reached a quorum.
    stored: Mutex<Option<Stored>>,
}

#[derive(Clone, Copy)]
struct Stored {
    group: GroupId,
    epoch: Epoch,
}

impl Upload {
    pub(crate) fn new(name: ValueName, raw: Bytes, options: PutOptions) -> Arc<Self> {
        Arc::new(Self { name, raw, options, encoded: OnceCell::new(), stored: Mutex::default() })
    }

    /// An encoded node or list. These are small, so they go uncompressed, straight to disk and outside the window.
    pub(crate) fn metadata(name: ValueName, raw: Vec<u8>) -> Arc<Self> {
        let options = PutOptions {
            compression: Compression::None,
            use_reserved_space: false,
            flush_within: None,
            deduplicate: false,
            _window: None,
        };
        Self::new(name, raw.into(), options)
    }

    /// Makes sure that one member has the value, stamped with the epoch.
    async fn copy_to(self: Arc<Self>, member: Member, tenant: TenantId, group: GroupId, epoch: Epoch) -> Result<()> {
        let value = ValueRef { group, name: self.name };
        let PutOptions { use_reserved_space, flush_within, deduplicate, .. } = self.options;
        if deduplicate {
            let mode = if flush_within.is_some() { TouchMode::Buffered } else { TouchMode::Durable };
            if member.touch(tenant, value, epoch, mode).await?.stored_bytes > 0 {
                return Ok(());
            }
        }

        let encode = || encode_page(self.name, self.raw.clone(), self.options.compression);
        let data = self.encoded.get_or_try_init(encode).await?.clone();
        // On the wire 0 means "wait for the disk", so an interval is at least 1.
        let flush_within_ms = flush_within.map_or(0, |time| time.as_millis().clamp(1, u64::MAX.into()) as u64);
        let value =
            proto::PutValue { value: Some(value.into()), data, epoch, reserved: use_reserved_space, flush_within_ms };
        member.queues.puts.call(Put { scope: member.scope(tenant), value }).await
    }
}

pub(crate) async fn encode_page(name: ValueName, raw: Bytes, compression: Compression) -> Result<Bytes> {
    let is_cheap = raw.len() <= INLINE_ENCODE_BYTES && !matches!(compression, Compression::Zstd { .. });
    let encode = move || Ok(page::encode(&name, &raw, compression).into());
    if is_cheap { encode() } else { runtime::compute(encode).await }
}

impl TenantValues {
    /// Stores a list of extents on the metadata shards, under its hash. Returns where, and the hold on its stamp.
    pub async fn put_list<H: EpochHold>(
        &self,
        list: Node,
        hold_current_epoch: impl Fn() -> H + Sync,
    ) -> Result<(ValueRef, H)> {
        let raw = list.encode();
        let upload = Upload::metadata(ValueName::of_content(&raw), raw);
        let (values, hold) = self.put_all(&[upload], |map| Arc::new(map.node_choices()), hold_current_epoch).await?;
        self.stores.node_cache.insert(self.tenant, values[0], list);
        Ok((values[0], hold))
    }

    /// Stores each value in one of the groups that `choices` offers. Returns where, and the hold on the epoch that all
    /// are stamped with. Each retry uses the newest map and the newest epoch.
    pub(crate) async fn put_all<H: EpochHold>(
        &self,
        uploads: &[Arc<Upload>],
        choices: impl Fn(&Arc<Map>) -> Arc<Choices> + Sync,
        hold_current_epoch: impl Fn() -> H + Sync,
    ) -> Result<(Vec<ValueRef>, H)> {
        let progress = Mutex::new(None);
        let attempt = || self.attempt_all(uploads, choices(&self.stores.map()), hold_current_epoch(), &progress);
        self.stores.retry(attempt).await.map_err(|error| {
            // To a caller, `Busy` means that a blob's tail is full.
            let kind = if error.kind() == ErrorKind::Busy { ErrorKind::Unavailable } else { error.kind() };
            Error::new(kind, "cannot store the data (see `blobweave status`)").caused_by(error)
        })
    }

    /// An attempt that stores only some values leaves its hold in `progress`, until the next has restamped those. A sweep
    /// would otherwise take them, and the leader would take the room that this frees for a relief.
    async fn attempt_all<H: EpochHold>(
        &self,
        uploads: &[Arc<Upload>],
        choices: Arc<Choices>,
        hold: H,
        progress: &Mutex<Option<H>>,
    ) -> Result<(Vec<ValueRef>, H)> {
        let epoch = hold.epoch();
        let puts: Vec<_> = uploads.iter().map(|upload| self.put_in_best_group(upload, &choices, epoch)).collect();
        let mut values = Vec::with_capacity(uploads.len());
        let mut failures = Failures::default();
        for outcome in join_all(puts).await {
            match outcome {
                Ok(value) => values.push(value),
                Err(error) => failures.record(error),
            }
        }
        if values.len() < uploads.len() {
            *progress.lock() = (!values.is_empty()).then_some(hold);
            return Err(failures.or(ErrorKind::Internal, "a put failed without a cause"));
        }
        Ok((values, hold))
    }

    /// Tries each group once, best first. A value that an attempt in an earlier epoch has stored is put again, which
    /// restamps it, or brings it back if it has been swept.
    async fn put_in_best_group(&self, upload: &Arc<Upload>, choices: &Choices, epoch: Epoch) -> Result<ValueRef> {
        let stored = *upload.stored.lock();
        if let Some(Stored { group, .. }) = stored.filter(|stored| stored.epoch >= epoch) {
            return Ok(ValueRef { group, name: upload.name });
        }
        let mut tried = Vec::new();
        let mut failures = Failures::default();
        while let Some(group) = self.next_group(&upload.name, choices, &tried) {
            match self.put_in_group(upload, group, epoch).await {
                Ok(()) => {
                    *upload.stored.lock() = Some(Stored { group, epoch });
                    return Ok(ValueRef { group, name: upload.name });
                }
                // The group has space again once more is archived. In another group, deduplication would miss the
                // value.
                Err(error) if error.kind() == ErrorKind::Busy => return Err(error),
                Err(error) => failures.record(error),
            }
            tried.push(group);
        }
        Err(failures.or(ErrorKind::Unavailable, "no group has a majority of its stores up"))
    }

    /// The best group that is not in `tried`. Groups whose responsive members form a quorum come first.
    pub(crate) fn next_group(&self, name: &ValueName, choices: &Choices, tried: &[GroupId]) -> Option<GroupId> {
        let is_responsive = |group| {
            let members = self.stores.members(group).unwrap_or_default();
            is_quorum(&members, |_, member| member.responsive)
        };
        let responsive = choices.best(name, |group| !tried.contains(&group) && is_responsive(group));
        responsive.or_else(|| choices.best(name, |group| !tried.contains(&group)))
    }

    /// Makes one attempt to store a value on a quorum of `group`.
    pub(crate) async fn put_in_group(&self, upload: &Arc<Upload>, group: GroupId, epoch: Epoch) -> Result<()> {
        let copy = |member| upload.clone().copy_to(member, self.tenant, group, epoch);
        self.stores.on_quorum(self.stores.members(group)?, copy).await
    }
}
