//! Measuring what a volume takes on the stores, what deduplication and compression save, and what each tag costs.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::extent::Source;
use blobweave_core::id::{GroupId, TenantId, ValueRef, VolumeId};
use blobweave_data::CopyCount;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::runtime;
use futures::future::try_join_all;

use super::branch_scan::BranchScan;
use super::live_versions::LiveVersions;
use super::{ExtentWalker, volume_health};
use crate::catalog::leader::CatalogLeader;
use crate::replicated::record::Volume;
use crate::rows::Rows;

const CONCURRENT_PAGES: usize = 2048;
const MAX_SAMPLED_PAGES: usize = 1 << 18;
/// A tag is measured by a pass of its own over the volume. These passes together take about this many rows and pages.
const STEPS_FOR_TAGS: u64 = 1 << 24;
const MAX_MEASURED_TAGS: u64 = 1024;
/// A measurement holds a snapshot and a turn, also while it waits for the stores.
const TIME_LIMIT: Duration = Duration::from_mins(10);
const ATTEMPTS: usize = 4;

#[derive(Debug, Default)]
struct PageUse {
    /// The bytes of the page that the head shows, counted once for each place that shows them.
    head_bytes: u64,
    /// The index of the tag that needs the page, if nothing else does.
    only_tag: Option<usize>,
}

/// All pages of a small volume, and a bounded sample of a large one's. A page's name decides whether it is in the
/// sample, so every version that shows it finds it there.
struct PageSample {
    tenant: TenantId,
    capacity: usize,
    /// One page in 2 to this power is in the sample.
    halvings: u32,
    pages: BTreeMap<ValueRef, PageUse>,
}

impl PageSample {
    fn new(tenant: TenantId, capacity: usize) -> Self {
        Self { tenant, capacity, halvings: 0, pages: BTreeMap::new() }
    }

    /// Notes that the head shows `head_bytes` of the page, or that a tag or else an untagged version needs it.
    fn add(&mut self, page: ValueRef, head_bytes: u64, tag: Option<usize>) {
        let tenant = self.tenant;
        let is_sampled =
            |page: &ValueRef, halvings| halvings == 0 || page.name.fingerprint(tenant, 0).trailing_zeros() >= halvings;
        if !is_sampled(&page, self.halvings) {
            return;
        }
        let known = self.pages.entry(page).or_insert(PageUse { head_bytes: 0, only_tag: tag });
        known.head_bytes = known.head_bytes.saturating_add(head_bytes);
        known.only_tag = known.only_tag.filter(|only| Some(*only) == tag);
        while self.pages.len() > self.capacity {
            self.halvings += 1;
            self.pages.retain(|page, _| is_sampled(page, self.halvings));
        }
    }

    /// How many pages each one in the sample stands for.
    fn weight(&self) -> u64 {
        2_u64.saturating_pow(self.halvings)
    }
}

pub async fn measure(catalog: &CatalogLeader, id: VolumeId) -> Result<proto::MeasureReply> {
    tokio::time::timeout(TIME_LIMIT, measure_despite_sweeps(catalog, id)).await.map_err(|_| {
        let message = format!(
            "measuring the volume took more than the limit of {} seconds: see whether `blobweave status` names a slow \
             store, or keep less history",
            TIME_LIMIT.as_secs()
        );
        Error::new(ErrorKind::TooLarge, message)
    })?
}

/// A snapshot holds no version, so a sweep may take nodes that it names. Only what newer ones miss too is lost.
async fn measure_despite_sweeps(catalog: &CatalogLeader, id: VolumeId) -> Result<proto::MeasureReply> {
    let mut attempts = 1..ATTEMPTS;
    loop {
        match measure_volume(catalog, id).await {
            Err(error) if error.kind() == ErrorKind::Corrupt && attempts.next().is_some() => {}
            outcome => return outcome,
        }
    }
}

