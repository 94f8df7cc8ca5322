//! Mutual TLS, and what each role and grant is refused.

mod collection;
mod full_stores;
mod grants;
mod kinds;
mod mount;
mod multiplexer;
mod tls;

use std::time::Duration;

use blobweave_client::{Client, Config, Credentials, Error, ErrorKind, Pem};
use blobweave_rpc::tls::{Authority, Identity, Role};
use blobweave_rpc::{self as rpc, Channel, Transport};

use crate::harness::{Cluster, ClusterSpec};

const REALM: &str = "main.test";
const DAY: Duration = Duration::from_secs(86_400);

fn issue(authority: &Authority, role: Role, lifetime: Duration) -> Pem {
    let (cert, key) = authority.issue(&Identity { realm: REALM.into(), role }, lifetime).unwrap();
    Pem { ca: authority.cert_pem().into(), cert, key }
}

/// A cluster that requires mutual TLS, and the authority that it trusts.
struct TlsCluster {
    cluster: Cluster,
    authority: Authority,
    /// The credentials that all servers share. Replacing them takes effect on every server.
    members: Credentials,
}

impl TlsCluster {
    async fn start(spec: ClusterSpec) -> Self {
        let authority = Authority::generate(REALM, DAY).unwrap();
        let members = Credentials::from_pem(&issue(&authority, Role::Member, DAY)).unwrap();
        let cluster = Cluster::start_with(ClusterSpec { transport: Transport::tls(members.clone()), ..spec }).await;
        Self { cluster, authority, members }
    }

    fn credentials(&self, role: Role) -> Credentials {
        Credentials::from_pem(&issue(&self.authority, role, DAY)).unwrap()
    }

    fn config(&self, role: Role) -> Config {
        self.cluster.config().credentials(self.credentials(role))
    }

    async fn client(&self, role: Role) -> Client {
        Client::connect(self.config(role)).await.unwrap()
    }

    /// A raw channel, for calls that the SDK would not make.
    fn channel(&self, role: Role, address: &str) -> Channel {
        rpc::channel(address, &Transport::tls(self.credentials(role)), Default::default()).unwrap()
    }
}

/// Asserts that a call was denied, with a message that contains `cause`.
#[track_caller]
fn assert_denied<T: std::fmt::Debug>(outcome: Result<T, impl Into<Error>>, cause: &str) {
    let error = outcome.map_err(Into::into).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Denied, "{error:#}");
    assert!(format!("{error:#}").contains(cause), "{error:#}");
}
