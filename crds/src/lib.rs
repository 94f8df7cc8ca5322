//! Blobweave's custom resource types.
