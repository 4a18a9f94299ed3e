//! Reads and writes Redis's RDB files, and the payloads of `DUMP`.
//!
//! A [`Reader`] gives a file's keys in turn, and each value as its [`Element`]s. It trusts no length, and stops at the
//! first thing that psmr [lacks](Error::Lacking). A [`Writer`] uses the plainest encodings, which every later Redis and
//! Valkey loads.
//!
//! This is an inner part of psmr, with no promise of stability.

mod error;
mod format;
mod input;
mod model;
mod output;
mod packed;
mod reader;
mod streams;
mod values;
mod writer;

pub use error::Error;
pub use model::{Consumer, Element, Entry, Group, Id, Key, Kind, Pending, Stream};
pub use reader::{Reader, read_payload};
pub use writer::{Push, Writer, write_payload};
