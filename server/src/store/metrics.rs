//! The store's metrics.

use std::sync::{Arc, LazyLock};

use opentelemetry::KeyValue;
use opentelemetry::metrics::{AsyncInstrument, Counter};

use super::engine::Engine;
use crate::Role;
use crate::serving::meter;

/// Counts transferred bytes. `call` is `put`, `get`, or `thaw` for what is read from the archive.
pub fn count_bytes(call: &'static str, bytes: usize) {
    static BYTES: LazyLock<Counter<u64>> = LazyLock::new(|| {
        let bytes = meter().u64_counter("blobweave_store_transferred_bytes");
        bytes.with_description("Encoded values that were put, got, and fetched from the archive").build()
    });
    BYTES.add(bytes as u64, &[KeyValue::new("call", call)]);
}

/// Registers the metrics that are read from the engine at each scrape.
pub fn register(engine: &Arc<Engine>, role: Role) {
    let labels =
        [KeyValue::new("store", engine.id().to_string()), KeyValue::new("role", role.to_string().replace(' ', "-"))];
    let observe = |measure: fn(&Engine) -> Option<u64>| {
        // Callbacks are never unregistered, so they must not keep the engine open.
        let engine = Arc::downgrade(engine);
        let labels = labels.clone();
        move |instrument: &dyn AsyncInstrument<u64>| {
            if let Some(value) = engine.upgrade().and_then(|engine| measure(&engine)) {
                instrument.observe(value, &labels);
            }
        }
    };
    meter()
        .u64_observable_gauge("blobweave_store_capacity_bytes")
        .with_description("What the store can hold")
        .with_callback(observe(|engine| Some(engine.space_usage().ok()?.capacity_bytes())))
        .build();
    meter()
        .u64_observable_gauge("blobweave_store_stored_bytes")
        .with_description("The size of its segments")
        .with_callback(observe(|engine| Some(engine.space_usage().ok()?.stored_bytes)))
        .build();
    meter()
        .u64_observable_gauge("blobweave_store_buffered_bytes")
        .with_description("What is only in its RAM")
        .with_callback(observe(|engine| Some(engine.buffered_bytes() as u64)))
        .build();
    meter()
        .u64_observable_counter("blobweave_store_damaged_values")
        .with_description("Copies found damaged")
        .with_callback(observe(|engine| Some(engine.damaged_values())))
        .build();
}