async fn measure_volume(catalog: &CatalogLeader, id: VolumeId) -> Result<proto::MeasureReply> {
    let rows = catalog.raft.read().await?;
    let volume = Volume::load(&*rows, id)?;
    // A page that has not landed counts as having no copies, like any other whose providers are down.
    catalog.carried.try_land_tenant(&*rows, &volume.tenant).await?;
    let (snapshot, owner) = (rows.clone(), volume.clone());
    let mut tags = runtime::blocking(move || owner.tags(&*snapshot).collect::<Result<Vec<_>>>()).await?;
    tags.sort_by_key(|tag| Reverse(tag.version));
    let values = catalog.cluster.values(&volume.tenant);
    let mut walker = ExtentWalker::new(values.clone());
    let mut sample = PageSample::new(values.tenant(), MAX_SAMPLED_PAGES);
    let mut shown_groups: BTreeSet<GroupId> = BTreeSet::new();
    let mut add = |page: ValueRef, head_bytes, tag| {
        if head_bytes > 0 || volume.retired {
            shown_groups.insert(page.group);
        }
        sample.add(page, head_bytes, tag);
    };

    // Each tag costs as much again, since its pass begins with a copy of the walker.
    let mut base_steps = 0;
    if !volume.retired {
        let head = LiveVersions::of_version(&*rows, &volume, volume.head + 1)?;
        base_steps += count_steps(&rows, head, &mut walker, |page, bytes| add(page, bytes, None)).await?;
    }
    let mut untagged = LiveVersions::default();
    untagged.add_untagged(&*rows, &volume)?;
    base_steps += count_steps(&rows, untagged, &mut walker, |page, _| add(page, 0, None)).await?;

    let mut tag_steps = 0;
    let mut measured_tags = 0;
    for (index, tag) in tags.iter().enumerate() {
        if tag.version < volume.kept_from {
            if tag_steps >= STEPS_FOR_TAGS {
                break;
            }
            let tagged = LiveVersions::of_version(&*rows, &volume, tag.version)?;
            // With a copy of the walker, the tag also meets the pages that it shares with other tags.
            let steps = count_steps(&rows, tagged, &mut walker.clone(), |page, _| add(page, 0, Some(index))).await?;
            tag_steps += (base_steps + steps).max(STEPS_FOR_TAGS / MAX_MEASURED_TAGS);
        }
        measured_tags += 1;
    }
    let other_tags = tags.split_off(measured_tags);
    if !other_tags.is_empty() {
        let mut versions = LiveVersions::default();
        versions.add_pinned(&*rows, &volume, &Vec::from_iter(other_tags.iter().map(|tag| tag.version)))?;
        visit_pages(&rows, versions, &mut walker, |page, _| add(page, 0, None)).await?;
    }

    let mut warnings = volume_health::warnings(catalog, &volume, &shown_groups)?;
    if !other_tags.is_empty() {
        let count = other_tags.len();
        warnings.push(format!("what each of the oldest {count} tags holds alone is not measured: that takes too long"));
    }
    let mut reply = proto::MeasureReply { warnings, ..proto::MeasureReply::default() };
    let mut tag_bytes = vec![0; tags.len()];
    let mut distinct_head_bytes = 0;
    let weight = sample.weight();
    for batch in Vec::from_iter(sample.pages).chunks(CONCURRENT_PAGES) {
        let asked: Vec<_> = batch.iter().map(|(page, _)| values.count_copies(*page)).collect();
        for ((_, page), CopyCount { size, found: copies, .. }) in batch.iter().zip(try_join_all(asked).await?) {
            let stored_bytes = u64::from(size.stored_bytes) * copies as u64 * weight;
            reply.stored_bytes += stored_bytes;
            if let Some(tag) = page.only_tag {
                tag_bytes[tag] += stored_bytes;
            }
            if page.head_bytes > 0 {
                distinct_head_bytes += page.head_bytes.min(size.raw_bytes.into()) * weight;
                reply.compression_saved_bytes += u64::from(size.raw_bytes.saturating_sub(size.stored_bytes)) * weight;
            }
        }
    }
    let used_bytes = if volume.retired { 0 } else { volume.used_bytes() };
    reply.deduplication_saved_bytes = used_bytes.saturating_sub(distinct_head_bytes);
    reply.tag_bytes = tags.into_iter().map(|tag| tag.name).zip(tag_bytes).collect();
    Ok(reply)
}

/// Calls `visit` with each page that the versions show and the number of its bytes, except below what `walker` has seen.
pub(super) async fn visit_pages(
    rows: &Arc<dyn Rows>,
    versions: LiveVersions,
    walker: &mut ExtentWalker,
    visit: impl FnMut(ValueRef, u64) + Send,
) -> Result<()> {
    count_steps(rows, versions, walker, visit).await.map(drop)
}

/// Like [`visit_pages`]. It returns how many rows and values it has met.
async fn count_steps(
    rows: &Arc<dyn Rows>,
    versions: LiveVersions,
    walker: &mut ExtentWalker,
    mut visit: impl FnMut(ValueRef, u64) + Send,
) -> Result<u64> {
    let mut steps = 0;
    let mut scan = BranchScan::of_all(rows, Arc::new(versions));
    while let Some(batch) = scan.next().await? {
        steps += batch.scanned_rows;
        let walk = walker.walk(batch.live, |value, extent| {
            steps += 1;
            if matches!(extent.source, Source::Page { .. }) {
                visit(value, extent.length);
            }
        });
        walk.await?;
    }
    Ok(steps)
}

#[cfg(test)]
mod tests {
    use blobweave_core::id::ValueName;

    use super::*;

    #[test]
    fn a_large_volume_is_sampled_in_bounded_memory_and_a_shared_page_is_no_tags_own() {
        let page = |number: u32| ValueRef { group: GroupId(1), name: ValueName::of_content(&number.to_le_bytes()) };
        let mut sample = PageSample::new(TenantId::of("tenant"), 2000);
        for (numbers, head_bytes, tag) in
            [(0..10_000, 1, None), (5000..20_000, 0, Some(0)), (15_000..25_000, 0, Some(1))]
        {
            for number in numbers {
                sample.add(page(number), head_bytes, tag);
                assert!(sample.pages.len() <= 2000);
            }
        }
        for (tag, pages) in [(None, 15_000), (Some(0), 5000), (Some(1), 5000)] {
            let estimate = sample.pages.values().filter(|page| page.only_tag == tag).count() as u64 * sample.weight();
            assert!(estimate.abs_diff(pages) < pages / 5, "{estimate} for {tag:?}");
        }
    }
}
