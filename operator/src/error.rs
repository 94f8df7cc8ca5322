//! The errors that end a reconcile, and which of them a requeue can mend.

use kube::core::Status;
use kube::core::dynamic::ParseDynamicObjectError;

use crate::api::Kind;
use crate::conditions::Explanation;

const BAD_REQUEST: u16 = 400;
const FORBIDDEN: u16 = 403;
const NOT_FOUND: u16 = 404;
const UNPROCESSABLE: u16 = 422;
const TOO_MANY_REQUESTS: u16 = 429;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot {action}")]
    Kube {
        action: String,
        #[source]
        source: Box<kube::Error>,
    },
    #[error("cannot use the operator's Lease: check that the chart's roles are installed")]
    Lease(#[source] Box<kube_lease_manager::LeaseManagerError>),
    #[error(transparent)]
    Blobweave(#[from] blobweave_client::Error),
    /// The operator will not go on, or cannot, until a person acts.
    #[error("{message}")]
    Stalled { reason: &'static str, message: String },
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

pub(crate) enum Failure {
    /// Trying again will not help, so the `Stalled` condition tells a person.
    Permanent(Explanation),
    /// A later reconcile may succeed.
    Transient(Error),
}

impl Error {
    /// Wraps an error of kube's. `action` reads like "list claims".
    pub(crate) fn kube(action: impl Into<String>) -> impl FnOnce(kube::Error) -> Self {
        |source| Self::Kube { action: action.into(), source: Box::new(source) }
    }

    /// For a resource that the CRD accepted and the operator cannot parse, as when the two are of different versions.
    pub(crate) fn unparsable(error: ParseDynamicObjectError) -> Self {
        let cause = std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
        let message = format!("cannot read the resource (check that the CRDs are of the operator's version): {cause}");
        Self::Stalled { reason: "InvalidSpec", message }
    }

    /// For an object that someone else has created under a name that `owner` needs.
    pub(crate) fn name_taken(kind: Kind, name: &str, owner: Kind) -> Self {
        let kind = kind.name;
        let owner = owner.name;
        let message =
            format!("{kind} {name} exists and is not this {owner}'s: remove it, or give the {owner} another name");
        Self::Stalled { reason: "NameTaken", message }
    }

    /// Whether the API server answered that it has no such object or kind.
    pub(crate) fn is_not_found(&self) -> bool {
        self.api_status().is_some_and(|status| status.code == NOT_FOUND)
    }

    /// Whether the API server has turned the request away, as it does with an eviction that a budget forbids.
    pub(crate) fn is_too_many_requests(&self) -> bool {
        self.api_status().is_some_and(|status| status.code == TOO_MANY_REQUESTS)
    }

    /// The API server's answer, if that is what the error holds.
    fn api_status(&self) -> Option<&Status> {
        let Self::Kube { source, .. } = self else { return None };
        if let kube::Error::Api(status) = &**source { Some(status) } else { None }
    }

    pub(crate) fn classify(self) -> Failure {
        if self.api_status().is_some_and(is_permanent) {
            return Failure::Permanent(Explanation::new("Rejected", self.with_causes()));
        }
        match self {
            Self::Stalled { reason, message } => Failure::Permanent(Explanation::new(reason, message)),
            other => Failure::Transient(other),
        }
    }

    /// The message, followed by those of its causes.
    pub(crate) fn with_causes(&self) -> String {
        if let Some(status) = self.api_status() {
            return format!("{self}: {}", status.message);
        }
        let chain = std::iter::successors(Some(self as &dyn std::error::Error), |error| error.source());
        chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
    }
}

/// Whether the API server would reject the next reconcile's request in the same way.
fn is_permanent(status: &Status) -> bool {
    match status.code {
        BAD_REQUEST | FORBIDDEN => true,
        // An apply that names the uid of an object which has since been replaced is invalid, not a conflict.
        UNPROCESSABLE => !status.message.contains("metadata.uid"),
        // A field that the schema lacks comes back as an internal error.
        _ => status.message.contains("failed to create typed patch object"),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_pod_that_is_replaced_during_a_reconcile_is_a_transient_failure() {
        let stalls = |code: u16, message: &str| {
            let status = serde_json::from_value(json!({"status": "Failure", "code": code, "message": message}));
            matches!(Error::kube("apply")(kube::Error::Api(status.unwrap())).classify(), Failure::Permanent(_))
        };
        assert!(!stalls(422, r#"Pod "a-0" is invalid: metadata.uid: Invalid value: "1": field is immutable"#));
        assert!(!stalls(409, "uid mismatch"));
        assert!(stalls(422, "spec.selector: field is immutable"));
        assert!(stalls(500, "failed to create typed patch object"));
    }
}
