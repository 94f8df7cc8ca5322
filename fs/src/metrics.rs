//! What a worker reports.

use std::sync::{Arc, LazyLock, Weak};

use opentelemetry::global::meter;
use opentelemetry::metrics::UpDownCounter;

use crate::budget::{Allowance, Budget};

const METER: &str = "blobweave";

static MOUNTS: LazyLock<UpDownCounter<i64>> = LazyLock::new(|| {
    meter(METER).i64_up_down_counter("blobweave_mounts").with_description("Mounts and block volumes served").build()
});

/// One mount, until it is dropped.
pub(crate) struct Counted(());

pub(crate) fn count_mount() -> Counted {
    MOUNTS.add(1, &[]);
    Counted(())
}

impl Drop for Counted {
    fn drop(&mut self) {
        MOUNTS.add(-1, &[]);
    }
}

/// Reports the parts of a budget that are counted, for as long as it exists.
pub(crate) fn watch(budget: &Budget) {
    let gauge = |name: &'static str, description: &'static str, bytes: fn(&Allowance) -> usize| {
        let parts = [&budget.writes, &budget.reads, &budget.inodes].map(Arc::downgrade);
        let gauge = meter(METER);
        let gauge = gauge.u64_observable_gauge(name).with_description(description).with_callback(move |gauge| {
            let sum = parts.iter().map(|part| Weak::upgrade(part).map(|part| bytes(&part))).sum::<Option<usize>>();
            sum.into_iter().for_each(|sum| gauge.observe(sum as u64, &[]));
        });
        gauge.build();
    };
    gauge("blobweave_mount_memory_used_bytes", "Gathered writes, read-ahead and inodes", Allowance::used_bytes);
    gauge("blobweave_mount_memory_budget_bytes", "The most that those may take", Allowance::limit_bytes);
}
