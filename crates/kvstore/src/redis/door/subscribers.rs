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

/// The subscriptions that are in effect.
#[derive(Default)]
pub(super) struct Subscribers {
    /// By [`TopicKind`] and name: the indexes of the clients.
    topics: [BTreeMap<Bytes, BTreeSet<usize>>; 3],
    /// What they have been given since the door last counted what its clients hold.
    pub(super) pushed_bytes: usize,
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
    pub(super) fn deliver(&mut self, message: &Message) {
        let topics = mem::take(&mut self.subscribers.topics);
        let (kind, word) = match message.is_sharded {
            true => (TopicKind::ShardChannel, "smessage"),
            false => (TopicKind::Channel, "message"),
        };
        if let Some(clients) = topics[kind as usize].get(&message.channel) {
            self.push_to(clients, &[word.into()], message);
        }
        if !message.is_sharded {
            for (pattern, clients) in &topics[TopicKind::Pattern as usize] {
                if glob::matches(pattern, &message.channel) {
                    self.push_to(clients, &["pmessage".into(), pattern.clone()], message);
                }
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
