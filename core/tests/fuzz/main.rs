//! Fuzz tests of the decoders and parsers, with mutations of valid input.

// A test's helpers fail as the test does.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod mutator;
mod nodes;
mod pages;
mod text;
