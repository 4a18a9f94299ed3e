//! What a Redis client asks, its bytes, and what its replies mean.

use std::time::Duration;

use fastrand::Rng;

use super::queues::QueueRequest;
use crate::check::channels::{Message, Subscription};
use crate::check::redis::{Answer, Append, Lease, Read, RedisHistory};
use crate::random::{RngExt, ms};

pub(super) const LISTS: usize = 4;
const LOCKS: usize = 3;

/// So many fillers of so many bytes are too long for one reply.
const FILLERS: usize = 65;
const FILLER_BYTES: usize = 64 << 10;

/// Takes lists and numbers in turn. It declares only the first list, so a second one may widen it.
const APPEND: &str =
    "for at = 1, #ARGV, 2 do redis.call('append', ARGV[at], ARGV[at + 1]) end return 1";

#[derive(Clone, Debug)]
pub(super) enum Request {
    /// Appends each of these numbers to its list. Several make a transaction. For some numbers a script does it.
    Append(Vec<usize>),
    Read {
        list: usize,
        /// How many appends were drawn before it.
        after: usize,
    },
    /// Reads the list behind its filler, many times over, which it may first have to write.
    LongRead {
        list: usize,
        after: usize,
        fills: bool,
    },
    Lock {
        lock: usize,
        span: Duration,
    },
    Ping,
    Queue(QueueRequest),
    /// The message with this number.
    Publish(usize),
    Subscribe,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Reply {
    Error(String),
    Null,
    Bulk(String),
    /// An array of those.
    Strings(Vec<String>),
    /// A status, a number, or an array of those.
    Other,
}

impl Request {
    pub(super) fn draw(rng: &mut Rng, history: &mut RedisHistory) -> Self {
        let list = rng.usize(..LISTS);
        let mut append = |list| {
            history.appends.push(Append { list, connection: 0, outcome: Answer::NotDone });
            history.appends.len() - 1
        };
        match rng.u32(..10) {
            0..=3 => Self::Append(vec![append(list)]),
            4 => Self::Append(vec![append(list), append(rng.usize(..LISTS))]),
            5..=6 => Self::read(list, history),
            7..=8 => {
                Self::Lock { lock: rng.usize(..LOCKS), span: ms(rng.pick(&[100, 3000, 6000])) }
            }
            _ => Self::Ping,
        }
    }

    pub(super) fn publish(now: Duration, history: &mut RedisHistory) -> Self {
        history.channel.messages.push(Message { drawn_at: now, outcome: Answer::NotDone });
        Self::Publish(history.channel.messages.len() - 1)
    }

    pub(super) fn read(list: usize, history: &RedisHistory) -> Self {
        Self::Read { list, after: history.appends.len() }
    }

    pub(super) fn long_read(rng: &mut Rng, history: &RedisHistory) -> Self {
        Self::LongRead { list: rng.usize(..2), after: history.appends.len(), fills: rng.bool() }
    }

    /// Its commands, as inline lines. The last one's reply tells the outcome.
    pub(super) fn lines(&self, history: &RedisHistory) -> Vec<String> {
        let append =
            |&number: &usize| format!("append list{} {number},", history.appends[number].list);
        match self {
            Self::Append(numbers) if numbers[0] % 3 == 0 => {
                let list = |number: usize| history.appends[number].list;
                let pairs =
                    numbers.iter().map(|&number| format!(" list{} {number},", list(number)));
                vec![format!(
                    "eval \"{APPEND}\" 1 list{}{}",
                    list(numbers[0]),
                    String::from_iter(pairs)
                )]
            }
            Self::Append(numbers) if numbers.len() == 1 => vec![append(&numbers[0])],
            Self::Append(numbers) => {
                [vec!["multi".into()], numbers.iter().map(append).collect(), vec!["exec".into()]]
                    .concat()
            }
            Self::Read { list, .. } => vec![format!("get list{list}")],
            Self::LongRead { list, fills, .. } => {
                let filler = format!("{{list{list}}}filler ");
                let fill = format!("setrange {filler}{} .", FILLER_BYTES - 1);
                let read = format!("mget {}list{list}", filler.repeat(FILLERS));
                fills.then_some(fill).into_iter().chain([read]).collect()
            }
            Self::Lock { lock, span } => {
                vec![format!("set lock{lock} 1 nx px {}", span.as_millis())]
            }
            Self::Ping => vec!["ping".into()],
            Self::Queue(request) => vec![request.line(&history.queues)],
            Self::Publish(number) => vec![format!("publish news {number}")],
            Self::Subscribe => vec!["subscribe news".into()],
        }
    }

