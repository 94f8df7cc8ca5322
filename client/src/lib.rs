//! Blobweave's gRPC definitions and Rust SDK.
