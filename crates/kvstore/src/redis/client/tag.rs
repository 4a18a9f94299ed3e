//! How the proxy names a command, and what it says of it.

use crate::{Error, Reply};

/// What becomes of a command that the proxy has taken.
pub(crate) type ProxyResult = Result<Result<Reply, Error>, psmr_runtime::Error>;

/// Names a command to the proxy: whose it is, and which of theirs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Tag {
    pub(crate) client: u32,
    pub(crate) number: u32,
}

impl Tag {
    /// In place of a client's index.
    pub(crate) const BACKGROUND: u32 = u32::MAX;
    pub(crate) const NOBODY: u32 = u32::MAX - 1;
    pub(crate) const INBOX_UPDATE: u32 = u32::MAX - 2;
    pub(crate) const INBOX_READ: u32 = u32::MAX - 3;
    pub(crate) const EVENTS: u32 = u32::MAX - 4;
    pub(crate) const LINE: u32 = u32::MAX - 5;
    pub(crate) const ERRAND: u32 = u32::MAX - 6;
    pub(crate) const CHECK: u32 = u32::MAX - 16;

    pub(crate) fn pack(self) -> u64 {
        u64::from(self.client) << 32 | u64::from(self.number)
    }

    pub(crate) fn unpack(packed: u64) -> Self {
        Self { client: (packed >> 32) as u32, number: packed as u32 }
    }
}
