//! Copying back to the disk the values that must not stay cold.
//!
//! Those are all nodes, and the pages that a cluster without an archive of its own was restored from.

use blobweave_core::id::GroupId;
use blobweave_proto::{Error, ErrorKind, Result};

use super::contents::{PackedValue, download_pack};
use crate::Role;
use crate::store::Store;
use crate::store::engine::Engine;

/// A provider keeps one part in this many of what it stores free for new writes.
const HEADROOM_SHARE: u64 = 4;

pub async fn rehydrate(store: &Store, group: GroupId) -> Result<()> {
    let engine = &store.engine;
    if engine.evicts() {
        return Ok(());
    }
    let is_shard = store.cold.role == Role::MetadataShard;
    for (id, usage) in engine.blocking(move |engine| Ok(engine.pack_usage(group))).await? {
        let Some(pack) = engine.pack_tables().pack(group, id) else { continue };
        if usage.cold_bytes == 0 || pack.missing || !(pack.foreign || is_shard) {
            continue;
        }
        // New writes come first. What does not fit is still read from the archive.
        let space = engine.blocking(Engine::space_usage).await?;
        if !is_shard && space.unreserved_bytes() < space.stored_bytes / HEADROOM_SHARE + usage.cold_bytes {
            let message = "it has no room for all that is being restored: add providers, or an archive";
            return Err(Error::new(ErrorKind::NoSpace, message));
        }

        let _memory = store.cold.pack_memory.acquire().await;
        let values = download_pack(store, group, &pack).await?;
        engine.blocking(move |engine| put_cold_values(engine, values)).await?;
    }
    Ok(())
}

/// Writes those of a pack's values that are cold here. A damaged page stays cold.
fn put_cold_values(engine: &Engine, values: Vec<PackedValue>) -> Result<()> {
    let mut to_write = Vec::new();
    for value in values {
        if engine.entry(&value.key)?.is_some_and(|entry| entry.is_cold())
            && let Ok(verified) = value.into_unstamped().verify()
        {
            to_write.push(verified);
        }
    }
    engine.put_verified(to_write)
}
