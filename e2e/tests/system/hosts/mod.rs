//! Real processes on four hosts, which are killed, stopped, cut off and wiped.

mod clients;
mod cluster;
mod faults;
mod history;
mod isolation;
mod leader;
mod network;
