//! The door's side of its [inbox](crate::store::channels).
//!
//! The door sends its clients' changes of subscription in order, and the replicas put a mark into the inbox
//! where they take effect. Only at that mark does the door apply and confirm them. So a message reaches just
//! the subscribers that its `PUBLISH` has counted. After any failure the door disconnects all of them, and
//! later opens another inbox.

use std::mem;
use std::time::Duration;

use psmr_runtime::step::Proxy;

use super::Callers;
use super::events::{EventReaders, concerns_events};
use crate::limits::WORK_STEPS_MAX;
use crate::redis::client::{PendingChange, ProxyResult, Tag, TopicChanges};
use crate::redis::limits::SUBSCRIBER_BYTES_MAX;
use crate::redis_commands::inbox::{InboxRequest, InboxResponse, Update};
use crate::redis_commands::request::{Request, RequestKind, Response, ResponseKind};
use crate::redis_commands::value::Value;
use crate::store::channels::{Delivery, LEASE_MS};
use crate::{Command, KvStore, Reply};

const RENEWAL_INTERVAL: Duration = Duration::from_millis(LEASE_MS / 5);

/// So many bytes of deliveries are acknowledged without waiting for the next renewal.
const UNACKNOWLEDGED_BYTES_MAX: usize = 1 << 20;

/// An update takes changes until it has so many bytes.
const UPDATE_BYTES: usize = 256 << 10;

const UPDATES_MAX: usize = 8;

/// The tag of the subscription to the inbox.
const READ: Tag = Tag { client: Tag::INBOX_READ, number: 0 };

#[derive(Default)]
pub(super) struct Inbox {
    /// Present while it is open.
    lease: Option<Lease>,
    /// The id of one that has been given up, of which the cluster is still to be told.
    abandoned: Option<u64>,
    events: EventReaders,
}

#[derive(Default)]
struct Lease {
    /// Its low half is the number in the tags of its updates.
    id: u64,
    /// How many changes have been sent, and how many of those were seen to be in effect.
    sent: u64,
    applied: u64,
    /// How many subscriptions that have been sent may get events.
    event_subscriptions: isize,
    updates_under_way: usize,
    renew_at: Duration,
    /// The first update is done, so there is something to read.
    is_granted: bool,
    is_read: bool,
    received: u64,
    unacknowledged_bytes: usize,
    /// The pages that wait until the door's users are current, each with its partition if it is one of events.
    held: Vec<(Option<u32>, Vec<Delivery>)>,
    held_bytes: usize,
}

impl Inbox {
    pub(super) fn turn(
        &mut self,
        proxy: &mut Proxy<KvStore>,
        changes: &TopicChanges,
        (ids, now): (&mut fastrand::Rng, Duration),
    ) {
        let is_unused = changes.subscribed_bytes == 0;
        if let Some(lease) = self.lease.take_if(|lease| is_unused && now >= lease.renew_at) {
            self.abandoned = Some(lease.id);
        }
        if let Some(id) = self.abandoned.take() {
            proxy.cancel(READ.pack());
            self.events.read_from(Vec::new());
            // If that is lost, the lease ends by itself.
            let nobody = Tag { client: Tag::NOBODY, number: 0 };
            let _ = proxy.submit(&command(InboxRequest::Close(id)), nobody.pack());
        }
        self.events.turn(proxy);
        if !is_unused {
            let open = || Lease { id: ids.u64(..), ..Lease::default() };
            self.lease.get_or_insert_with(open).turn(proxy, changes, now);
        }
    }
}

impl Lease {
    fn turn(&mut self, proxy: &mut Proxy<KvStore>, changes: &TopicChanges, now: Duration) {
        if self.is_granted && !self.is_read {
            let read = command(InboxRequest::Read { inbox: self.id, from: 0 });
            self.is_read = proxy.subscribe(&read, READ.pack()).is_ok();
        }
        while self.updates_under_way < UPDATES_MAX && proxy.has_room() {
            let mut bytes = 0;
            let unsent = changes.queue.range((self.sent - self.applied) as usize..);
            let changes = Vec::from_iter(unsent.map(|it| it.change.clone()).take_while(|change| {
                bytes += change.bytes();
                bytes <= UPDATE_BYTES
            }));
            let is_due =
                now >= self.renew_at || self.unacknowledged_bytes > UNACKNOWLEDGED_BYTES_MAX;
            if changes.is_empty() && !is_due {
                break;
            }
            let count = changes.len() as u64;
            let on_events = changes.iter().filter(|change| concerns_events(change));
            let gain: isize = on_events.map(|change| if change.joins { 1 } else { -1 }).sum();
            let wants_events = Some(self.event_subscriptions + gain > 0)
                .filter(|&wants| wants != (self.event_subscriptions > 0));
            let Self { id: inbox, received, sent, .. } = *self;
            let update = Update { inbox, received, sent, changes, wants_events };
            let tag = Tag { client: Tag::INBOX_UPDATE, number: self.id as u32 };
            if proxy.submit(&command(InboxRequest::Update(update.into())), tag.pack()).is_err() {
                break;
            }
            self.sent += count;
            self.event_subscriptions += gain;
            self.updates_under_way += 1;
            (self.renew_at, self.unacknowledged_bytes) = (now + RENEWAL_INTERVAL, 0);
        }
    }
}

