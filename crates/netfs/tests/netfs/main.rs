//! NetFS alone, against a local file system, and mounted from nodes in this process.

mod model;
mod mounted;
mod service;
mod support;
