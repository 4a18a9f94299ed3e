//! Tests of the `psmr` program as users run it: real processes on loopback ports.

mod alerts;
mod backups;
mod commands;
mod containers;
mod copies;
mod cuts;
mod damage;
mod dev;
mod faults;
mod files;
mod folders;
mod forming;
mod hosts;
mod limits;
mod link_studies;
mod links;
mod load;
mod members;
mod mistakes;
mod mounts;
mod netfs;
mod operating;
mod packaging;
mod samples;
mod security;
mod setups;
mod signals;
mod streamed_backups;
mod studies;
#[path = "../support/mod.rs"]
mod support;
