//! What a store reports of itself.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};

use opentelemetry::KeyValue;
use opentelemetry::metrics::{AsyncInstrument, Counter};

use super::Store;
use crate::Role;
use crate::serving::meter;

/// `call` is `put`, `get`, or `thaw` for what comes from the archive.
pub fn count_bytes(call: &'static str, bytes: usize) {
    static BYTES: LazyLock<Counter<u64>> = LazyLock::new(|| {
        let bytes = meter().u64_counter("blobweave_store_transferred_bytes");
        bytes.with_description("Encoded values that were put, got, and fetched from the archive").build()
    });
    BYTES.add(bytes as u64, &[KeyValue::new("call", call)]);
}

pub fn report(store: &Arc<Store>, role: Role) {
    let labels =
        [KeyValue::new("store", store.id.to_string()), KeyValue::new("role", role.to_string().replace(' ', "-"))];
    let observe = |figure: fn(&Store) -> Option<u64>| {
        let (store, labels) = (Arc::downgrade(store), labels.clone());
        move |out: &dyn AsyncInstrument<u64>| {
            store.upgrade().and_then(|store| figure(&store)).into_iter().for_each(|value| out.observe(value, &labels));
        }
    };
    (meter().u64_observable_gauge("blobweave_store_capacity_bytes").with_description("What the store can hold"))
        .with_callback(observe(|store| Some(store.space.room().ok()?.load().capacity_bytes)))
        .build();
    (meter().u64_observable_gauge("blobweave_store_stored_bytes").with_description("The size of its segments"))
        .with_callback(observe(|store| Some(store.space.room().ok()?.load().stored_bytes)))
        .build();
    (meter().u64_observable_gauge("blobweave_store_buffered_bytes").with_description("What is only in its RAM"))
        .with_callback(observe(|store| Some(store.buffer.bytes() as u64)))
        .build();
    (meter().u64_observable_counter("blobweave_store_damaged_values").with_description("Copies found damaged"))
        .with_callback(observe(|store| Some(store.scrubs.damaged.load(Relaxed))))
        .build();
}