impl Callers {
    pub(super) fn finish_update(&mut self, number: u32, result: ProxyResult) {
        let Some(lease) = self.inbox.lease.as_mut().filter(|it| it.id as u32 == number) else {
            return;
        };
        lease.updates_under_way -= 1;
        match response(result) {
            Ok(_) => lease.is_granted = true,
            Err(error) => self.lose_inbox(&error),
        }
    }

    /// Takes in a page of the inbox, or of the events of a `partition`.
    pub(super) fn read_page(&mut self, partition: Option<u32>, result: ProxyResult) {
        let Some(lease) = self.inbox.lease.as_mut() else { return };
        match (response(result), partition) {
            (Ok(page), _)
                if !lease.held.is_empty() || !self.checker.context.checks.are_current() =>
            {
                lease.held_bytes += page.iter().map(Delivery::bytes).sum::<usize>();
                lease.held.push((partition, page));
                if lease.held_bytes > SUBSCRIBER_BYTES_MAX {
                    self.lose_inbox("this node cannot tell whether their users still exist");
                }
            }
            (page, Some(partition)) => self.read_events(partition, page),
            (Ok(page), None) => self.read_inbox(page),
            (Err(error), None) => self.lose_inbox(&error),
        }
    }

    /// Comes after the clients have taken on new users.
    #[inline]
    pub(super) fn release_pages(&mut self) {
        let Some(lease) = self.inbox.lease.as_mut().filter(|it| !it.held.is_empty()) else {
            return;
        };
        if self.checker.context.checks.are_current() {
            lease.held_bytes = 0;
            for (partition, page) in mem::take(&mut lease.held) {
                match partition {
                    Some(partition) => self.read_events(partition, Ok(page)),
                    None => self.read_inbox(page),
                }
            }
        }
    }

    fn read_inbox(&mut self, page: Vec<Delivery>) {
        let Some(lease) = self.inbox.lease.as_mut() else { return };
        lease.received += page.len() as u64;
        lease.unacknowledged_bytes += page.iter().map(Delivery::bytes).sum::<usize>();
        for delivery in page {
            match delivery {
                Delivery::Message(message) => _ = self.deliver(&message, usize::MAX),
                Delivery::Applied(count) => self.apply_changes(count),
                Delivery::Events(starts) => self.inbox.events.read_from(starts),
            }
        }
    }

    fn read_events(&mut self, partition: u32, page: Result<Vec<Delivery>, String>) {
        let count = page.as_ref().map_or(0, Vec::len);
        if self.inbox.lease.is_none() || !self.inbox.events.advance(partition, count) {
            return;
        }
        for delivery in page.inspect_err(|error| self.lose_inbox(error)).into_iter().flatten() {
            let Delivery::Message(message) = delivery else { continue };
            let steps_left = WORK_STEPS_MAX - self.subscribers.event_steps;
            let steps = self.deliver(&message, steps_left);
            if steps > steps_left {
                return self
                    .lose_inbox("their patterns take too long to match the keyspace events");
            }
            self.subscribers.event_steps += steps;
        }
    }

    /// Up to this `count` of all that have been sent.
    fn apply_changes(&mut self, count: u64) {
        let Some(lease) = self.inbox.lease.as_mut() else { return };
        let count = count.clamp(lease.applied, lease.sent);
        for _ in mem::replace(&mut lease.applied, count)..count {
            let changes = &mut self.state.topic_changes;
            let Some(PendingChange { client, change, confirms }) = changes.queue.pop_front() else {
                break;
            };
            changes.subscribed_bytes -= if change.joins { 0 } else { change.bytes() };
            self.subscribers.apply(client, change);
            if confirms {
                self.wake(client).confirm();
            }
        }
    }

    fn lose_inbox(&mut self, cause: &str) {
        self.inbox.abandoned = self.inbox.lease.take().map(|lease| lease.id);
        (self.subscribers, self.state.topic_changes) = Default::default();
        let subscribers = self.clients.iter().filter(|(_, client)| client.has_topics());
        let indexes = Vec::from_iter(subscribers.map(|(index, _)| index));
        if !indexes.is_empty() {
            tracing::warn!(
                "closed the connections of {} Redis subscribers: {cause}",
                indexes.len()
            );
        }
        let error = Value::error(format!("not done: {cause}"));
        indexes.into_iter().for_each(|index| self.wake(index).lose_topics(&error));
    }
}

pub(super) fn command(request: InboxRequest) -> Command {
    Command::Redis(Request(RequestKind::Inbox(request)))
}

/// The deliveries that it has, or why the inbox is of no more use.
fn response(result: ProxyResult) -> Result<Vec<Delivery>, String> {
    use psmr_runtime::Error::{NotDone, Unknown};
    match result {
        Ok(Ok(Reply::Redis(Response(ResponseKind::Inbox(InboxResponse::Done))))) => Ok(Vec::new()),
        Ok(Ok(Reply::Redis(Response(ResponseKind::Inbox(InboxResponse::Page(page)))))) => Ok(page),
        Ok(_) => Err("this node has fallen too far behind the messages".into()),
        Err(NotDone(reason) | Unknown(reason)) => Err(reason.to_string()),
        Err(error) => Err(error.to_string()),
    }
}
