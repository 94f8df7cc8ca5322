//! Changed-block tracking: which bytes of a block volume's snapshot hold data, and which differ from another's.

use std::ops::Range;

use blobweave_client::{Blob, InodeId, Kind, Revision, View};
use blobweave_fs::BLOCK_BLOB;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use tonic::{Request, Status};

use super::Service;
use crate::clusters::Clusters;
use crate::error::{Error, Reply, Result, refuse, respond};
use crate::id::SnapshotRef;
use crate::proto::csi::{self, BlockMetadata, BlockMetadataType, snapshot_metadata_server};
use crate::size::signed;

const RANGES_PER_MESSAGE: usize = 4096;

type Ranges = BoxStream<'static, Result<Range<u64>>>;

/// A volume becomes of one kind or the other by its first use.
pub(super) enum Contents {
    Empty,
    /// Or a shared volume whose one file has the name of a block volume's.
    Device(Box<Blob>),
    Files,
}

pub(super) async fn contents(view: &View) -> Result<Contents> {
    Ok(match &view.list(InodeId::ROOT, Default::default()).await?.entries[..] {
        [] => Contents::Empty,
        [only] if only.name == BLOCK_BLOB && only.attributes.kind == Kind::Blob => {
            Contents::Device(view.open(BLOCK_BLOB).await?.into())
        }
        _ => Contents::Files,
    })
}

#[tonic::async_trait]
impl snapshot_metadata_server::SnapshotMetadata for Service {
    type GetMetadataAllocatedStream = BoxStream<'static, Result<csi::GetMetadataAllocatedResponse, Status>>;
    type GetMetadataDeltaStream = BoxStream<'static, Result<csi::GetMetadataDeltaResponse, Status>>;

    async fn get_metadata_allocated(
        &self,
        request: Request<csi::GetMetadataAllocatedRequest>,
    ) -> Reply<Self::GetMetadataAllocatedStream> {
        const CALL: &str = "GetMetadataAllocated";
        let csi::GetMetadataAllocatedRequest { snapshot_id, starting_offset, max_results } = request.into_inner();
        let answer = async {
            let (batch, id) = (batch_length(max_results)?, SnapshotRef::of_existing(&snapshot_id)?);
            let device = Device::at(&self.clusters, &id).await?;
            let (start, volume_capacity_bytes) = (device.offset(starting_offset)?, signed(device.size));
            Ok(messages(CALL, device.allocated(start), batch, move |block_metadata| {
                csi::GetMetadataAllocatedResponse {
                    block_metadata_type: BlockMetadataType::VariableLength.into(),
                    volume_capacity_bytes,
                    block_metadata,
                }
            }))
        };
        respond(CALL, answer.await)
    }

    async fn get_metadata_delta(
        &self,
        request: Request<csi::GetMetadataDeltaRequest>,
    ) -> Reply<Self::GetMetadataDeltaStream> {
        const CALL: &str = "GetMetadataDelta";
        let request = request.into_inner();
        let answer = async {
            let batch = batch_length(request.max_results)?;
            let base = SnapshotRef::of_existing(&request.base_snapshot_id)?;
            let target = SnapshotRef::of_existing(&request.target_snapshot_id)?;
            if base.volume != target.volume {
                return Err(Error::Invalid(format!("{base} and {target} are not snapshots of one volume")));
            }
            let (base, target) = (Device::at(&self.clusters, &base).await?, Device::at(&self.clusters, &target).await?);
            let (start, volume_capacity_bytes) = (target.offset(request.starting_offset)?, signed(target.size));
            let changed = target.changed_since(base, start).await?;
            Ok(messages(CALL, changed, batch, move |block_metadata| csi::GetMetadataDeltaResponse {
                block_metadata_type: BlockMetadataType::VariableLength.into(),
                volume_capacity_bytes,
                block_metadata,
            }))
        };
        respond(CALL, answer.await)
    }
}

/// A block volume as one snapshot has it.
struct Device {
    /// There is none until the volume is first attached.
    blob: Option<Blob>,
    size: u64,
}

impl Device {
    async fn at(clusters: &Clusters, id: &SnapshotRef) -> Result<Self> {
        let volume = clusters.volume(&id.volume).await?;
        match contents(&volume.at(Revision::Tag(id.tag.clone())).await?).await? {
            Contents::Device(blob) => Ok(Self { size: blob.size(), blob: Some(*blob) }),
            Contents::Empty => Ok(Self { size: volume.info().await?.size_bytes.unwrap_or_default(), blob: None }),
            Contents::Files => Err(Error::Invalid(format!(
                "{id} is a snapshot of a shared file system, which has no blocks: use `blobweave diff`"
            ))),
        }
    }

    fn offset(&self, offset: i64) -> Result<u64> {
        let within = u64::try_from(offset).ok().filter(|offset| *offset <= self.size);
        within.ok_or_else(|| Error::OutOfRange(format!("offset {offset} is outside the {} bytes", self.size)))
    }

    fn allocated(self, start: u64) -> Ranges {
        let next = |(blob, from): (Option<Blob>, u64)| async move {
            let Some(found) = &blob else { return Ok(None) };
            let Some(start) = found.next_data(from).await? else { return Ok(None) };
            let end = found.next_hole(start).await?;
            Ok(Some((start..end, (blob, end))))
        };
        stream::try_unfold((self.blob, start), next).boxed()
    }

    async fn changed_since(self, base: Self, start: u64) -> Result<Ranges> {
        let size = self.size;
        let changed = match (&base.blob, &self.blob) {
            (Some(old), Some(new)) => {
                // Where the volume has grown, only what holds data has changed.
                let old_size = base.size;
                let differing =
                    stream::iter(old.diff(new).await?).map(move |range| Ok(range.start..range.end.min(old_size)));
                differing.chain(self.allocated(start.max(old_size))).boxed()
            }
            (Some(_), None) => base.allocated(start),
            (None, _) => self.allocated(start),
        };
        let wanted = changed.map_ok(move |range| range.start.max(start)..range.end.min(size));
        Ok(wanted.try_filter(|range| std::future::ready(!range.is_empty())).boxed())
    }
}

fn batch_length(max_results: i32) -> Result<usize> {
    match usize::try_from(max_results) {
        Ok(0) => Ok(RANGES_PER_MESSAGE),
        Ok(most) => Ok(most.min(RANGES_PER_MESSAGE)),
        Err(_) => Err(Error::Invalid(format!("max_results cannot be negative, as {max_results} is"))),
    }
}

/// There is always one message, since it also tells the volume's size.
fn messages<M: Send + 'static>(
    call: &'static str,
    ranges: Ranges,
    batch: usize,
    message: impl Fn(Vec<BlockMetadata>) -> M + Send + 'static,
) -> BoxStream<'static, Result<M, Status>> {
    let blocks = ranges
        .map_ok(|range| BlockMetadata { byte_offset: signed(range.start), size_bytes: signed(range.end - range.start) })
        .try_chunks(batch)
        .map_err(move |failure| refuse(call, &failure.1))
        .boxed();
    let at_least_one = blocks.into_future().map(|(first, rest)| match first {
        Some(first) => stream::iter([first]).chain(rest).boxed(),
        None => stream::iter([Ok(Vec::new())]).boxed(),
    });
    at_least_one.flatten_stream().map_ok(message).boxed()
}
