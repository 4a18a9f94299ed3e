//! Tests of the Redis front door as clients meet it: real processes on loopback ports.

mod blocking;
mod channels;
mod clients;
mod clocks;
mod connections;
mod data;
mod databases;
mod differential;
mod doors;
mod failover;
mod faults;
#[expect(dead_code, reason = "the other test program uses all of it")]
#[path = "../processes/files.rs"]
mod files;
mod large_values;
mod limits;
mod login;
mod long_replies;
mod memory;
mod notifications;
mod pipelines;
mod queues;
mod random;
mod rdb;
mod resends;
mod restores;
mod rules;
mod scripts;
#[path = "../support/mod.rs"]
mod support;
mod users;
mod visibility;
mod wire;
