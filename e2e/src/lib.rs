//! Blobweave's whole-system tests.
