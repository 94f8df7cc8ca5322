//! Leaving a group: dropping its values once it has moved to other stores, and freeing their space.

use std::sync::Arc;
use std::time::Duration;

use blobweave_proto::Result;

use super::compact::{self, Effort};
use crate::store::Store;

/// The task also runs while the map stays the same, since a put that was fenced off or a late repair can leave values.
const INTERVAL: Duration = Duration::from_secs(2);

pub async fn run(store: Arc<Store>) -> Result<()> {
    let mut maps = store.engine.known_map().watch();
    let mut needs_compaction = false;
    loop {
        // A timeout is no failure: it is just time to check again.
        let _ = tokio::time::timeout(INTERVAL, maps.changed()).await;
        if let Err(error) = drop_former_groups(&store, &mut needs_compaction).await {
            store.engine.check_running()?;
            tracing::debug!("the space of groups that have moved away is not free yet: {error:#}");
        }
    }
}

/// `needs_compaction` stays set from the first dropped value until a compaction has succeeded, across failures.
async fn drop_former_groups(store: &Store, needs_compaction: &mut bool) -> Result<()> {
    let engine = &store.engine;
    let groups = engine.blocking(|engine| Ok(engine.group_totals())).await?;
    for group in groups.into_keys() {
        if !engine.has_left(group) {
            continue;
        }
        let mut after = None;
        while let Some(last) = engine.blocking(move |engine| engine.drop_group_step(group, after)).await? {
            after = Some(last);
            *needs_compaction = true;
        }
        engine.request_compaction();
    }

    // Groups share segments, so it pays to rewrite the segments only after the last group that is to go.
    let map = store.membership.map();
    let is_leaving_more = map.groups.values().any(|group| group.r#move.is_some_and(|it| it.leaving == store.id.0));
    if *needs_compaction && !is_leaving_more {
        compact::compact(store, Effort::Thorough).await?;
        *needs_compaction = false;
    }
    Ok(())
}
