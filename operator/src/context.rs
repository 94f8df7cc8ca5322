//! The state that all reconciles share while this operator leads. None of it is needed to resume interrupted work.

use std::collections::BTreeMap;
use std::sync::Arc;

use blobweave_client::Config;
use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::api::DynamicObject;
use kube::runtime::reflector::Store;
use parking_lot::Mutex;

use crate::Settings;
use crate::api::Scope;
use crate::metrics::Metrics;
use crate::owner::ApplyCache;
use crate::tls::{Expiry, Issuer};

pub(crate) struct Context {
    pub client: kube::Client,
    pub settings: Settings,
    pub metrics: Metrics,
    pub apply_cache: ApplyCache,
    pub clusters: ClusterCache,
    /// The watch's cache of every `BlobAccess`. It may lag, so it is only a hint.
    pub accesses: Store<DynamicObject>,
    /// When this operator last became the leader.
    pub leader_since: Timestamp,
}

impl Context {
    pub fn scope(&self, namespace: &str) -> Scope {
        Scope { client: self.client.clone(), namespace: namespace.into() }
    }
}

/// Every reconciled `BlobCluster`, by its [`cluster_key`].
pub(crate) type ClusterCache = Arc<Mutex<BTreeMap<String, CachedCluster>>>;

/// `NAMESPACE/NAME`, which is also how the status of a `BlobAccess` and the metrics name a cluster.
pub(crate) fn cluster_key(namespace: &str, name: &str) -> String {
    format!("{namespace}/{name}")
}

/// What the last reconcile of a cluster left for the `BlobAccess` reconciler and for the metrics.
#[derive(Clone, Default)]
pub(crate) struct CachedCluster {
    pub uid: String,
    /// How to connect as an administrator. `None` while there are no credentials.
    pub config: Option<Config>,
    /// `None` if the last renewal of certificates failed.
    pub issuer: Option<Issuer>,
    pub expiries: Vec<Expiry>,
    pub conditions: Vec<Condition>,
}
