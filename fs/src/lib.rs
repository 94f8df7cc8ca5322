//! Blobweave's file system and its FUSE adapter.
