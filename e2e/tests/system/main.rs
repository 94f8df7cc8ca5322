//! Whole-system tests that need no Kubernetes: real servers, real gRPC and real mounts, on loopback.

// The helpers of a test panic on failure, as the test itself does.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod cli;
mod descriptors;
mod disks;
mod fuzzed_calls;
mod harness;
mod hosts;
mod managers;
mod memory_limit;
mod mount;
mod recovery;
mod released;
mod sdk;
mod security;
mod slow_disks;
mod small_disk;
mod telemetry;
mod tiers;
