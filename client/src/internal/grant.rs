//! Grants, which give an application access to some volumes and no others.

use blobweave_proto::v1 as proto;
use blobweave_proto::v1::submit_request::Action;
use serde::Serialize;

use crate::request::call_leader;
use crate::{Client, Result};

/// What the holders of a certificate for [`Role::Access`](blobweave_rpc::tls::Role::Access) with this name may do.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Grant {
    pub name: String,
    pub tenant: String,
    /// The names of the volumes. A volume of another tenant stays closed even if it is listed.
    pub volumes: Vec<String>,
    pub read_only: bool,
}

pub trait GrantsExt {
    /// Makes the grant, or changes the one of that name.
    async fn grant(&self, grant: &Grant) -> Result<()>;

    /// Ends the grant, if there is one. The version managers refuse its holders at once, and the stores after their
    /// next heartbeat, within about a second.
    async fn revoke(&self, name: &str) -> Result<()>;

    /// All grants, sorted by name.
    async fn grants(&self) -> Result<Vec<Grant>>;
}

impl GrantsExt for Client {
    async fn grant(&self, grant: &Grant) -> Result<()> {
        let Grant { name, tenant, volumes, read_only } = grant.clone();
        self.submit(Action::Grant(proto::Grant { name, tenant, volumes, read_only })).await.map(drop)
    }

    async fn revoke(&self, name: &str) -> Result<()> {
        self.submit(Action::Revoke(name.to_owned())).await.map(drop)
    }

    async fn grants(&self) -> Result<Vec<Grant>> {
        let grant = |proto::Grant { name, tenant, volumes, read_only }| Grant { name, tenant, volumes, read_only };
        let mut grants: Vec<Grant> = Vec::new();
        loop {
            let after = grants.last().map(|last| last.name.clone()).unwrap_or_default();
            let page = call_leader!(self, list_grants, proto::ListGrantsRequest { after }).await?.grants;
            if page.is_empty() {
                return Ok(grants);
            }
            grants.extend(page.into_iter().map(grant));
        }
    }
}
