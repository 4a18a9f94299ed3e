//! Tests of the Redis front door as clients meet it: real processes on loopback ports.

mod clients;
mod connections;
mod data;
mod differential;
mod faults;
mod limits;
mod random;
mod support;
mod wire;
