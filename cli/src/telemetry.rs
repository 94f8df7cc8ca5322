//! The log, traces and metrics.

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use blobweave_client::Credentials;
use clap::{Args, ValueEnum};
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracerProvider;
use prometheus::{Registry, TEXT_FORMAT, TextEncoder};
use tokio::net::TcpListener;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer};

/// For how long the last spans may hold up the end of the process.
const LAST_SPANS: Duration = Duration::from_secs(2);
const BIND_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Debug, Args)]
pub struct TelemetryArgs {
    /// How the log is written to stderr
    #[arg(long, global = true, env = "BLOBWEAVE_LOG_FORMAT", default_value = "text", ignore_case = true)]
    log_format: LogFormat,
}

pub struct Telemetry {
    traces: Option<SdkTracerProvider>,
}

fn variable(names: &[&str]) -> Option<String> {
    names.iter().find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))
}

impl TelemetryArgs {
    /// Starts the log, and traces if a collector is named. It needs a runtime.
    pub fn start(&self, service: &str, daemon: bool) -> Result<Telemetry> {
        // openraft warns of what is routine: a peer that is away.
        let usual = format!("warn,openraft=off{}", if daemon { ",blobweave=info" } else { "" });
        let filter = EnvFilter::new(variable(&["BLOBWEAVE_LOG", "RUST_LOG"]).unwrap_or(usual));
        // It would report a closed stderr there, with a panic.
        let log = tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
        let log = match self.log_format {
            LogFormat::Text => log.with_ansi(io::stderr().is_terminal()).boxed(),
            LogFormat::Json => log.json().flatten_event(true).boxed(),
        };
        let collector = variable(&["OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "OTEL_EXPORTER_OTLP_ENDPOINT"]);
        let traces = collector.map(|collector| export_traces(&collector, service)).transpose()?;
        let spans = traces.as_ref().map(|traces| {
            let ours = filter_fn(|span| span.is_span() && span.target().starts_with("blobweave"));
            let layer = tracing_opentelemetry::layer().with_tracer(traces.tracer("blobweave"));
            layer.with_location(false).with_threads(false).with_filter(ours.with_max_level_hint(tracing::Level::DEBUG))
        });
        tracing_subscriber::registry().with(log.with_filter(filter)).with(spans).try_init()?;
        Ok(Telemetry { traces })
    }
}

fn export_traces(collector: &str, service: &str) -> Result<SdkTracerProvider> {
    let exporter = opentelemetry_otlp::SpanExporter::builder().with_tonic().build().with_context(|| {
        format!("cannot send traces to {collector:?}: name an OTLP/gRPC collector, like http://collector:4317")
    })?;
    let service = variable(&["OTEL_SERVICE_NAME"]).unwrap_or_else(|| format!("blobweave-{service}"));
    opentelemetry::global::set_text_map_propagator(TraceContextPropagator::new());
    let resource = Resource::builder().with_service_name(service).build();
    Ok(SdkTracerProvider::builder().with_resource(resource).with_batch_exporter(exporter).build())
}

impl Telemetry {
    /// Sends the spans that are left. It blocks, and needs the runtime to be running.
    pub fn finish(self) {
        if let Some(Err(error)) = self.traces.map(|traces| traces.shutdown_with_timeout(LAST_SPANS)) {
            tracing::debug!("the last spans were not sent: {error}");
        }
    }
}

async fn bind(address: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot serve metrics on {address} (name another address with --metrics-listen)"))?;
    tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
    Ok(listener)
}

/// Instruments that were made before this call report nothing. A `worker` of mounts does not wait for the port: the
/// one that it replaces may still hold it.
pub async fn serve_metrics(address: &str, credentials: Option<Credentials>, worker: bool) -> Result<()> {
    let mut listener = match bind(address).await {
        Err(error) if !worker => return Err(error),
        bound => bound.inspect_err(|error| tracing::warn!("{error:#}")),
    };
    let registry = Registry::new();
    let exporter = opentelemetry_prometheus::exporter().with_registry(registry.clone());
    let exporter = exporter.without_target_info().scope_info_enabled(false).build()?;
    opentelemetry::global::set_meter_provider(SdkMeterProvider::builder().with_reader(exporter).build());
    let meter = opentelemetry::global::meter("blobweave");
    if let Some(credentials) = credentials {
        (meter.i64_observable_gauge("blobweave_credentials_expiry_timestamp_seconds"))
            .with_description("When the certificate that this process presents expires")
            .with_callback(move |out| out.observe(credentials.expires().as_second(), &[]))
            .build();
    }
    let metrics = move || async move {
        // Some gauges ask the disk.
        match tokio::task::spawn_blocking(move || TextEncoder::new().encode_to_string(&registry.gather())).await {
            Ok(Ok(text)) => Ok(([(CONTENT_TYPE, TEXT_FORMAT)], text)),
            _ => Err(StatusCode::INTERNAL_SERVER_ERROR),
        }
    };
    let routes = Router::new().route("/metrics", get(metrics)).route("/healthz", get(async || "ok\n"));
    let address = address.to_owned();
    tokio::spawn(async move {
        loop {
            if let Ok(listener) = listener {
                return axum::serve(listener, routes).await;
            }
            tokio::time::sleep(BIND_PAUSE).await;
            listener = bind(&address).await;
        }
    });
    Ok(())
}
