//! The one place where a command reports what it has done to a key.

use psmr_runtime::Abort;

use super::Overlay;
use crate::store::channels::{Class, Event};
use crate::store::expiry;

impl Overlay<'_, '_> {
    /// Reports an `event`, by Redis's name for it. It comes after its write, so it cannot fail.
    #[inline]
    pub(crate) fn notify(&mut self, class: Class, event: &'static str, key: &[u8]) {
        if self.state.shared().notifications.are_on() {
            self.keep_event(class, event, key);
        }
    }

    /// Comes before a write, which may replace a key that has expired. It leaves a key if it `keeps` one.
    #[inline]
    pub(super) fn notify_of_write(&mut self, key: &[u8], keeps: bool) -> Result<(), Abort> {
        if self.state.shared().notifications.are_on() {
            self.keep_early_events(key, keeps)
        } else {
            Ok(())
        }
    }

    #[cold]
    fn keep_early_events(&mut self, key: &[u8], keeps: bool) -> Result<(), Abort> {
        if self.source.is_some()
            && !self.writes.contains_key(key)
            && let Some(stored) = self.layout.outline(self.state, self.hashed(key))?
            && expiry::has_passed(self.state, stored.deadline_ms)?
        {
            self.keep_event(Class::Expired, "expired", key);
        }
        if keeps && !self.contains(key)? {
            self.keep_event(Class::New, "new", key);
        }
        Ok(())
    }

    #[cold]
    fn keep_event(&mut self, class: Class, name: &'static str, key: &[u8]) {
        if self.state.shared().notifications.include(class) {
            // The limit on writes then bounds the events too.
            self.written_bytes += key.len() + size_of::<Event>();
            let event = Event { name, database: self.database, key: key.into() };
            self.outbox.get_or_insert_default().events.push(event);
        }
    }
}
