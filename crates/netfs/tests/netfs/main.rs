//! NetFS alone, against a local file system, and mounted from nodes in this process.

mod grants;
mod locks;
mod model;
mod mounted;
mod pages;
mod service;
mod support;
