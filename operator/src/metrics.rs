//! The operator's metrics: its reconciles, its leadership, and each cluster's conditions and certificates.

use blobweave_crds::ConditionType::{Archiving, Healthy, Ready, Reconciling, Stalled};
use opentelemetry::metrics::{Counter, Gauge, Meter};
use opentelemetry::{KeyValue, global};

use crate::api::Kind;
use crate::context::ClusterCache;

#[derive(Clone)]
pub(crate) struct Metrics {
    reconciles: Counter<u64>,
    failures: Counter<u64>,
    leader: Gauge<u64>,
    /// The gauges of clusters are read from this cache, so a cluster's series end when it is deleted.
    pub clusters: ClusterCache,
}

impl Metrics {
    pub fn new() -> Self {
        let meter = global::meter("blobweave-operator");
        let clusters = ClusterCache::default();
        register_expiry_gauge(&meter, clusters.clone());
        register_condition_gauge(&meter, clusters.clone());

        let counter = |name: &'static str, help: &'static str| meter.u64_counter(name).with_description(help).build();
        let leader =
            meter.u64_gauge("blobweave_operator_leader").with_description("Whether this operator holds the Lease");
        let metrics = Self {
            reconciles: counter("blobweave_operator_reconciles", "Reconciles of a resource"),
            failures: counter("blobweave_operator_reconcile_failures", "Reconciles that ended in an error"),
            leader: leader.build(),
            clusters,
        };
        metrics.set_leader(false);
        metrics
    }

    pub fn count_reconcile(&self, kind: Kind, failed: bool) {
        let labels = [KeyValue::new("kind", kind.name)];
        self.reconciles.add(1, &labels);
        self.failures.add(failed.into(), &labels);
    }

    /// Also empties the cache of clusters, because only the leader reports on them.
    pub fn set_leader(&self, is_leader: bool) {
        self.leader.record(is_leader.into(), &[]);
        self.clusters.lock().clear();
    }
}

fn cluster_labels(cluster: &str, key: &'static str, value: &'static str) -> [KeyValue; 2] {
    [KeyValue::new("blobcluster", cluster.to_owned()), KeyValue::new(key, value)]
}

fn register_expiry_gauge(meter: &Meter, clusters: ClusterCache) {
    meter
        .i64_observable_gauge("blobweave_certificate_expiry_timestamp_seconds")
        .with_description("When a cluster's CA, or its member or admin certificate, expires")
        .with_callback(move |gauge| {
            for (name, cluster) in clusters.lock().iter() {
                for expiry in &cluster.expiries {
                    gauge.observe(expiry.time.as_second(), &cluster_labels(name, "certificate", expiry.certificate));
                }
            }
        })
        .build();
}

fn register_condition_gauge(meter: &Meter, clusters: ClusterCache) {
    meter
        .u64_observable_gauge("blobweave_cluster_condition")
        .with_description("Whether a condition of a BlobCluster is true")
        .with_callback(move |gauge| {
            for (name, cluster) in clusters.lock().iter().filter(|(_, cluster)| !cluster.conditions.is_empty()) {
                for type_ in [Ready, Healthy, Reconciling, Stalled, Archiving] {
                    let condition = type_.find_in(&cluster.conditions);
                    // A cluster without an archive has no such series, since 0 would mean that archiving fails.
                    if type_ == Archiving && condition.is_none() {
                        continue;
                    }
                    let is_true = condition.is_some_and(|condition| condition.status == "True");
                    gauge.observe(is_true.into(), &cluster_labels(name, "condition", type_.as_str()));
                }
            }
        })
        .build();
}
