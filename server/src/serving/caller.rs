//! Authorization by role: the privilege that each gRPC method needs, and the privilege that a caller has.
//!
//! The [auth layer](super::auth_layer) makes this check for every call. Grants are checked later, by the services.

use std::net::SocketAddr;

use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::connections::{CallInProgress, Class, Slot};
use blobweave_rpc::tls::Role;
use tonic::Request;

/// Who is at the other end of a connection.
#[derive(Debug, Clone, Default)]
pub struct Caller {
    pub address: Option<SocketAddr>,
    /// The role from the TLS handshake, or `None` for a caller that is not authenticated.
    pub(super) role: Option<Role>,
    pub(super) slot: Option<Slot>,
}

/// Each privilege includes those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Privilege {
    Anyone,
    /// An application with a grant. The service must still check what the grant allows.
    Access,
    /// A client that no grant limits, such as a mount. It has an admin's credentials.
    Trusted,
    Admin,
    /// A server of the cluster.
    Member,
}

/// A method that is not listed here needs the highest privilege.
fn required_privilege(method: &str) -> Privilege {
    match method.rsplit_once('/').unwrap_or_default() {
        ("grpc.health.v1.Health", _) => Privilege::Anyone,
        ("grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection", _)
        | ("blobweave.v1.ValueStore", "Put" | "Touch" | "Get")
        | (
            "blobweave.v1.Manager",
            "Renew" | "Submit" | "GetVolume" | "ListVolumes" | "ListTags" | "Stat" | "List" | "GetXattrs" | "Log"
            | "Compare" | "Measure" | "KeepLease" | "Flush" | "TestLock" | "AwaitSafe",
        ) => Privilege::Access,
        ("blobweave.v1.Multiplexer", _) | ("blobweave.v1.Manager", "Carry" | "IssueTicket") => Privilege::Trusted,
        (
            "blobweave.v1.Manager",
            "Status" | "Collect" | "Drain" | "AcceptRollback" | "Check" | "ListGrants" | "FindTag" | "Archive",
        )
        | ("blobweave.v1.Membership", _) => Privilege::Admin,
        _ => Privilege::Member,
    }
}

pub fn denied(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Denied, message)
}

/// The refusal for a caller whose grant does not exist.
pub fn no_grant(name: &str) -> Error {
    denied(format!("grant {name} has been revoked, or was never made: ask for access"))
}

/// The refusal for a write under a read-only grant.
pub fn read_only(name: &str) -> Error {
    denied(format!("grant {name} is read-only: only read, mount with --read-only, or ask for more"))
}

impl Caller {
    /// The caller that sent `request`. A request that came over no connection counts as not authenticated.
    pub fn of<T>(request: &Request<T>) -> Self {
        request.extensions().get().cloned().unwrap_or_default()
    }

    /// Wraps `message` as a request from a member of the cluster.
    #[cfg(test)]
    pub fn member_request<T>(message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.extensions_mut().insert(Self { role: Some(Role::Member), ..Self::default() });
        request
    }

    /// The name of the grant that limits the caller, or `None` for an admin or a member, whom no grant limits.
    pub fn grant(self) -> Option<String> {
        match self.role {
            Some(Role::Member | Role::Admin) => None,
            Some(Role::Access(grant)) => Some(grant),
            // No grant has the empty name, so a caller that is not authenticated is allowed nothing.
            None => Some(String::new()),
        }
    }

    /// Counts an authorized call of `method` on the caller's connection, unless the server has no place for it.
    ///
    /// The class goes by the method and not by the role, because without TLS every caller has a member's role. A call
    /// that anyone may make earns no place.
    pub(super) fn begin_call(&self, method: &str) -> Result<Option<CallInProgress>> {
        let class = match required_privilege(method) {
            Privilege::Anyone => return Ok(None),
            Privilege::Access | Privilege::Trusted => Class::Client,
            Privilege::Admin | Privilege::Member => Class::Cluster,
        };
        let Some(slot) = &self.slot else { return Ok(None) };
        if let Some(Role::Access(grant)) = &self.role {
            slot.set_grant(grant);
        }
        slot.begin_call(class).map(Some)
    }

    /// Fails unless the caller may call `method`, which has the form `SERVICE/METHOD`.
    pub(super) fn authorize(&self, method: &str) -> Result<()> {
        let privilege = match self.role {
            None => Privilege::Anyone,
            Some(Role::Access(_)) => Privilege::Access,
            Some(Role::Admin) => Privilege::Admin,
            Some(Role::Member) => Privilege::Member,
        };
        match (privilege, required_privilege(method)) {
            (privilege, needed) if privilege >= needed => Ok(()),
            (Privilege::Anyone, _) => {
                Err(denied("this cluster takes only mutual TLS, in its own realm: pass --credentials, not --insecure"))
            }
            (_, Privilege::Trusted | Privilege::Admin) => Err(denied("this call needs an admin's credentials")),
            _ => Err(denied("this call needs the credentials of a member of the cluster")),
        }
    }
}
