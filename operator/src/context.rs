//! What the passes of one term share. None of it is needed to take up work that was cut short.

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
use crate::apply::Applied;
use crate::metrics::Metrics;
use crate::tls::Issuer;

pub(crate) struct Context {
    pub client: kube::Client,
    pub settings: Settings,
    pub metrics: Metrics,
    pub applied: Applied,
    pub clusters: Clusters,
    /// As last heard from the watch, so only a hint.
    pub accesses: Store<DynamicObject>,
    /// When this term began.
    pub started: Timestamp,
}

/// By `NAMESPACE/NAME`.
pub(crate) type Clusters = Arc<Mutex<BTreeMap<String, Known>>>;

/// What the last pass over a cluster left for its `BlobAccess`es, and for the metrics.
#[derive(Clone, Default)]
pub(crate) struct Known {
    pub uid: String,
    pub config: Option<Config>,
    pub issuer: Option<Issuer>,
    /// By what the certificate is for.
    pub expiries: Vec<(&'static str, Timestamp)>,
    pub conditions: Vec<Condition>,
}

impl Context {
    pub fn within(&self, namespace: &str) -> Scope {
        Scope { client: self.client.clone(), namespace: namespace.into() }
    }
}
