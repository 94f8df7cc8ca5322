//! The metrics that every server reports: the duration of calls, and failed handshakes.

use std::sync::LazyLock;
use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry::metrics::{Counter, Histogram, Meter};
use tonic::Code;

/// The label for calls that reached no method. Their paths could be anything, so they must not become labels.
pub(super) const NO_METHOD: &str = "none";
const BUCKET_SECONDS: [f64; 12] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0];

/// The OpenTelemetry meter for all of a server's metrics.
pub fn meter() -> &'static Meter {
    static METER: LazyLock<Meter> = LazyLock::new(|| opentelemetry::global::meter("blobweave"));
    &METER
}

pub(super) fn record_call(method: &str, code: Code, duration: Duration) {
    static CALLS: LazyLock<Histogram<f64>> = LazyLock::new(|| {
        let calls = meter().f64_histogram("blobweave_call_duration_seconds");
        calls.with_description("How long calls took to be answered").with_boundaries(BUCKET_SECONDS.into()).build()
    });
    let labels = [KeyValue::new("method", method.to_owned()), KeyValue::new("code", format!("{code:?}"))];
    CALLS.record(duration.as_secs_f64(), &labels);
}

pub(super) fn count_failed_handshake() {
    static FAILED: LazyLock<Counter<u64>> = LazyLock::new(|| {
        meter().u64_counter("blobweave_failed_handshakes").with_description("Connections that failed at TLS").build()
    });
    FAILED.add(1, &[]);
}
