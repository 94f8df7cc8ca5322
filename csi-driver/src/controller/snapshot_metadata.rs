//! The CSI snapshot metadata service, which gives backup tools changed-block tracking.
//!
//! It streams the byte ranges of a block volume's snapshot that hold data, or that differ from another snapshot.

use std::ops::Range;

use blobweave_client::{Blob, Revision};
use futures::stream::{self, BoxStream, TryChunksError};
use futures::{FutureExt, StreamExt, TryStreamExt};
use tonic::{Request, Status};

use super::ControllerService;
use super::contents::VolumeContents;
use crate::clusters::Clusters;
use crate::error::{Error, Reply, Result, log_as_status, respond};
use crate::id::SnapshotRef;
use crate::proto::csi::{self, BlockMetadata, BlockMetadataType, snapshot_metadata_server};
use crate::size::to_csi_int;

const MAX_RANGES_PER_MESSAGE: usize = 4096;

/// Byte ranges in ascending order.
type RangeStream = BoxStream<'static, Result<Range<u64>>>;

#[tonic::async_trait]
impl snapshot_metadata_server::SnapshotMetadata for ControllerService {
    type GetMetadataAllocatedStream = BoxStream<'static, Result<csi::GetMetadataAllocatedResponse, Status>>;
    type GetMetadataDeltaStream = BoxStream<'static, Result<csi::GetMetadataDeltaResponse, Status>>;

    async fn get_metadata_allocated(
        &self,
        request: Request<csi::GetMetadataAllocatedRequest>,
    ) -> Reply<Self::GetMetadataAllocatedStream> {
        const CALL: &str = "GetMetadataAllocated";
        let request = request.into_inner();
        let open_stream = async {
            let batch_length = ranges_per_message(request.max_results)?;
            let id = SnapshotRef::from_request(&request.snapshot_id)?;

            let snapshot = BlockSnapshot::open(&self.clusters, &id).await?;
            let start = snapshot.check_offset(request.starting_offset)?;
            let volume_capacity_bytes = to_csi_int(snapshot.size);
            Ok(into_messages(CALL, snapshot.allocated_ranges(start), batch_length, move |block_metadata| {
                csi::GetMetadataAllocatedResponse {
                    block_metadata_type: BlockMetadataType::VariableLength.into(),
                    volume_capacity_bytes,
                    block_metadata,
                }
            }))
        };
        respond(CALL, open_stream.await)
    }

    async fn get_metadata_delta(
        &self,
        request: Request<csi::GetMetadataDeltaRequest>,
    ) -> Reply<Self::GetMetadataDeltaStream> {
        const CALL: &str = "GetMetadataDelta";
        let request = request.into_inner();
        let open_stream = async {
            let batch_length = ranges_per_message(request.max_results)?;
            let base_id = SnapshotRef::from_request(&request.base_snapshot_id)?;
            let target_id = SnapshotRef::from_request(&request.target_snapshot_id)?;
            if base_id.volume != target_id.volume {
                return Err(Error::Invalid(format!("{base_id} and {target_id} are not snapshots of one volume")));
            }

            let base = BlockSnapshot::open(&self.clusters, &base_id).await?;
            let target = BlockSnapshot::open(&self.clusters, &target_id).await?;
            let start = target.check_offset(request.starting_offset)?;
            let volume_capacity_bytes = to_csi_int(target.size);
            let changed = target.ranges_changed_since(base, start).await?;
            Ok(into_messages(CALL, changed, batch_length, move |block_metadata| csi::GetMetadataDeltaResponse {
                block_metadata_type: BlockMetadataType::VariableLength.into(),
                volume_capacity_bytes,
                block_metadata,
            }))
        };
        respond(CALL, open_stream.await)
    }
}

/// One snapshot of a block volume.
struct BlockSnapshot {
    /// `None` if the snapshot was taken before the volume was first attached.
    image: Option<Blob>,
    size: u64,
}

