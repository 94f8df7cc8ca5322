//! Data locality: finding the hosts that hold a blob's bytes, so that work can be sent to them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use blobweave_core::extent::Source;
use blobweave_core::id::ValueRef;
use blobweave_core::tree::Walk;
use blobweave_data::{Presence, TenantValues};
use blobweave_proto::v1::Medium;
use futures::TryStreamExt;
use futures::future::try_join_all;
use serde::Serialize;

use crate::reader::Reader;
use crate::{Blob, Kind, Result, Target, View, transfer};

const CONCURRENT_PAGES: usize = 1024;
const CONCURRENT_FILES: usize = 32;
/// A store that takes longer than this to answer is no place to send work to.
const STORE_TIMEOUT: Duration = Duration::from_secs(10);

/// Where some bytes are. Holes are nowhere, and are not counted.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Location {
    pub used_bytes: u64,
    /// The bytes that no reachable host holds. They are only in the archive, or on stores that are down.
    pub elsewhere_bytes: u64,
    /// The hosts that hold the most come first. With several copies, their bytes add up to more than `used_bytes`.
    pub hosts: Vec<Holding>,
}

/// How many of the bytes one host holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Holding {
    pub host: String,
    pub zone: String,
    pub bytes: u64,
}

impl Location {
    fn add(&mut self, other: Self) {
        self.used_bytes += other.used_bytes;
        self.elsewhere_bytes += other.elsewhere_bytes;
        self.hosts.extend(other.hosts);
        self.hosts.sort_by(|a, b| a.host.cmp(&b.host));
        self.hosts.dedup_by(|next, kept| {
            let is_same_host = next.host == kept.host;
            if is_same_host {
                kept.bytes += next.bytes;
            }
            is_same_host
        });
        self.hosts.sort_by_key(|holding| Reverse(holding.bytes));
    }
}

/// A page, and how many bytes of the range are in it.
struct PageUse {
    page: ValueRef,
    bytes: u64,
}

impl Blob {
    /// Asks the stores which of them hold the pages of a range.
    pub async fn locate(&self, offset: u64, length: u64) -> Result<Location> {
        self.with_reader(|reader| reader.locate(offset, length)).await
    }
}

impl Reader {
    async fn locate(self, offset: u64, length: u64) -> Result<Location> {
        let values = &self.values;
        let mut walk = Walk::new(&self.extents, self.clamp(offset, length));
        let mut location = Location::default();
        loop {
            let mut pages = Vec::new();
            while pages.len() < CONCURRENT_PAGES
                && let Some(extent) = walk.next(values).await?
            {
                if let Source::Page { value, .. } = extent.source {
                    pages.push(PageUse { page: value, bytes: extent.length });
                }
            }
            if pages.is_empty() {
                return Ok(location);
            }
            location.add(locate_pages(values, &pages).await?);
        }
    }
}

async fn locate_pages(values: &TenantValues, pages: &[PageUse]) -> Result<Location> {
    let queries: Vec<_> = pages.iter().map(|used| values.presence(used.page, false, STORE_TIMEOUT)).collect();
    let answers = try_join_all(queries).await?;
    let map = values.stores().map();

    let mut location = Location::default();
    let mut bytes_by_host_and_zone = BTreeMap::<(&str, &str), u64>::new();
    for (used, members) in pages.iter().zip(answers) {
        let holders: Vec<_> = (members.iter())
            .filter(|(_, presence)| matches!(presence, Presence::Present(Medium::Disk | Medium::Buffer)))
            .filter_map(|(id, _)| map.stores.get(id))
            .collect();
        location.used_bytes += used.bytes;
        if holders.is_empty() {
            location.elsewhere_bytes += used.bytes;
        }
        for store in holders {
            *bytes_by_host_and_zone.entry((&store.host, &store.zone)).or_default() += used.bytes;
        }
    }
    for ((host, zone), bytes) in bytes_by_host_and_zone {
        location.hosts.push(Holding { host: host.to_owned(), zone: zone.to_owned(), bytes });
    }
    Ok(location)
}

impl View {
    /// The same as [`Blob::locate`] for a whole blob, or for all blobs below a directory.
    pub async fn locate(&self, target: impl Into<Target>) -> Result<Location> {
        let target = target.into();
        let locate = async |target: Target| self.open(target).await?.locate(0, u64::MAX).await;
        if self.stat(&target).await?.kind != Kind::Directory {
            return locate(target).await;
        }
        let blobs =
            transfer::walk(self, target).try_filter(|found| std::future::ready(found.attributes.kind == Kind::Blob));
        let mut parts =
            blobs.map_ok(|found| locate(found.attributes.inode.into())).try_buffer_unordered(CONCURRENT_FILES);
        let mut location = Location::default();
        while let Some(part) = parts.try_next().await? {
            location.add(part);
        }
        Ok(location)
    }
}
