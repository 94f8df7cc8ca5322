//! Real server processes on four hosts, each a network namespace, which are killed, paused, partitioned and wiped.
//!
//! `isolation` and `network` build the hosts, `cluster` runs the servers and injects faults, `clients` makes the load,
//! and `history` checks that what the clients saw is linearizable. The tests are in `faults` and `leader`.

mod clients;
mod cluster;
mod faults;
mod history;
mod isolation;
mod leader;
mod network;
