//! Whole-system tests that need no Kubernetes: real servers, real gRPC and real mounts, on loopback.

// A test's helpers fail as the test does.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod cli;
mod disks;
mod harness;
mod hosts;
mod managers;
mod mount;
mod released;
mod sdk;
mod security;
mod small_disk;
mod telemetry;
mod tiers;
