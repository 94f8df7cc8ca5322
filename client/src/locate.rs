//! Which hosts hold a blob's bytes, so that work can be sent to them.

use std::collections::BTreeMap;
use std::time::Duration;

use blobweave_core::extent::Source;
use blobweave_core::tree::Walk;
use blobweave_data::Presence;
use blobweave_proto::v1::Medium;
use futures::TryStreamExt;
use futures::future::try_join_all;
use serde::Serialize;

use crate::{Blob, Kind, Result, Target, View, transfer};

const PAGES_AT_ONCE: usize = 1024;
const FILES_AT_ONCE: usize = 32;
/// A store that takes longer than this to answer is no place to send work to.
const PATIENCE: Duration = Duration::from_secs(10);

/// Where some bytes are. Holes are nowhere, and are not counted.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Location {
    pub used_bytes: u64,
    /// What no host that is up holds: it is only in the archive, or out of reach.
    pub elsewhere_bytes: u64,
    /// Those that hold the most come first. With several copies, their bytes add up to more than `used_bytes`.
    pub hosts: Vec<Holding>,
}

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
        self.hosts.dedup_by(|next, first| {
            first.bytes += if next.host == first.host { next.bytes } else { 0 };
            next.host == first.host
        });
        self.hosts.sort_by_key(|holding| std::cmp::Reverse(holding.bytes));
    }
}

impl Blob {
    /// Asks the stores which of them hold the pages of a range.
    pub async fn locate(&self, offset: u64, length: u64) -> Result<Location> {
        let (values, mut location) = (&self.reader.values, Location::default());
        let mut walk = Walk::new(&self.reader.extents, self.reader.clamp(offset, length));
        loop {
            let mut pages = Vec::new();
            while pages.len() < PAGES_AT_ONCE
                && let Some(extent) = walk.next(values).await?
            {
                if let Source::Page { value, .. } = extent.source {
                    pages.push((value, extent.length));
                }
            }
            if pages.is_empty() {
                return Ok(location);
            }
            let asked = pages.iter().map(|(page, _)| values.presence(*page, false, PATIENCE));
            let (answers, map) = (try_join_all(asked.collect::<Vec<_>>()).await?, values.stores.map());
            let (mut part, mut hosts) = (Location::default(), BTreeMap::<_, u64>::new());
            for ((_, bytes), answers) in pages.into_iter().zip(answers) {
                let holds =
                    |(_, answer): &&(_, Presence)| matches!(answer, Presence::Has(Medium::Disk | Medium::Buffer));
                let stores: Vec<_> = answers.iter().filter(holds).filter_map(|(id, _)| map.stores.get(id)).collect();
                part.used_bytes += bytes;
                part.elsewhere_bytes += if stores.is_empty() { bytes } else { 0 };
                stores.into_iter().for_each(|store| *hosts.entry((&store.host, &store.zone)).or_default() += bytes);
            }
            let holding = |((host, zone), bytes): ((&String, &String), u64)| Holding {
                host: host.clone(),
                zone: zone.clone(),
                bytes,
            };
            location.add(Location { hosts: hosts.into_iter().map(holding).collect(), ..part });
        }
    }
}

impl View {
    /// The same as [`Blob::locate`] for a whole blob, or for all that are below a directory.
    pub async fn locate(&self, target: impl Into<Target>) -> Result<Location> {
        let target = target.into();
        let locate = async |target: Target| self.open(target).await?.locate(0, u64::MAX).await;
        if self.stat(&target).await?.kind != Kind::Directory {
            return locate(target).await;
        }
        let blobs =
            transfer::walk(self, target).try_filter(|found| std::future::ready(found.attributes.kind == Kind::Blob));
        let mut parts = blobs.map_ok(|found| locate(found.attributes.inode.into())).try_buffer_unordered(FILES_AT_ONCE);
        let mut location = Location::default();
        while let Some(part) = parts.try_next().await? {
            location.add(part);
        }
        Ok(location)
    }
}
