//! Where a volume's bytes go.

use std::collections::HashMap;
use std::sync::Arc;

use blobweave_core::extent::Source;
use blobweave_core::id::{TenantId, ValueRef};
use blobweave_data::CopyCount;
use blobweave_proto::{Result, v1 as proto};
use futures::future::try_join_all;

use super::cuts::Cuts;
use super::mark::Marker;
use super::sift::Sifting;
use crate::manager::leader::Leader;
use crate::manager::state::record::Volume;
use crate::rows::Rows;

const SIZES_AT_ONCE: usize = 2048;

#[derive(Debug, Default)]
struct Use {
    /// The bytes of the page that the newest version shows, counted again where it shows them again.
    head_bytes: u64,
    /// The tag that needs it, if nothing else does.
    only_tag: Option<usize>,
}

pub async fn measure(leader: &Leader, volume: u64) -> Result<proto::MeasureReply> {
    let rows = leader.consensus.read().await?;
    let volume = Volume::load(&*rows, volume)?;
    let tags = volume.tags(&*rows).collect::<Result<Vec<_>>>()?;
    let mut marker = Marker::new(leader.stores.of_tenant(TenantId::of(&volume.tenant)));
    let mut pages: HashMap<ValueRef, Use> = HashMap::new();
    let mut reply = proto::MeasureReply::default();
    let used_bytes = if volume.retired { 0 } else { volume.used_bytes() };

    if !volume.retired {
        let mut head = Cuts::default();
        head.add(&*rows, &volume, volume.head + 1..volume.head + 2)?;
        visit(&rows, head, &mut marker, |page, bytes| pages.entry(page).or_default().head_bytes += bytes).await?;
    }
    let mut untagged = Cuts::default();
    untagged.add_untagged(&*rows, &volume)?;
    visit(&rows, untagged, &mut marker, |page, _| {
        pages.entry(page).or_default();
    })
    .await?;
    for (index, tag) in tags.iter().enumerate().filter(|(_, tag)| tag.version < volume.kept_from) {
        let mut tagged = Cuts::default();
        tagged.add(&*rows, &volume, tag.version..tag.version + 1)?;
        visit(&rows, tagged, &mut marker.clone(), |page, _| {
            let known = pages.entry(page).or_insert(Use { head_bytes: 0, only_tag: Some(index) });
            known.only_tag = known.only_tag.filter(|only| *only == index);
        })
        .await?;
    }

    let (mut tag_bytes, mut distinct_bytes) = (vec![0; tags.len()], 0);
    for batch in Vec::from_iter(pages).chunks(SIZES_AT_ONCE) {
        let sizes =
            try_join_all(batch.iter().map(|(page, _)| marker.values.count_copies(*page)).collect::<Vec<_>>()).await?;
        for ((_, page), CopyCount { size, found: copies, .. }) in batch.iter().zip(sizes) {
            let stored_bytes = u64::from(size.stored_bytes) * copies as u64;
            reply.stored_bytes += stored_bytes;
            if let Some(tag) = page.only_tag {
                tag_bytes[tag] += stored_bytes;
            }
            if page.head_bytes > 0 {
                distinct_bytes += page.head_bytes.min(size.raw_bytes.into());
                reply.compression_saved_bytes += u64::from(size.raw_bytes.saturating_sub(size.stored_bytes));
            }
        }
    }
    reply.deduplication_saved_bytes = used_bytes.saturating_sub(distinct_bytes);
    reply.tag_bytes = tags.into_iter().map(|tag| tag.name).zip(tag_bytes).collect();
    Ok(reply)
}

/// Tells `found` of the pages that these cuts show, and how many bytes of each, but for what `marker` has been through.
async fn visit(
    rows: &Arc<dyn Rows>,
    cuts: Cuts,
    marker: &mut Marker,
    mut found: impl FnMut(ValueRef, u64) + Send,
) -> Result<()> {
    let mut sifting = Sifting::all(rows.clone(), Arc::new(cuts));
    while let Some(sifted) = sifting.next().await? {
        let pages = marker.mark(sifted.live, |value, extent| {
            if matches!(extent.source, Source::Page { .. }) {
                found(value, extent.length);
            }
        });
        pages.await?;
    }
    Ok(())
}
