//! Blobweave's Kubernetes operator.
