//! Counts and times a connection's commands, each from when the door takes it until its reply is ready.
//!
//! A slow command's words are gone by the time that it turns out to be slow, so they are kept. Of a *brief*
//! one, which is slow only if it has to wait, the key is enough. A pipeline's run of those is kept as one.

use std::collections::VecDeque;
use std::time::Duration;

use super::Session;
use crate::Bytes;
use crate::redis_commands::Call;
use crate::redis_commands::value::Value;

/// As in Redis.
const WORDS_MAX: usize = 32;
const WORD_BYTES_MAX: usize = 128;

/// One stall holds up many brief commands, which would push its cause out of the log. So a door logs one
/// of them in this time.
const BRIEF_INTERVAL: Duration = Duration::from_millis(100);

/// By their numbers.
#[derive(Default)]
pub(super) struct Timings(VecDeque<Timing>);

struct Timing {
    /// Of the requests from this number on, so many, and how many of those have no reply yet.
    first: u32,
    len: u16,
    open: u16,
    name: &'static str,
    started: Duration,
    kept: Kept,
}

enum Kept {
    /// With the number of further arguments.
    Key(Bytes, usize),
    /// The first of them, or none, and how many there were.
    Words(Vec<Bytes>, usize),
    /// It may wait for other clients, which is no slowness.
    Nothing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pace {
    /// It has a key for its first argument.
    Brief,
    /// As a rule the door answers it at once.
    Instant,
    Any,
    Waiting,
}

impl Pace {
    #[inline]
    pub(super) fn of(call: &Call) -> Self {
        match call {
            _ if call.may_wait() => Self::Waiting,
            _ if call.is_brief() => Self::Brief,
            _ => Self::Any,
        }
    }
}

impl Session {
    #[inline]
    pub(super) fn start_timing(
        &mut self,
        number: u32,
        (name, pace): (&'static str, Pace),
        words: &[Bytes],
    ) {
        let (started, meters) = (self.door.now.get(), &self.door.meters);
        meters.commands.add(1);
        meters.of(name).calls.add(1);
        let log = &self.server.slow_log;
        let kept = match (pace, self.timings.0.back_mut()) {
            (Pace::Brief, last) if !log.wants_everything() => {
                if let Some(last) = last
                    && last.started == started
                    && std::ptr::eq(last.name, name)
                    && last.first.wrapping_add(last.len.into()) == number
                    && matches!(last.kept, Kept::Key(..))
                    && last.len < u16::MAX
                {
                    (last.len, last.open) = (last.len + 1, last.open + 1);
                    return;
                }
                Kept::Key(words[1].clone(), words.len() - 2)
            }
            (Pace::Waiting, _) => Kept::Nothing,
            (Pace::Instant, _) if !log.wants_everything() => Kept::Words(Vec::new(), words.len()),
            _ if log.is_off() || may_hold_password(name) => Kept::Words(Vec::new(), words.len()),
            _ => Kept::Words(words[..words.len().min(WORDS_MAX)].to_vec(), words.len()),
        };
        self.timings.0.push_back(Timing { first: number, len: 1, open: 1, name, started, kept });
    }

    /// Takes in the reply to request `number`, or `None` if the connection is to word its failure.
    #[inline]
    pub(super) fn end_timing(&mut self, number: u32, reply: Option<&Value>) {
        let meters = &self.door.meters;
        let has_failed = reply.is_none_or(|reply| meters.note_reply(reply));
        let Some(place) = self.timings.place_of(number) else { return };
        let (timing, now) = (&self.timings.0[place], self.door.now.get());
        let own = meters.of(timing.name);
        own.failed.add(has_failed.into());
        match reply.filter(|_| timing.name == "get" && !has_failed) {
            Some(Value::Null) => meters.misses.add(1),
            Some(Value::Encoded(bytes)) if matches!(**bytes, [b'$', b'-', ..] | [b'_', ..]) => {
                meters.misses.add(1)
            }
            Some(Value::Bulk(_) | Value::Encoded(_)) => meters.hits.add(1),
            _ => {}
        }
        if !matches!(timing.kept, Kept::Nothing) {
            let time = now.saturating_sub(timing.started);
            let time_us = time.as_micros() as u64;
            own.time_us.add(time_us);
            meters.latencies.observe_time(time);
            if self.server.slow_log.is_notable(time_us) {
                self.note_slowness(timing, number, time_us);
            }
        }
        let timing = &mut self.timings.0[place];
        timing.open -= 1;
        if timing.open == 0 {
            self.timings.0.remove(place);
        }
    }

    #[cold]
    fn note_slowness(&self, timing: &Timing, number: u32, time_us: u64) {
        let (now, logged_at) = (self.door.now.get(), &self.door.brief_logged_at);
        let (event, words) = match &timing.kept {
            Kept::Key(key, more) if logged_at.get().is_none_or(|at| now >= at + BRIEF_INTERVAL) => {
                logged_at.set(Some(now));
                // The key is that of the first of a run.
                let words = [timing.name.into(), key.clone()];
                let known = if number == timing.first { &words[..] } else { &[] };
                ("fast-command", excerpt(timing.name, known, more + 2))
            }
            Kept::Words(words, len) => ("command", excerpt(timing.name, words, *len)),
            Kept::Key(..) | Kept::Nothing => return,
        };
        let client = (self.from, self.server.name_of(self.id).unwrap_or_default());
        self.server.slow_log.add((event, words), client, self.server.time().as_secs(), time_us);
    }
}

impl Timings {
    #[inline]
    fn place_of(&self, number: u32) -> Option<usize> {
        let holds = |timing: &Timing| number.wrapping_sub(timing.first) < timing.len.into();
        let oldest = self.0.front()?;
        if holds(oldest) {
            return Some(0);
        }
        let offset = |number: u32| number.wrapping_sub(oldest.first);
        let place =
            self.0.partition_point(|it| offset(it.first) <= offset(number)).checked_sub(1)?;
        holds(&self.0[place]).then_some(place)
    }
}

/// Also one that is in the wrong place.
fn may_hold_password(name: &str) -> bool {
    matches!(name, "auth" | "hello" | "acl|setuser" | "acl|dryrun" | "config|set")
}

/// Of a command of `len` words, of which the first are `known`.
fn excerpt(name: &str, known: &[Bytes], len: usize) -> Vec<Bytes> {
    let mut words: Vec<Bytes> = match known {
        [] => name.split('|').map(Bytes::from).collect(),
        _ => known.iter().take(WORDS_MAX - usize::from(len > WORDS_MAX)).map(shortened).collect(),
    };
    match len.saturating_sub(words.len()) {
        0 => {}
        _ if may_hold_password(name) => words.push("(redacted)".into()),
        count => words.push(format!("... ({count} more arguments)").into()),
    }
    words
}

fn shortened(word: &Bytes) -> Bytes {
    match word.split_at_checked(WORD_BYTES_MAX) {
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat().into()
        }
        _ => word.clone(),
    }
}
