//! What a piece of a command may take.

use super::Key;

/// The most that a piece takes, as its service [promises](super::Service::bound) before it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bound {
    pub(crate) reply_bytes: usize,
    pub(crate) growth_bytes: u64,
}

impl Bound {
    /// For a piece whose encoded reply, and share of the joined one, has at most so many `bytes`.
    #[inline]
    pub fn reply(bytes: usize) -> Self {
        Self { reply_bytes: bytes, growth_bytes: 0 }
    }

    /// The same, for one that adds at most so many `bytes` to its partition.
    #[inline]
    #[must_use]
    pub fn with_growth(self, bytes: u64) -> Self {
        Self { growth_bytes: bytes, ..self }
    }

    #[doc(hidden)]
    pub fn allows(self, reply_bytes: usize, growth_bytes: u64) -> bool {
        reply_bytes <= self.reply_bytes && growth_bytes <= self.growth_bytes
    }
}

/// What a service [tells](super::Service::glance) of a command from its encoding.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct Glance {
    pub key: Key,
    pub read_only: bool,
    pub first_version: u32,
    /// Its bound in any state that [has room](super::Service::has_room) for the growth, if there is one.
    pub bound: Option<Bound>,
}
