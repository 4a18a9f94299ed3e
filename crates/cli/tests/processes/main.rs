//! Tests of the `psmr` program as users run it: real processes on loopback ports.

mod commands;
mod dev;
mod faults;
mod load;
mod mistakes;
mod setups;
mod support;