impl BlockSnapshot {
    async fn open(clusters: &Clusters, id: &SnapshotRef) -> Result<Self> {
        let volume = clusters.volume(&id.volume).await?;
        let view = volume.at(Revision::Tag(id.tag.clone())).await?;
        match VolumeContents::inspect(&view).await? {
            VolumeContents::BlockImage(image) => Ok(Self { size: image.size(), image: Some(*image) }),
            VolumeContents::Empty => {
                Ok(Self { size: volume.info().await?.size_bytes.unwrap_or_default(), image: None })
            }
            VolumeContents::Files => Err(Error::Invalid(format!(
                "{id} is a snapshot of a shared file system, which has no blocks: use `blobweave diff`"
            ))),
        }
    }

    fn check_offset(&self, offset: i64) -> Result<u64> {
        match u64::try_from(offset) {
            Ok(offset) if offset <= self.size => Ok(offset),
            _ => Err(Error::OutOfRange(format!("offset {offset} is outside the {} bytes", self.size))),
        }
    }

    /// The ranges from `start` on that hold data.
    fn allocated_ranges(self, start: u64) -> RangeStream {
        let Some(image) = self.image else { return stream::empty().boxed() };
        let next_range = |(image, position): (Blob, u64)| async move {
            let Some(start) = image.next_data(position).await? else { return Ok(None) };
            let end = image.next_hole(start).await?;
            Ok(Some((start..end, (image, end))))
        };
        stream::try_unfold((image, start), next_range).boxed()
    }

    /// The ranges from `start` on in which this snapshot differs from `base`.
    async fn ranges_changed_since(self, base: Self, start: u64) -> Result<RangeStream> {
        let size = self.size;
        let changed = match (&base.image, &self.image) {
            (Some(base_image), Some(image)) => {
                let base_size = base.size;
                let differing = stream::iter(base_image.diff(image).await?);
                let within_base = differing.map(move |range| Ok(range.start..range.end.min(base_size)));
                // In the part that the volume has grown by, only the ranges that hold data have changed.
                within_base.chain(self.allocated_ranges(start.max(base_size))).boxed()
            }
            (Some(_), None) => base.allocated_ranges(start),
            (None, _) => self.allocated_ranges(start),
        };
        let clamped = changed.map_ok(move |range| range.start.max(start)..range.end.min(size));
        Ok(clamped.try_filter(|range| std::future::ready(!range.is_empty())).boxed())
    }
}

fn ranges_per_message(max_results: i32) -> Result<usize> {
    match usize::try_from(max_results) {
        Ok(0) => Ok(MAX_RANGES_PER_MESSAGE),
        Ok(limit) => Ok(limit.min(MAX_RANGES_PER_MESSAGE)),
        Err(_) => Err(Error::Invalid(format!("max_results cannot be negative, as {max_results} is"))),
    }
}

/// Batches `ranges` into the messages of a reply. Even with no range there is one message, because a message also
/// carries the volume's size.
fn into_messages<M: Send + 'static>(
    call: &'static str,
    ranges: RangeStream,
    batch_length: usize,
    make_message: impl Fn(Vec<BlockMetadata>) -> M + Send + 'static,
) -> BoxStream<'static, Result<M, Status>> {
    let batches = ranges
        .map_ok(|range| BlockMetadata {
            byte_offset: to_csi_int(range.start),
            size_bytes: to_csi_int(range.end - range.start),
        })
        .try_chunks(batch_length)
        .map_err(move |TryChunksError(_, error)| log_as_status(call, &error))
        .boxed();
    let at_least_one = batches.into_future().map(|(first, rest)| match first {
        Some(first) => stream::iter([first]).chain(rest).boxed(),
        None => stream::iter([Ok(Vec::new())]).boxed(),
    });
    at_least_one.flatten_stream().map_ok(make_message).boxed()
}
