//! The messages that a command sends. Like its writes, they take effect only when it commits.

use psmr_runtime::Abort;

use super::Overlay;
use crate::store::channels::{CHANNELS, Channels, Event, Message};
use crate::store::{Failure, State, events, expiry};

/// What a message counts towards the limit on writes, beside its own bytes, for each door that gets it.
const MESSAGE_BYTES: usize = 64;

#[derive(Default)]
pub(super) struct Outbox {
    /// Each with the inboxes that it goes to.
    published: Vec<(Vec<u64>, Message)>,
    pub(super) events: Vec<Event>,
}

impl Overlay<'_, '_> {
    /// Lets the command use the channels, although it may be a script that has not declared them.
    pub(crate) fn reach_channels(&mut self) -> Result<(), Abort> {
        if self.state.partition(CHANNELS).is_ok() { Ok(()) } else { self.state.widen() }
    }

    pub(crate) fn channels(&self) -> Result<&Channels, Abort> {
        Ok(&self.state.partition(CHANNELS)?.channels)
    }

    pub(crate) fn publish(&mut self, inboxes: Vec<u64>, message: Message) -> Result<(), Failure> {
        let own_bytes = message.channel.len() + message.payload.len();
        self.count_written(own_bytes + MESSAGE_BYTES * (1 + inboxes.len()))?;
        self.outbox.get_or_insert_default().published.push((inboxes, message));
        Ok(())
    }
}

impl Outbox {
    #[cold]
    pub(super) fn send(self, state: &mut State<'_>) -> Result<(), Abort> {
        self.events.iter().try_for_each(|event| events::record(state, event))?;
        if !self.published.is_empty() {
            let now_ms = expiry::now_ms(state)?;
            let channels = &mut state.partition_mut(CHANNELS)?.channels;
            self.published.iter().for_each(|(inboxes, message)| channels.post(inboxes, message));
            channels.prune(now_ms);
        }
        Ok(())
    }
}
