//! Versions: what a program knows, and which of those a cluster has agreed to use.

mod catalog;
mod program;

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use catalog::{Catalog, Origin};
pub(crate) use program::Program;

/// The newest format of this release. It knows every earlier one too.
pub(crate) const FORMAT: u32 = 2;

/// How a cluster behaves and stores. Only an [upgrade](crate::admin::upgrade) changes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Version {
    /// Of psmr's own logs, checkpoints and rules.
    pub format: u32,
    /// Of the service's commands, state and settings.
    pub service: u32,
}

impl Version {
    /// That of whatever names none.
    pub(crate) const FIRST: Self = Self { format: 1, service: 1 };

    pub(crate) fn first() -> Self {
        Self::FIRST
    }

    /// Whether neither number is below that of `other`. A cluster's versions follow each other so.
    pub(crate) fn covers(self, other: Self) -> bool {
        self.format >= other.format && self.service >= other.service
    }

    /// Appends this version to something that is stored. Format 1 has no place for one.
    pub(crate) fn append_to(self, bytes: &mut Vec<u8>) {
        if self != Self::FIRST {
            bytes.extend(postcard::to_stdvec(&self).expect("two numbers encode"));
        }
    }

    /// A stored value, the version that is [appended](Self::append_to) to it, and what follows that.
    pub(crate) fn split<T: DeserializeOwned>(bytes: &[u8]) -> Option<(T, Self, &[u8])> {
        let (value, rest) = postcard::take_from_bytes(bytes).ok()?;
        let (version, rest) = match rest {
            [] => (Self::FIRST, rest),
            _ => postcard::take_from_bytes(rest).ok()?,
        };
        Some((value, version, rest))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "version {} in format {}", self.service, self.format)
    }
}

/// A version that threads share, and that only rises.
#[derive(Default)]
pub(crate) struct RisingVersion(AtomicU64);

impl RisingVersion {
    /// Absent until it has been raised.
    pub(crate) fn get(&self) -> Option<Version> {
        let packed = self.0.load(Relaxed);
        (packed > 0).then_some(Version { format: (packed >> 32) as u32, service: packed as u32 })
    }

    /// Returns whether `version` is news. It writes only then, so it can be called on every turn.
    pub(crate) fn raise(&self, version: Version) -> bool {
        let packed = u64::from(version.format) << 32 | u64::from(version.service);
        self.0.load(Relaxed) < packed && self.0.fetch_max(packed, Relaxed) < packed
    }
}

/// What the founders of a cluster agree on besides its members. Its first state follows from this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Founding {
    pub(crate) version: Version,
    /// It takes no command until it has been filled from a backup.
    pub(crate) for_restore: bool,
}

impl Founding {
    /// Of a cluster whose folders name none.
    pub(crate) fn first() -> Self {
        Self::at(Version::FIRST)
    }

    /// Of a cluster that serves from the start.
    pub(crate) fn at(version: Version) -> Self {
        Self { version, for_restore: false }
    }
}
