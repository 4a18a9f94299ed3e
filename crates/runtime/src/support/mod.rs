//! Small tools that know nothing of replication.

mod buffer_pool;
mod codec;
pub(crate) mod numa;
mod throttled_log;
mod usage;

pub(crate) use buffer_pool::BufferPool;
pub(crate) use codec::{append, decode, decode_onto, encode};
pub(crate) use numa::Numa;
pub use throttled_log::ThrottledLog;
pub(crate) use usage::Usage;

/// Makes what another process said fit for a log or a terminal.
pub(crate) fn printable(text: &str) -> String {
    text.chars().take(400).map(|each| if each.is_control() { ' ' } else { each }).collect()
}

/// A number from the operating system's randomness, which no other process or call will come to.
/// It suits the id of a [`Proxy`](crate::step::Proxy).
pub fn random_id() -> u64 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(std::time::SystemTime::now())
}
