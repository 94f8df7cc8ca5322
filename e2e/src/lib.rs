//! What several of the whole-system tests in `tests/` need.

pub mod protobuf;
