//! What one client has subscribed to, and what it is told of that.

use std::collections::BTreeSet;
use std::mem;

use super::local::LocalCommand;
use super::{Action, Awaited, Session};
use crate::Bytes;
use crate::redis_commands::value::{Protocol, Value};
use crate::redis_commands::{Spec, check_arity, keyword};
use crate::store::channels::{Change, TOPIC_BYTES_MAX, TopicKind};
use crate::store::check_key;

const KINDS: [TopicKind; 3] = [TopicKind::Channel, TopicKind::Pattern, TopicKind::ShardChannel];

/// As the client's requests have left them. The cluster may not have heard of the latest.
#[derive(Default)]
pub(super) struct Topics {
    /// By [`TopicKind`].
    names: [BTreeSet<Bytes>; 3],
    pub(super) len: usize,
}

pub(crate) enum TopicRequest {
    /// One of the six commands, by its name, with its arguments.
    Command(&'static str, Vec<Bytes>),
    Reset,
}

impl Session {
    pub(crate) fn is_subscriber(&self) -> bool {
        self.topics.len > 0
    }

    /// The protocol to send it messages in, unless it is being reset.
    pub(crate) fn push_protocol(&self) -> Option<Protocol> {
        (!matches!(self.awaited, Some((_, Awaited::Reset)))).then_some(self.protocol)
    }

    /// In RESP2, replies could not be told from messages. So a subscriber may do little else.
    #[cold]
    pub(super) fn screen_subscriber(&self, words: &[Bytes]) -> Option<Action> {
        (self.protocol == Protocol::Resp2).then_some(())?;
        let named = match Spec::named(&words[0]) {
            Some(spec) => (spec.name, spec.arity),
            None => LocalCommand::named(&keyword(&words[0]), words)
                .map(|local| (local.name, local.arity))
                .ok()?,
        };
        Some(Action::Reply(match (named, &words[1..]) {
            ((name, arity), _) if let Err(error) = check_arity(name, arity, words) => error,
            (("ping", _), message @ ([] | [_])) => Value::Array(vec![
                "pong".into(),
                message.first().cloned().unwrap_or_default().into(),
            ]),
            (("ping", _), _) => Value::wrong_arity("ping"),
            (("quit" | "reset", _), _) => return None,
            ((name, _), _) if name.ends_with("subscribe") => return None,
            ((name, _), _) => Value::error(format!(
                "Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
                 are allowed in this context"
            )),
        }))
    }

    /// Returns what the cluster has to hear, and the reply for when it has. The door has so many bytes of
    /// `room` for new subscriptions.
    pub(crate) fn change_topics(
        &mut self,
        request: TopicRequest,
        room: usize,
    ) -> (Vec<Change>, Value) {
        let TopicRequest::Command(command, mut names) = request else {
            return (self.leave_topics(), Value::Status("RESET"));
        };
        let (kind, joins) = match command {
            "psubscribe" | "punsubscribe" => (TopicKind::Pattern, command == "psubscribe"),
            "ssubscribe" | "sunsubscribe" => (TopicKind::ShardChannel, command == "ssubscribe"),
            _ => (TopicKind::Channel, command == "subscribe"),
        };
        if joins && let Some(error) = self.revoked_subscription(command, &names) {
            return (Vec::new(), error);
        }
        let (topics, mut changes, mut reply) = (&mut self.topics, Vec::new(), Vec::new());
        if joins && let Err(error) = check_room(kind, &names, room) {
            return (changes, error);
        } else if names.is_empty() {
            names.extend(topics.names[kind as usize].iter().cloned());
        }
        let mut confirm = |name: Option<Bytes>, count: usize| {
            encode_push(vec![command.into(), name.into(), count.into()], self.protocol, &mut reply);
        };
        if names.is_empty() {
            confirm(None, topics.count(kind));
        }
        for name in names {
            let change = Change { kind, name: name.clone(), joins };
            changes.extend(topics.apply(&change).then_some(change));
            confirm(Some(name), topics.count(kind));
        }
        self.server.note_subscriber(self.id, self.is_subscriber());
        (changes, Value::Encoded(reply.into()))
    }

    pub(crate) fn leave_topics(&mut self) -> Vec<Change> {
        self.server.note_subscriber(self.id, false);
        let sets = KINDS.into_iter().zip(mem::take(&mut self.topics).names);
        let leave = |kind| move |name| Change { kind, name, joins: false };
        sets.flat_map(|(kind, names)| names.into_iter().map(leave(kind))).collect()
    }
}

impl Topics {
    /// For each subscription, the request that would make it.
    pub(super) fn as_requests(&self) -> impl Iterator<Item = [Bytes; 2]> {
        let commands = ["subscribe", "psubscribe", "ssubscribe"].into_iter().zip(&self.names);
        commands
            .flat_map(|(command, names)| names.iter().map(move |it| [command.into(), it.clone()]))
    }

    /// Returns whether it makes a difference.
    fn apply(&mut self, Change { kind, name, joins }: &Change) -> bool {
        let names = &mut self.names[*kind as usize];
        let differs = if *joins { names.insert(name.clone()) } else { names.remove(name) };
        self.len = self.names.iter().map(BTreeSet::len).sum();
        differs
    }

    /// Shard channels are counted apart from the others.
    fn count(&self, kind: TopicKind) -> usize {
        let sharded = self.names[TopicKind::ShardChannel as usize].len();
        if kind == TopicKind::ShardChannel { sharded } else { self.len - sharded }
    }
}

fn check_room(kind: TopicKind, names: &[Bytes], room: usize) -> Result<(), Value> {
    names.iter().try_for_each(|name| check_key(name))?;
    let bytes = names.iter().map(|name| Change { kind, name: name.clone(), joins: true }.bytes());
    if bytes.sum::<usize>() > room {
        return Err(Value::error(format!(
            "the subscriptions of this worker's connections would be over the limit of \
             {TOPIC_BYTES_MAX} bytes"
        )));
    }
    Ok(())
}

/// Appends a message or a confirmation. RESP3 has a type for them, which is laid out like an array.
pub(crate) fn encode_push(items: Vec<Value>, protocol: Protocol, out: &mut Vec<u8>) {
    let start = out.len();
    Value::Array(items).encode(protocol, out, usize::MAX);
    if protocol == Protocol::Resp3 {
        out[start] = b'>';
    }
}
