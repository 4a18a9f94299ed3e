//! Tests of the Redis front door as clients meet it: real processes on loopback ports.

mod clients;
mod connections;
mod data;
mod differential;
mod doors;
mod faults;
mod limits;
mod login;
mod random;
mod resends;
#[path = "../support/mod.rs"]
mod support;
mod wire;
