//! What a piece of a command may take.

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
}
