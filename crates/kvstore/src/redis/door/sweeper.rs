//! Has expired keys reclaimed. It asks by reads, which as a rule need no log entry.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use psmr_runtime::step::Proxy;

use super::{Outcome, Tag};
use crate::redis::request::{Answer, Ask, Request, Response};
use crate::{Command, KvStore, Reply};

const ROUND_INTERVAL: Duration = Duration::from_secs(1);

/// Enough to keep up with clients whose every key expires, and few enough not to hold them up.
const RECLAIMS_MAX: usize = 16;

pub(super) struct Sweeper {
    partitions: u16,
    round_at: Duration,
    /// The partitions that have keys to reclaim, and no command under way.
    overdue: VecDeque<u16>,
    /// The partitions that are overdue or have a command under way.
    busy: Vec<bool>,
    unanswered: usize,
}

impl Sweeper {
    pub(super) fn new(partitions: usize) -> Self {
        let (overdue, busy) = (VecDeque::new(), vec![false; partitions]);
        Self {
            partitions: partitions as u16,
            round_at: ROUND_INTERVAL,
            overdue,
            busy,
            unanswered: 0,
        }
    }

    pub(super) fn turn(&mut self, proxy: &mut Proxy<KvStore>, now: Duration) {
        while self.unanswered < RECLAIMS_MAX
            && let Some(partition) = self.overdue.pop_front()
        {
            self.submit(proxy, partition, Ask::Reclaim(partition));
        }
        if now >= self.round_at {
            self.round_at = now + ROUND_INTERVAL;
            for partition in 0..self.partitions {
                if !self.busy[usize::from(partition)] {
                    self.submit(proxy, partition, Ask::Deadline(partition));
                }
            }
        }
    }

    pub(super) fn finish(&mut self, partition: u32, outcome: Outcome) {
        self.unanswered -= 1;
        // This clock only says when to ask: the replicas go by the log's.
        let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
        match outcome {
            Ok(Ok(Reply::Redis(Response(Answer::Deadline(Some(at_ms))))))
                if now_ms > at_ms.into() =>
            {
                self.overdue.push_back(partition as u16);
            }
            _ => self.busy[partition as usize] = false,
        }
    }

    fn submit(&mut self, proxy: &mut Proxy<KvStore>, partition: u16, ask: Ask) {
        let tag = Tag { client: Tag::SWEEPER, number: partition.into() };
        let taken = proxy.submit(&Command::Redis(Box::new(Request(ask))), tag.pack()).is_ok();
        self.busy[usize::from(partition)] = taken;
        self.unanswered += usize::from(taken);
    }
}
