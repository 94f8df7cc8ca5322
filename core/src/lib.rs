//! Blobweave's ids, extents, segment tree, page encoding and placement.
