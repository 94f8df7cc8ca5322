//! What keeps a pass from finishing.

use crate::conditions::Remark;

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
    Refused { reason: &'static str, message: String },
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// `action` reads like "list claims".
    pub(crate) fn kube(action: impl Into<String>) -> impl FnOnce(kube::Error) -> Self {
        |source| Self::Kube { action: action.into(), source: Box::new(source) }
    }

    /// For a resource that the CRD let through, as one of another version might.
    pub(crate) fn unreadable(error: kube::core::dynamic::ParseDynamicObjectError) -> Self {
        let cause = std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
        let message = format!("cannot read the resource (check that the CRDs are of the operator's version): {cause}");
        Self::Refused { reason: "InvalidSpec", message }
    }

    /// The HTTP status, if it is the API server's answer.
    pub(crate) fn code(&self) -> Option<u16> {
        self.answer().map(|status| status.code)
    }

    fn answer(&self) -> Option<&kube::core::Status> {
        let Self::Kube { source, .. } = self else { return None };
        if let kube::Error::Api(status) = &**source { Some(status) } else { None }
    }

    /// What to tell a person, if trying again will not mend it. Otherwise the error stays one.
    pub(crate) fn into_refusal(self) -> Result<Remark> {
        let is_final = |status: &&kube::core::Status| match status.code {
            400 | 403 => true,
            // An apply that names the uid of an object which has since been replaced is invalid, not a conflict.
            422 => !status.message.contains("metadata.uid"),
            // A field that the schema lacks comes back as an internal error.
            _ => status.message.contains("failed to create typed patch object"),
        };
        if let Some(status) = self.answer().filter(is_final) {
            return Ok(Remark::new("Rejected", format!("{self}: {}", status.message)));
        }
        match self {
            Self::Refused { reason, message } => Ok(Remark::new(reason, message)),
            other => Err(other),
        }
    }

    /// With its causes.
    pub(crate) fn in_full(&self) -> String {
        let causes = std::iter::successors(Some(self as &dyn std::error::Error), |error| error.source());
        match self.answer() {
            Some(status) => format!("{self}: {}", status.message),
            None => causes.map(ToString::to_string).collect::<Vec<_>>().join(": "),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_pod_that_was_replaced_in_mid_pass_stalls_nothing() {
        let is_refusal = |code: u16, message: &str| {
            let status = serde_json::from_value(json!({"status": "Failure", "code": code, "message": message}));
            Error::kube("apply")(kube::Error::Api(status.unwrap())).into_refusal().is_ok()
        };
        assert!(!is_refusal(422, r#"Pod "a-0" is invalid: metadata.uid: Invalid value: "1": field is immutable"#));
        assert!(!is_refusal(409, "uid mismatch"));
        assert!(is_refusal(422, "spec.selector: field is immutable"));
        assert!(is_refusal(500, "failed to create typed patch object"));
    }
}
