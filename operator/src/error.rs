//! What keeps a reconciliation from finishing.

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot {action}")]
    Kube {
        action: String,
        #[source]
        source: Box<kube::Error>,
    },
}

impl Error {
    /// `action` reads like "list claims".
    pub(crate) fn kube(action: impl Into<String>) -> impl FnOnce(kube::Error) -> Self {
        |source| Self::Kube { action: action.into(), source: Box::new(source) }
    }

    /// What the API server said, if it refused the request in a way that trying again will not mend.
    pub(crate) fn rejection(&self) -> Option<String> {
        let Self::Kube { source, .. } = self;
        match &**source {
            kube::Error::Api(status) if status.is_invalid() || status.is_forbidden() => {
                Some(format!("{self}: {}", status.message))
            }
            _ => None,
        }
    }
}

/// Something that the operator will not do, or cannot mend, until a person acts.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Refusal {
    /// The condition's reason.
    pub reason: &'static str,
    /// The cause and the remedy.
    pub message: String,
}
