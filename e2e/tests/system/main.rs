//! Whole-system tests that need no Kubernetes: real servers, real gRPC and real mounts, on loopback.

// A test's helpers fail as the test does.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod cli;
mod harness;
mod mount;
mod sdk;
