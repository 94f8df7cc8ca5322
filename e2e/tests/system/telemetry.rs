//! Traces, the JSON log, gRPC health and reflection.

use std::collections::BTreeSet;
use std::fs::File;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use blobweave_rpc as rpc;
use futures::FutureExt;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{TraceService, TraceServiceServer};
use opentelemetry_proto::tonic::collector::trace::v1::{ExportTraceServiceRequest, ExportTraceServiceResponse};
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::Span;
use parking_lot::Mutex;
use rustix::process::Signal;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use crate::cli::program::{Process, Shell};
use crate::harness::{Cluster, ClusterSpec, eventually, random_bytes, random_loopback_host};

struct ReceivedSpan {
    /// The `service.name` of the process that sent the span.
    service: String,
    span: Span,
}

/// An OTLP collector that keeps every span in memory.
#[derive(Clone, Default)]
struct Collector {
    spans: Arc<Mutex<Vec<ReceivedSpan>>>,
}

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<ExportTraceServiceRequest>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        for sent in request.into_inner().resource_spans {
            let name = sent
                .resource
                .unwrap()
                .attributes
                .into_iter()
                .find(|attribute| attribute.key == "service.name")
                .unwrap();
            let Some(Value::StringValue(service)) = name.value.unwrap().value else { panic!("the name is no text") };
            let spans = sent.scope_spans.into_iter().flat_map(|scope| scope.spans);
            self.spans.lock().extend(spans.map(|span| ReceivedSpan { service: service.clone(), span }));
        }
        Ok(Response::new(ExportTraceServiceResponse::default()))
    }
}

impl Collector {
    /// Whether one write-back span of a mount has all of `wanted` among its descendants, each as a service and a name.
    fn has_write(&self, wanted: &[(&str, &str)]) -> bool {
        let spans = self.spans.lock();
        let is_write_back = |root: &&ReceivedSpan| root.service == "blobweave-mount" && root.span.name == "write back";
        spans.iter().filter(is_write_back).any(|root| {
            let mut pending = vec![root];
            let mut found = BTreeSet::new();
            while let Some(ReceivedSpan { service, span }) = pending.pop() {
                found.insert((service.as_str(), span.name.as_str()));
                pending.extend(spans.iter().filter(|child| child.span.parent_span_id == span.span_id));
            }
            wanted.iter().all(|span| found.contains(span))
        })
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn through_a_mount_one_trace_follows_a_write_to_the_manager_and_the_provider() {
    let collector = Collector::default();
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let collector_url = format!("http://{}", incoming.local_addr().unwrap());
    let service = TraceServiceServer::new(collector.clone());
    tokio::spawn(tonic::transport::Server::builder().serve_with_incoming(service, incoming));

    let shell = Shell::at(&format!("{}:7400", random_loopback_host(3)));
    let start = |name: &str, line: &str| {
        let mut command = shell.command(&format!("{line} --json --log-format json"));
        command.env("OTEL_EXPORTER_OTLP_ENDPOINT", &collector_url).env("OTEL_BSP_SCHEDULE_DELAY", "100");
        let mut process = Process::start(command.stderr(File::create(shell.path(format!("{name}.log"))).unwrap()));
        process.line();
        process
    };
    let _servers = ["version-manager", "provider", "metadata-shard"].map(|role| {
        let listen = if role == "version-manager" { &shell.endpoint } else { "127.0.0.1:0" };
        start(role, &format!("serve {role} --data-dir {role} --listen {listen} --managers {}", shell.endpoint))
    });
    shell.ok("init");
    shell.ok("status --wait-healthy 2m");
    shell.ok("volume create data -o replicas=1");
    std::fs::create_dir(shell.path("mounted")).unwrap();
    let mount = start("mount", "mount data mounted");
    shell.write("mounted/file", random_bytes(0, 3 << 20));
    let wanted = [
        ("blobweave-provider", "blobweave.v1.ValueStore/Put"),
        ("blobweave-version-manager", "blobweave.v1.Manager/Submit"),
    ];
    // The volume is unmounted also when the wait fails.
    let traced = AssertUnwindSafe(eventually("the trace is whole", async || collector.has_write(&wanted)));
    let traced = traced.catch_unwind().await;
    assert!(mount.stop(Signal::TERM).success());
    traced.unwrap();

    let log = String::from_utf8(shell.read("version-manager.log")).unwrap();
    let lines: Vec<serde_json::Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["level"] == "INFO" && line["message"].as_str().unwrap().contains("leading")));
}

#[tokio::test(flavor = "multi_thread")]
async fn every_server_answers_health_and_reflection() {
    let cluster = Cluster::start_with(ClusterSpec::minimal()).await;
    for (server, service) in cluster.servers.iter().zip(["Manager", "ValueStore", "ValueStore"]) {
        let channel = rpc::channel(&server.address, &Default::default(), Default::default()).unwrap();
        let service = format!("blobweave.v1.{service}");
        let health = HealthClient::new(channel.clone()).check(tonic_health::pb::HealthCheckRequest::default()).await;
        assert_eq!(health.unwrap().into_inner().status(), ServingStatus::Serving);

        let requests =
            [MessageRequest::ListServices(String::new()), MessageRequest::FileContainingSymbol(service.clone())];
        let requests =
            requests.map(|request| ServerReflectionRequest { host: String::new(), message_request: Some(request) });
        let responses =
            ServerReflectionClient::new(channel).server_reflection_info(futures::stream::iter(requests)).await;
        let mut responses = responses.unwrap().into_inner();
        let mut next = async || responses.message().await.unwrap().unwrap().message_response.unwrap();
        let MessageResponse::ListServicesResponse(listed) = next().await else { panic!("no list") };
        assert!(listed.service.iter().any(|listed| listed.name == service), "{listed:?}");
        assert!(matches!(next().await, MessageResponse::FileDescriptorResponse(_)));
    }
}
