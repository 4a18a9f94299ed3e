//! The one place where a command reports what it has done to a key.

use super::Overlay;
use crate::collection::Kind;

/// What an event is about, as `notify-keyspace-events` tells them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    /// Keys as such.
    Generic,
    Of(Kind),
}

impl Overlay<'_, '_> {
    /// Reports an `event`, by Redis's name for it. It comes after its write, so it cannot fail.
    #[inline]
    pub(crate) fn notify(&mut self, class: Class, event: &'static str, key: &[u8]) {
        tracing::trace!(?class, event, key = %key.escape_ascii());
    }
}
