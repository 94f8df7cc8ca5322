//! Propagating the trace context from a caller to a server, in the headers of a call.
//!
//! Spans are `tracing`'s, at the debug level, so they cost next to nothing unless something collects them.

use opentelemetry::global::get_text_map_propagator;
use opentelemetry::propagation::{Extractor, Injector};
use opentelemetry::trace::TraceContextExt;
use tonic::codegen::http::HeaderMap;
use tonic::metadata::{MetadataKey, MetadataMap};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

struct OutgoingHeaders<'a>(&'a mut MetadataMap);

impl Injector for OutgoingHeaders<'_> {
    fn set(&mut self, key: &str, value: String) {
        if let (Ok(key), Ok(value)) = (MetadataKey::from_bytes(key.as_bytes()), value.parse()) {
            self.0.insert(key, value);
        }
    }
}

struct IncomingHeaders<'a>(&'a HeaderMap);

impl Extractor for IncomingHeaders<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(AsRef::as_ref).collect()
    }
}

/// Adds the current span's context to the headers of an outgoing call.
pub(crate) fn inject(headers: &mut MetadataMap) {
    let span = Span::current();
    if !span.is_disabled() {
        get_text_map_propagator(|propagator| propagator.inject_context(&span.context(), &mut OutgoingHeaders(headers)));
    }
}

/// Whether the current span belongs to a trace that is being exported.
pub(crate) fn is_traced() -> bool {
    let span = Span::current();
    !span.is_disabled() && span.context().span().span_context().is_sampled()
}

/// The server's span for a call, if the caller traces it. Heartbeats and the like begin no traces of their own.
pub fn server_span(method: &str, headers: &HeaderMap) -> Span {
    if !headers.contains_key("traceparent") {
        return Span::none();
    }
    let span = tracing::debug_span!(
        parent: None,
        "call",
        otel.name = method,
        otel.kind = "server",
        otel.status_code = tracing::field::Empty,
    );
    // Setting the parent fails only when nothing collects spans.
    let _ = span.set_parent(get_text_map_propagator(|propagator| propagator.extract(&IncomingHeaders(headers))));
    span
}
