//! Blobweave's version manager, and the store that providers and metadata shards run.
