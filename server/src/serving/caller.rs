//! Which roles may make which calls.

use std::net::SocketAddr;

use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::tls::Role;
use tonic::Request;

/// Who is at the other end of a connection.
#[derive(Debug, Clone, Default)]
pub struct Caller {
    pub address: Option<SocketAddr>,
    pub(super) role: Option<Role>,
}

/// The least role that may make a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Anyone,
    /// The service must then check the caller's grant.
    Access,
    Admin,
    Member,
}

/// A call that is not named here is for members.
fn rank_needed(method: &str) -> Rank {
    match method.rsplit_once('/').unwrap_or_default() {
        ("grpc.health.v1.Health", _) => Rank::Anyone,
        ("grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection", _)
        | ("blobweave.v1.ValueStore", "Put" | "Touch" | "Get")
        | (
            "blobweave.v1.Manager",
            "Renew" | "Submit" | "GetVolume" | "ListVolumes" | "ListTags" | "Stat" | "List" | "GetXattrs" | "Log"
            | "Compare" | "Measure" | "KeepLease" | "Flush" | "TestLock" | "AwaitSafe",
        ) => Rank::Access,
        ("blobweave.v1.Manager", "Status" | "Collect" | "Drain" | "Check" | "ListGrants" | "FindTag" | "Archive")
        | ("blobweave.v1.Membership", _) => Rank::Admin,
        _ => Rank::Member,
    }
}

pub fn denied(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Denied, message)
}

pub fn no_grant(name: &str) -> Error {
    denied(format!("grant {name} has been revoked, or was never made: ask for access"))
}

pub fn read_only(name: &str) -> Error {
    denied(format!("grant {name} is read-only: only read, mount with --read-only, or ask for more"))
}

impl Caller {
    pub fn of<T>(request: &Request<T>) -> Self {
        request.extensions().get().cloned().unwrap_or_default()
    }

    #[cfg(test)]
    pub fn member_asks<T>(message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.extensions_mut().insert(Self { address: None, role: Some(Role::Member) });
        request
    }

    /// The grant that limits the caller, or `None` for one whom nothing limits.
    pub fn grant(self) -> Option<String> {
        match self.role {
            Some(Role::Member | Role::Admin) => None,
            Some(Role::Access(grant)) => Some(grant),
            // No grant has this name.
            None => Some(String::new()),
        }
    }

    /// `method` reads `SERVICE/METHOD`.
    pub(super) fn check(&self, method: &str) -> Result<()> {
        let rank = match self.role {
            None => Rank::Anyone,
            Some(Role::Access(_)) => Rank::Access,
            Some(Role::Admin) => Rank::Admin,
            Some(Role::Member) => Rank::Member,
        };
        match (rank, rank_needed(method)) {
            (rank, needed) if rank >= needed => Ok(()),
            (Rank::Anyone, _) => {
                Err(denied("this cluster takes only mutual TLS, in its own realm: pass --credentials, not --insecure"))
            }
            (_, Rank::Admin) => Err(denied("this call needs an admin's credentials")),
            _ => Err(denied("this call needs the credentials of a member of the cluster")),
        }
    }
}
