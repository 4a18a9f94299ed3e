//! `PUBLISH`, `SPUBLISH` and `PUBSUB`.

use std::collections::BTreeSet;

use super::spec::{FAST, FETCHES_MANY, Family, Keys, ON_CHANNELS, REPEATABLE, Spec};
use super::value::Value;
use super::{CallResult, glob};
use crate::Bytes;
use crate::store::channels::TopicKind::{Channel, Pattern, ShardChannel};
use crate::store::channels::{Inbox, Message, TopicKind};
use crate::store::overlay::Overlay;
use crate::store::{Failure, check_key};

const PUBSUB: Family = Family::new("pubsub");

/// All count as writes, since they go by the log's time and may have to widen a script.
#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    PUBSUB.write("publish", 3, Keys::None, |overlay, words| send(overlay, words, false)).with(FAST | ON_CHANNELS),
    PUBSUB.write("spublish", 3, Keys::None, |overlay, words| send(overlay, words, true)).with(FAST | ON_CHANNELS),
    PUBSUB.container("pubsub", SUBCOMMANDS).with(ON_CHANNELS),
];

#[rustfmt::skip]
const SUBCOMMANDS: &[Spec] = &[
    PUBSUB.write("pubsub|channels", -2, Keys::None, |overlay, words| list(overlay, Channel, words)).with(FETCHES_MANY | ON_CHANNELS | REPEATABLE),
    PUBSUB.read("pubsub|help", 2, Keys::None, |_, _| Ok(help())),
    PUBSUB.write("pubsub|numpat", 2, Keys::None, |overlay, _| Ok(names(overlay, Pattern, b"*")?.len().into())).with(ON_CHANNELS | REPEATABLE),
    PUBSUB.write("pubsub|numsub", -2, Keys::None, |overlay, words| counts(overlay, Channel, &words[1..])).with(ON_CHANNELS | REPEATABLE),
    PUBSUB.write("pubsub|shardchannels", -2, Keys::None, |overlay, words| list(overlay, ShardChannel, words)).with(FETCHES_MANY | ON_CHANNELS | REPEATABLE),
    PUBSUB.write("pubsub|shardnumsub", -2, Keys::None, |overlay, words| counts(overlay, ShardChannel, &words[1..])).with(ON_CHANNELS | REPEATABLE),
];

fn send(overlay: &mut Overlay<'_, '_>, words: &[Bytes], is_sharded: bool) -> CallResult {
    let message = Message { is_sharded, channel: words[0].clone(), payload: words[1].clone() };
    check_key(&message.channel).map_err(Value::from)?;
    overlay.reach_channels()?;
    let (mut total, mut inboxes) = (0, Vec::new());
    for (id, inbox) in overlay.channels()?.live(overlay.now_ms()?) {
        let count = receivers(overlay, inbox, &message)?;
        inboxes.extend((count > 0).then_some(id));
        total += count;
    }
    overlay.publish(inboxes, message)?;
    Ok(total.into())
}

fn receivers(
    overlay: &Overlay<'_, '_>,
    inbox: &Inbox,
    Message { is_sharded, channel, .. }: &Message,
) -> Result<usize, Failure> {
    overlay.pass_keys(1)?;
    if *is_sharded {
        return Ok(inbox.subscribers(ShardChannel, channel));
    }
    let mut count = inbox.subscribers(Channel, channel);
    for pattern in inbox.names(Pattern) {
        if matches(overlay, &pattern, channel)? {
            count += inbox.subscribers(Pattern, &pattern);
        }
    }
    Ok(count)
}

fn help() -> Value {
    let names = ["channels", "help", "numpat", "numsub", "shardchannels", "shardnumsub"];
    Value::Array(names.map(Value::Status).into())
}

fn list(overlay: &mut Overlay<'_, '_>, kind: TopicKind, words: &[Bytes]) -> CallResult {
    let pattern = match words {
        [_] => &b"*"[..],
        [_, pattern] => check_key(pattern).map(|()| pattern).map_err(Value::from)?,
        _ => {
            let before = "unknown subcommand or wrong number of arguments for '";
            return Ok(Value::error_about(before, &words[0], "'. Try PUBSUB HELP."));
        }
    };
    Ok(Value::Array(names(overlay, kind, pattern)?.into_iter().map(Value::from).collect()))
}

/// Those that match, and have a subscriber on any node.
fn names(
    overlay: &mut Overlay<'_, '_>,
    kind: TopicKind,
    pattern: &[u8],
) -> Result<BTreeSet<Bytes>, Failure> {
    overlay.reach_channels()?;
    let (inboxes, mut names) = (overlay.channels()?.live(overlay.now_ms()?), BTreeSet::new());
    for name in inboxes.flat_map(|(_, inbox)| inbox.names(kind)) {
        if matches(overlay, pattern, &name)? {
            names.insert(name);
        }
    }
    Ok(names)
}

/// Each name, followed by the number of its subscribers.
fn counts(overlay: &mut Overlay<'_, '_>, kind: TopicKind, names: &[Bytes]) -> CallResult {
    overlay.reach_channels()?;
    let inboxes = Vec::from_iter(overlay.channels()?.live(overlay.now_ms()?));
    overlay.pass_keys(inboxes.len() * names.len())?;
    let count =
        |name: &Bytes| inboxes.iter().map(|(_, it)| it.subscribers(kind, name)).sum::<usize>();
    Ok(Value::Array(
        names.iter().flat_map(|name| [name.clone().into(), count(name).into()]).collect(),
    ))
}

fn matches(overlay: &Overlay<'_, '_>, pattern: &[u8], name: &[u8]) -> Result<bool, Failure> {
    let (matches, steps) = glob::try_match(pattern, name);
    overlay.pass_keys(1)?;
    overlay.spend(steps).map(|()| matches)
}
