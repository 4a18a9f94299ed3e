//! How a door keeps its [inbox](crate::store::channels), and reads it.

use psmr_runtime::{Abort, Access, Advance, Key};
use serde::{Deserialize, Serialize};

use crate::store::channels::{CHANNELS, Change, Delivery, Notifications};
use crate::store::{Failure, State, check_key, expiry};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum InboxRequest {
    Update(Box<Update>),
    Close(u64),
    /// These two are for subscriptions.
    Read {
        inbox: u64,
        from: u64,
    },
    ReadEvents {
        partition: u16,
        from: u64,
    },
    /// Changes which events there are.
    Notify(Notifications),
}

/// Renews the lease. The first one opens the inbox.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Update {
    pub(crate) inbox: u64,
    /// How many deliveries the door has read.
    pub(crate) received: u64,
    /// How many changes it has sent before these.
    pub(crate) sent: u64,
    pub(crate) changes: Vec<Change>,
    /// Whether the door wants events, if these change that.
    pub(crate) wants_events: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum InboxResponse {
    Done,
    Page(Vec<Delivery>),
    /// The door may have missed something.
    Closed,
}

impl InboxRequest {
    pub(super) fn access(&self) -> Access {
        match self {
            Self::Update(update) if update.wants_events == Some(true) => Access::all_on([CHANNELS]),
            Self::Update(_) | Self::Close(_) => Access::key(CHANNELS).keys_only(),
            // Not `keys_only`: a script may publish because its own keys lie in this partition.
            Self::Read { .. } => Access::key(CHANNELS).read_only(),
            Self::ReadEvents { partition, .. } => Access::key(Key((*partition).into())).read_only(),
            Self::Notify(_) => Access::all(),
        }
    }

    pub(super) fn execute(&self, state: &mut State<'_>) -> Result<InboxResponse, Failure> {
        Ok(match *self {
            Self::Update(ref update) => update.execute(state)?,
            Self::Close(inbox) => {
                state.partition_mut(CHANNELS)?.channels.close(inbox);
                InboxResponse::Done
            }
            Self::Read { inbox, from } => {
                let inbox = state.partition(CHANNELS)?.channels.inbox(inbox);
                let page = inbox.and_then(|inbox| inbox.feed.page(from));
                page.map_or(InboxResponse::Closed, InboxResponse::Page)
            }
            Self::ReadEvents { partition, from } => {
                let page = state.partition(Key(partition.into()))?.channels.events.feed.page(from);
                page.map_or(InboxResponse::Closed, InboxResponse::Page)
            }
            Self::Notify(setting) => {
                notify(state, setting)?;
                InboxResponse::Done
            }
        })
    }

    pub(super) fn advance(&mut self, response: &InboxResponse) -> Advance {
        match (self, response) {
            (_, InboxResponse::Page(page)) if page.is_empty() => Advance::Wait,
            (
                Self::Read { from, .. } | Self::ReadEvents { from, .. },
                InboxResponse::Page(page),
            ) => {
                *from = from.wrapping_add(page.len() as u64);
                Advance::Continue
            }
            _ => Advance::End,
        }
    }
}

impl Update {
    fn execute(&self, state: &mut State<'_>) -> Result<InboxResponse, Failure> {
        self.changes.iter().try_for_each(|change| check_key(&change.name))?;
        let now_ms = expiry::now_ms(state)?;
        let starts =
            if self.wants_events == Some(true) { event_starts(state)? } else { Vec::new() };
        let channels = &mut state.partition_mut(CHANNELS)?.channels;
        channels.prune(now_ms);
        if self.sent == 0 {
            channels.open(self.inbox);
        }
        if let Some(inbox) = channels.inbox_mut(self.inbox) {
            inbox.renew(now_ms);
            inbox.feed.drop_before(self.received);
            if let Some(wants_events) = self.wants_events {
                inbox.wants_events = wants_events;
                inbox.feed.push(Delivery::Events(starts));
            }
            if !inbox.apply(self.sent, &self.changes) {
                channels.close(self.inbox);
            }
        }
        channels.prune(now_ms);
        Ok(channels.inbox(self.inbox).map_or(InboxResponse::Closed, |_| InboxResponse::Done))
    }
}

fn notify(state: &mut State<'_>, setting: Notifications) -> Result<(), Abort> {
    let old = std::mem::replace(&mut state.shared_mut()?.notifications, setting);
    if old.are_on() != setting.are_on() {
        for key in state.partition_keys() {
            let feed = &mut state.partition_mut(key)?.channels.events.feed;
            feed.drop_before(feed.end());
        }
        let starts = event_starts(state)?;
        state.partition_mut(CHANNELS)?.channels.announce_events(&starts);
    }
    Ok(())
}

/// The number of each partition's next event. Empty while notifications are off.
fn event_starts(state: &State<'_>) -> Result<Vec<u64>, Abort> {
    let keys = state.partition_keys().filter(|_| state.shared().notifications.are_on());
    keys.map(|key| Ok(state.partition(key)?.channels.events.feed.end())).collect()
}
