//! The sweep of garbage collection: removing a group's values that the leader did not mark.

use std::sync::Arc;

use blobweave_proto::Result;
use blobweave_proto::v1::{SweepPart, SweepReply};
use blobweave_rpc::runtime;
use futures::Stream;

use crate::store::Store;
use crate::store::engine::SweepStage;
use crate::store::marks::{self, ReceivedMarks};

pub async fn sweep(store: &Store, parts: impl Stream<Item = Result<SweepPart>>) -> Result<SweepReply> {
    let ReceivedMarks { mut sweep, memory: _memory } = marks::receive(store, parts).await?;
    let sweep = runtime::compute(move || {
        sweep.marks.sort_unstable();
        Ok(Arc::new(sweep))
    })
    .await?;

    let engine = &store.engine;
    let mut reply = SweepReply::default();
    let mut after = None;
    loop {
        // The note is renewed before each step, so that repair distrusts old stamps for as long as the sweep lasts.
        engine.note_sweep(&sweep, SweepStage::Running);
        let sweep = sweep.clone();
        let progress = engine.blocking(move |engine| engine.sweep_step(&sweep, after)).await?;
        reply.removed_values += progress.removed_values;
        reply.removed_bytes += progress.removed_bytes;
        after = progress.resume_after;
        if after.is_none() {
            break;
        }
    }
    engine.note_sweep(&sweep, SweepStage::Finished);

    if reply.removed_values > 0 {
        engine.request_compaction();
    }
    Ok(reply)
}
