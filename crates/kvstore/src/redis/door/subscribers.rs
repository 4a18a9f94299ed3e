//! Which of a door's clients get a message.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use super::Callers;
use crate::Bytes;
use crate::redis::limits::HELD_BYTES_MAX;
use crate::redis::session::encode_push;
use crate::redis_commands::glob;
use crate::redis_commands::value::Value;
use crate::store::channels::{Change, Message, TopicKind};

/// What trying a pattern counts as work, beside the steps of the match.
const PATTERN_STEPS: usize = 16;

/// The subscriptions that are in effect.
#[derive(Default)]
pub(super) struct Subscribers {
    /// By [`TopicKind`] and name: the indexes of the clients.
    topics: [BTreeMap<Bytes, BTreeSet<usize>>; 3],
    /// What they have been given since the door last counted what its clients hold.
    pub(super) pushed_bytes: usize,
    /// The work of matching events since the door's last turn. No replica has counted that.
    pub(super) event_steps: usize,
}

impl Subscribers {
    pub(super) fn apply(&mut self, client: usize, Change { kind, name, joins }: Change) {
        let topics = &mut self.topics[kind as usize];
        if joins {
            topics.entry(name).or_default().insert(client);
        } else if topics.get_mut(&name).is_some_and(|it| it.remove(&client) && it.is_empty()) {
            topics.remove(&name);
        }
    }
}

impl Callers {
    /// Returns the steps that the patterns have taken. Past `steps_max` it tries no more of them.
    pub(super) fn deliver(&mut self, message: &Message, steps_max: usize) -> usize {
        let topics = mem::take(&mut self.subscribers.topics);
        let (kind, word) = match message.is_sharded {
            true => (TopicKind::ShardChannel, "smessage"),
            false => (TopicKind::Channel, "message"),
        };
        if let Some(clients) = topics[kind as usize].get(&message.channel) {
            self.push_to(clients, &[word.into()], message);
        }
        let mut steps = 0;
        if !message.is_sharded {
            for (pattern, clients) in &topics[TopicKind::Pattern as usize] {
                let (matches, own_steps) = glob::try_match(pattern, &message.channel);
                steps += PATTERN_STEPS + own_steps;
                if steps > steps_max {
                    break;
                } else if matches {
                    self.push_to(clients, &["pmessage".into(), pattern.clone()], message);
                }
            }
        }
        self.subscribers.topics = topics;
        steps
    }

    /// Delivers a Sentinel's event, which is no message of the cluster's. So a pattern with a star, by which an
    /// application hears its own channels, does not get it.
    pub(super) fn announce(&mut self, event: &Message) {
        let topics = mem::take(&mut self.subscribers.topics);
        if let Some(clients) = topics[TopicKind::Channel as usize].get(&event.channel) {
            self.push_to(clients, &["message".into()], event);
        }
        for (pattern, clients) in &topics[TopicKind::Pattern as usize] {
            if !pattern.contains(&b'*') && glob::matches(pattern, &event.channel) {
                self.push_to(clients, &["pmessage".into(), pattern.clone()], event);
            }
        }
        self.subscribers.topics = topics;
    }

    fn push_to(&mut self, clients: &BTreeSet<usize>, head: &[Bytes], message: &Message) {
        // By protocol, as they are needed.
        let mut encodings = [Vec::new(), Vec::new()];
        for &index in clients {
            let Some(protocol) = self.clients[index].push_protocol() else { continue };
            let encoded = &mut encodings[protocol as usize];
            if encoded.is_empty() {
                let words = head.iter().chain([&message.channel, &message.payload]);
                encode_push(words.cloned().map(Value::Bulk).collect(), protocol, encoded);
            }
            self.subscribers.pushed_bytes += encoded.len();
            if self.subscribers.pushed_bytes > HELD_BYTES_MAX {
                self.wake(index).dismiss();
            } else {
                self.wake(index).push(encoded);
            }
        }
    }
}
