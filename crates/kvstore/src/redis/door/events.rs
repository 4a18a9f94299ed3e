//! The door's subscriptions to the [events](crate::store::channels) of all partitions. It has them only
//! while notifications are on, and one of its clients may want some.

use psmr_runtime::step::Proxy;

use super::inbox::command;
use crate::KvStore;
use crate::redis::client::Tag;
use crate::redis_commands::glob;
use crate::redis_commands::inbox::InboxRequest;
use crate::store::channels::{Change, EVENT_PREFIX, TopicKind};

#[derive(Default)]
pub(super) struct EventReaders {
    /// By partition: the number of the next event. Empty while none is read.
    cursors: Vec<u64>,
    /// How many subscriptions the proxy has been given, and whether those are out of date.
    started: usize,
    is_outdated: bool,
}

impl EventReaders {
    /// Reads from these places on, or no more if there are none. No event comes twice.
    pub(super) fn read_from(&mut self, mut starts: Vec<u64>) {
        starts.iter_mut().zip(&self.cursors).for_each(|(start, old)| *start = *old.max(start));
        (self.cursors, self.is_outdated) = (starts, true);
    }

    /// Takes note of a page of so many events. Returns whether it is wanted.
    pub(super) fn advance(&mut self, partition: u32, events: usize) -> bool {
        let cursor = self.cursors.get_mut(partition as usize).filter(|_| !self.is_outdated);
        cursor.map(|cursor| *cursor = cursor.wrapping_add(events as u64)).is_some()
    }

    pub(super) fn turn(&mut self, proxy: &mut Proxy<KvStore>) {
        let tag = |partition: usize| Tag { client: Tag::EVENTS, number: partition as u32 }.pack();
        if self.is_outdated {
            (0..self.started).for_each(|partition| _ = proxy.cancel(tag(partition)));
            (self.started, self.is_outdated) = (0, false);
        }
        while let Some(&from) = self.cursors.get(self.started) {
            let read = InboxRequest::ReadEvents { partition: self.started as u16, from };
            if proxy.subscribe(&command(read), tag(self.started)).is_err() {
                break;
            }
            self.started += 1;
        }
    }
}

/// Whether an event could reach the subscribers of its topic.
pub(super) fn concerns_events(Change { kind, name, .. }: &Change) -> bool {
    match kind {
        TopicKind::Channel => name.starts_with(EVENT_PREFIX),
        TopicKind::Pattern => glob::prefix(name).iter().zip(EVENT_PREFIX).all(|(a, b)| a == b),
        TopicKind::ShardChannel => false,
    }
}
