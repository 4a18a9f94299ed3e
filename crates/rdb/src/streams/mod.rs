//! The encodings of a stream.
//!
//! Its entries lie in nodes, each a listpack under an id from which those of its entries count. A node starts with the
//! numbers of its live and its deleted entries, and with field names that they may share.

mod read;
mod write;

pub(crate) use self::read::read_stream;
pub(crate) use self::write::write_stream;

/// The flags of an entry.
const DELETED: i64 = 1;
const SHARES_NAMES: i64 = 2;

/// In place of the number of entries that a group has read.
const UNKNOWN: u64 = u64::MAX;