    pub(super) fn note_sent(&self, connection: u64, history: &mut RedisHistory) {
        let numbers = match self {
            Self::Append(numbers) => numbers,
            Self::Queue(request) => return request.note_sent(&mut history.queues),
            Self::Publish(number) => {
                return history.channel.messages[*number].outcome = Answer::Unknown;
            }
            _ => return,
        };
        for &number in numbers {
            let append = &mut history.appends[number];
            (append.connection, append.outcome) = (connection, Answer::Unknown);
        }
    }

    pub(super) fn note_reply(
        &self,
        reply: &Reply,
        connection: u64,
        [sent_at, now]: [Duration; 2],
        history: &mut RedisHistory,
    ) {
        match (self, reply) {
            (&Self::Publish(number), _) => {
                history.channel.messages[number].outcome = reply.answer(now)
            }
            (Self::Subscribe, Reply::Strings(_)) => {
                history
                    .channel
                    .subscriptions
                    .push(Subscription { confirmed_at: now, numbers: Vec::new() });
            }
            (Self::Queue(request), _) => request.note_reply(reply, now, &mut history.queues),
            (Self::Append(numbers), Reply::Other | Reply::Error(_)) => {
                let outcome = reply.answer(now);
                numbers.iter().for_each(|&number| history.appends[number].outcome = outcome);
            }
            (&Self::Read { list, after }, Reply::Null | Reply::Bulk(_)) => {
                let text = if let Reply::Bulk(text) = reply { text } else { "" };
                let numbers =
                    text.split_terminator(',').map(|it| it.parse().expect("it is a number"));
                let (answered_at, numbers) = (now, numbers.collect());
                history.reads.push(Read { list, connection, after, sent_at, answered_at, numbers });
            }
            (&Self::LongRead { list, after, .. }, Reply::Strings(_) | Reply::Other) => {
                let strings = if let Reply::Strings(strings) = reply { &strings[..] } else { &[] };
                let fillers = strings
                    .iter()
                    .take_while(|it| it.len() == FILLER_BYTES && it.ends_with('.'))
                    .count();
                assert!([0, FILLERS].contains(&fillers), "a long reply has {fillers} fillers");
                let own = strings.get(fillers).cloned().map_or(Reply::Null, Reply::Bulk);
                Self::Read { list, after }.note_reply(&own, connection, [sent_at, now], history);
            }
            (&Self::Lock { lock, span }, Reply::Other) => {
                history.leases.push(Lease { lock, sent_at, granted_at: now, span });
            }
            (Self::Lock { .. }, Reply::Null)
            | (Self::Ping, Reply::Other)
            | (_, Reply::Error(_)) => {}
            _ => panic!("{reply:?} is no reply to {self:?}"),
        }
    }
}

impl Reply {
    pub(super) fn is_long(&self) -> bool {
        matches!(self, Self::Strings(strings) if strings.len() >= FILLERS && strings[0].len() == FILLER_BYTES)
    }

    /// What it says of a write.
    pub(super) fn answer(&self, now: Duration) -> Answer {
        match self {
            Self::Error(text) if text.contains(" not done: ") => Answer::NotDone,
            Self::Error(text) if text.starts_with("UNKNOWN ") => Answer::Unknown,
            Self::Error(text) => panic!("a write has got `{text}`"),
            _ => Answer::Done(now),
        }
    }

    /// The first reply in `input` and what follows it, if it has all arrived.
    pub(super) fn parse(input: &str) -> Option<(Self, &str)> {
        let (line, rest) = input.split_once("\r\n")?;
        Some(match (line.split_at(1), line[1..].parse::<usize>()) {
            (("-", text), _) => (Self::Error(text.into()), rest),
            (("$" | "*", "-1"), _) => (Self::Null, rest),
            (("$", _), Ok(len)) => (Self::Bulk(rest.get(..len)?.into()), rest.get(len + 2..)?),
            (("*", _), Ok(len)) => {
                let (mut strings, mut rest) = (Vec::new(), rest);
                for _ in 0..len {
                    let item;
                    (item, rest) = Self::parse(rest)?;
                    if let Self::Bulk(string) = item {
                        strings.push(string);
                    }
                }
                (if strings.is_empty() { Self::Other } else { Self::Strings(strings) }, rest)
            }
            (("+" | ":", _), _) => (Self::Other, rest),
            _ => panic!("a door has sent `{line}`"),
        })
    }
}
