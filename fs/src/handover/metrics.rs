//! The metrics that a worker reports.

use std::sync::{Arc, LazyLock, Weak};

use opentelemetry::global::meter;
use opentelemetry::metrics::UpDownCounter;

use crate::base::{MemoryBudget, MemoryPool};

const METER: &str = "blobweave";

static MOUNTS: LazyLock<UpDownCounter<i64>> = LazyLock::new(|| {
    meter(METER).i64_up_down_counter("blobweave_mounts").with_description("Mounts and block volumes served").build()
});

/// Counts one mount, until it is dropped.
pub(super) struct CountedMount(());

pub(super) fn count_mount() -> CountedMount {
    MOUNTS.add(1, &[]);
    CountedMount(())
}

impl Drop for CountedMount {
    fn drop(&mut self) {
        MOUNTS.add(-1, &[]);
    }
}

/// Reports the pools of a budget, for as long as they exist.
pub(super) fn observe_budget(budget: &MemoryBudget) {
    let gauge = |name: &'static str, description: &'static str, bytes: fn(&MemoryPool) -> usize| {
        let parts = [&budget.writes, &budget.reads, &budget.inodes, &budget.answers].map(Arc::downgrade);
        let gauge = meter(METER);
        let gauge = gauge.u64_observable_gauge(name).with_description(description).with_callback(move |gauge| {
            let sum = parts.iter().map(|part| Weak::upgrade(part).map(|part| bytes(&part))).sum::<Option<usize>>();
            if let Some(sum) = sum {
                gauge.observe(sum as u64, &[]);
            }
        });
        gauge.build();
    };
    gauge("blobweave_mount_memory_used_bytes", "Writes, read-ahead, inodes and answers", MemoryPool::used_bytes);
    gauge("blobweave_mount_memory_budget_bytes", "The most that those may take", MemoryPool::limit_bytes);
}
