//! `SLOWLOG` and `LATENCY`: the slow commands of one node's clients.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::Session;
use super::local::LocalResult;
use crate::Bytes;
use crate::redis_commands::parse_integer;
use crate::redis_commands::value::Value;

/// Each entry may hold over 4 KiB.
pub(super) const ENTRIES_MAX: i64 = 10_000;
/// Of one event. A second has at most one.
const SAMPLES_MAX: usize = 160;
/// Whoever sets a lower threshold wants to see ordinary commands.
const SLOW_US_MIN: u64 = 1000;

pub(super) struct SlowLog {
    /// These three are settings. Off are a negative `slower_than_us`, and a `latency_ms` of zero.
    pub(super) slower_than_us: AtomicI64,
    pub(super) max_len: AtomicI64,
    pub(super) latency_ms: AtomicI64,
    records: Mutex<Records>,
}

#[derive(Default)]
struct Records {
    /// The latest first.
    entries: VecDeque<Entry>,
    next_id: i64,
    events: BTreeMap<&'static str, Samples>,
}

struct Entry {
    id: i64,
    unix_seconds: i64,
    time_us: i64,
    words: Vec<Bytes>,
    client: (SocketAddr, Bytes),
}

#[derive(Default)]
struct Samples {
    /// A second, and its worst time in milliseconds. The latest is last.
    recent: VecDeque<[i64; 2]>,
    worst_ms: i64,
}

impl SlowLog {
    pub(super) fn new() -> Self {
        let (slower_than_us, max_len, latency_ms) = (10_000.into(), 128.into(), 10.into());
        Self { slower_than_us, max_len, latency_ms, records: Mutex::default() }
    }

    #[inline]
    pub(super) fn wants_everything(&self) -> bool {
        self.is_slow(SLOW_US_MIN - 1)
    }

    #[inline]
    pub(super) fn is_off(&self) -> bool {
        self.slower_than_us.load(Relaxed) < 0
    }

    #[inline]
    pub(super) fn is_notable(&self, time_us: u64) -> bool {
        self.is_slow(time_us) || self.is_spike(time_us)
    }

    pub(super) fn add(
        &self,
        (event, words): (&'static str, Vec<Bytes>),
        client: (SocketAddr, Bytes),
        unix_seconds: u64,
        time_us: u64,
    ) {
        let (records, unix_seconds) = (&mut *self.records(), unix_seconds as i64);
        if self.is_spike(time_us) {
            let (samples, time_ms) =
                (records.events.entry(event).or_default(), time_us as i64 / 1000);
            let same_second = samples.recent.pop_back_if(|[second, _]| *second == unix_seconds);
            samples
                .recent
                .push_back([unix_seconds, time_ms.max(same_second.map_or(0, |[_, ms]| ms))]);
            samples.recent.drain(..samples.recent.len().saturating_sub(SAMPLES_MAX));
            samples.worst_ms = samples.worst_ms.max(time_ms);
        }
        if self.is_slow(time_us) {
            let (id, time_us) = (records.next_id, time_us as i64);
            records.entries.push_front(Entry { id, unix_seconds, time_us, words, client });
            records.entries.truncate(self.max_len.load(Relaxed) as usize);
            records.next_id += 1;
        }
    }

    #[inline]
    fn is_slow(&self, time_us: u64) -> bool {
        time_us >= self.slower_than_us.load(Relaxed).cast_unsigned()
    }

    #[inline]
    fn is_spike(&self, time_us: u64) -> bool {
        (1..=time_us / 1000).contains(&self.latency_ms.load(Relaxed).cast_unsigned())
    }

    fn records(&self) -> MutexGuard<'_, Records> {
        self.records.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) fn get(session: &mut Session, words: &[Bytes]) -> LocalResult {
    let count = match words {
        [] => 10,
        [word] if let Some(count @ -1..) = parse_integer(word) => count as usize,
        [_] => return Err(Value::error("count should be greater than or equal to -1")),
        _ => return Err(Value::wrong_arity("slowlog|get")),
    };
    let describe = |Entry { id, unix_seconds, time_us, words, client: (from, name) }: &Entry| {
        let words = Value::Array(words.iter().cloned().map(Value::Bulk).collect());
        let rest = [words, from.to_string().as_str().into(), name.clone().into()];
        Value::Array(
            [*id, *unix_seconds, *time_us].map(Value::Integer).into_iter().chain(rest).collect(),
        )
    };
    Ok(Value::Array(
        session.server.slow_log.records().entries.iter().take(count).map(describe).collect(),
    ))
}

pub(super) fn len(session: &mut Session, _: &[Bytes]) -> LocalResult {
    Ok(session.server.slow_log.records().entries.len().into())
}

pub(super) fn reset(session: &mut Session, _: &[Bytes]) -> LocalResult {
    session.server.slow_log.records().entries.clear();
    Ok(Value::OK)
}

pub(super) fn latest(session: &mut Session, _: &[Bytes]) -> LocalResult {
    let describe = |(&event, samples): (&&str, &Samples)| {
        let numbers =
            samples.recent.back().into_iter().flatten().copied().chain([samples.worst_ms]);
        Value::Array([event.into()].into_iter().chain(numbers.map(Value::Integer)).collect())
    };
    Ok(Value::Array(session.server.slow_log.records().events.iter().map(describe).collect()))
}

pub(super) fn history(session: &mut Session, words: &[Bytes]) -> LocalResult {
    let records = session.server.slow_log.records();
    let samples = records.events.iter().filter(|(event, _)| *event.as_bytes() == *words[0]);
    let describe = |sample: &[i64; 2]| Value::Array(sample.map(Value::Integer).into());
    Ok(Value::Array(samples.flat_map(|(_, samples)| &samples.recent).map(describe).collect()))
}

pub(super) fn reset_events(session: &mut Session, names: &[Bytes]) -> LocalResult {
    let events = &mut session.server.slow_log.records().events;
    let is_named =
        |event: &str| names.is_empty() || names.iter().any(|it| **it == *event.as_bytes());
    Ok(events.extract_if(.., |event, _| is_named(event)).count().into())
}
