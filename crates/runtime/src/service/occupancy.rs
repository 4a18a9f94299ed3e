//! How full a service is.

use serde::{Deserialize, Serialize};

/// What some partitions hold, for the metrics and the status.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Occupancy {
    /// What counts towards the limit.
    pub used_bytes: u64,
    /// That of the whole service.
    pub limit_bytes: u64,
    /// Keys, inodes or the like.
    pub entries: u64,
}

impl Occupancy {
    /// Together with that of `other` partitions.
    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            used_bytes: self.used_bytes.saturating_add(other.used_bytes),
            entries: self.entries.saturating_add(other.entries),
            ..self
        }
    }
}
