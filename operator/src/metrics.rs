//! The operator's own metrics.

use blobweave_crds::ConditionType::{Archiving, Healthy, Ready, Reconciling, Stalled};
use opentelemetry::metrics::{Counter, Gauge};
use opentelemetry::{KeyValue, global};

use crate::api::Kind;
use crate::context::Clusters;

#[derive(Clone)]
pub(crate) struct Metrics {
    passes: Counter<u64>,
    failures: Counter<u64>,
    leader: Gauge<u64>,
    /// The gauges are read from here, so that those of a cluster end with it.
    pub clusters: Clusters,
}

impl Metrics {
    pub fn new() -> Self {
        let (meter, clusters) = (global::meter("blobweave-operator"), Clusters::default());
        let labels = |cluster: &String, key: &'static str, value: &'static str| {
            [KeyValue::new("blobcluster", cluster.clone()), KeyValue::new(key, value)]
        };

        let known = clusters.clone();
        meter
            .i64_observable_gauge("blobweave_certificate_expiry_timestamp_seconds")
            .with_description("When a cluster's CA, or its member or admin certificate, expires")
            .with_callback(move |gauge| {
                for (name, cluster) in known.lock().iter() {
                    for (certificate, expires) in &cluster.expiries {
                        gauge.observe(expires.as_second(), &labels(name, "certificate", certificate));
                    }
                }
            })
            .build();

        let known = clusters.clone();
        meter
            .u64_observable_gauge("blobweave_cluster_condition")
            .with_description("Whether a condition of a BlobCluster is true")
            .with_callback(move |gauge| {
                for (name, cluster) in known.lock().iter().filter(|(_, cluster)| !cluster.conditions.is_empty()) {
                    let archiving = Archiving.among(&cluster.conditions).map(|_| Archiving);
                    for kind in [Ready, Healthy, Reconciling, Stalled].into_iter().chain(archiving) {
                        let holds = kind.among(&cluster.conditions).is_some_and(|found| found.status == "True");
                        gauge.observe(holds.into(), &labels(name, "condition", kind.as_str()));
                    }
                }
            })
            .build();

        let counter = |name: &'static str, help: &'static str| meter.u64_counter(name).with_description(help).build();
        let leader =
            meter.u64_gauge("blobweave_operator_leader").with_description("Whether this operator holds the Lease");
        let metrics = Self {
            passes: counter("blobweave_operator_reconciles", "Passes over a resource"),
            failures: counter("blobweave_operator_reconcile_failures", "Passes that an error cut short"),
            leader: leader.build(),
            clusters,
        };
        metrics.set_leader(false);
        metrics
    }

    pub fn count_pass(&self, kind: Kind, failed: bool) {
        let labels = [KeyValue::new("kind", kind.name)];
        self.passes.add(1, &labels);
        self.failures.add(failed.into(), &labels);
    }

    /// Only the leader speaks of clusters.
    pub fn set_leader(&self, leads: bool) {
        self.leader.record(leads.into(), &[]);
        self.clusters.lock().clear();
    }
}
