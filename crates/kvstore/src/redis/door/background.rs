//! What a door does for no client: it has expired keys reclaimed. It looks for them by reads, which as
//! a rule need no log entry.

use std::collections::VecDeque;
use std::time::Duration;

use psmr_runtime::step::Proxy;

use crate::redis::client::{ProxyResult, Tag};
use crate::redis_commands::request::{Request, RequestKind, Response, ResponseKind};
use crate::{Command, KvStore, Reply};

const ROUND_INTERVAL: Duration = Duration::from_secs(1);

/// Enough to keep up with clients whose every key expires, and few enough not to hold them up.
const RECLAIMS_MAX: usize = 16;

pub(super) struct BackgroundTasks {
    partitions: u16,
    round_at: Duration,
    /// The partitions that have keys to reclaim, and no command under way.
    overdue: VecDeque<u16>,
    /// The partitions that are overdue or have a command under way.
    busy: Vec<bool>,
    unanswered: usize,
    /// As the node has last told it. It only says when to ask: the replicas go by the log's time.
    pub(super) unix_time: Duration,
}

impl BackgroundTasks {
    pub(super) fn new(partitions: usize) -> Self {
        let (overdue, busy) = (VecDeque::new(), vec![false; partitions]);
        Self {
            partitions: partitions as u16,
            round_at: ROUND_INTERVAL,
            overdue,
            busy,
            unanswered: 0,
            unix_time: Duration::ZERO,
        }
    }

    pub(super) fn turn(&mut self, proxy: &mut Proxy<KvStore>, now: Duration) {
        while self.unanswered < RECLAIMS_MAX
            && let Some(partition) = self.overdue.pop_front()
        {
            self.submit(proxy, partition, RequestKind::Reclaim(partition));
        }
        if now >= self.round_at {
            self.round_at = now + ROUND_INTERVAL;
            for partition in 0..self.partitions {
                if !self.busy[usize::from(partition)] {
                    self.submit(proxy, partition, RequestKind::Deadline(partition));
                }
            }
        }
    }

    pub(super) fn finish(&mut self, partition: u32, result: ProxyResult) {
        self.unanswered -= 1;
        let now_ms = self.unix_time.as_millis();
        match result {
            Ok(Ok(Reply::Redis(Response(ResponseKind::Deadline(Some(at_ms))))))
                if now_ms > at_ms.into() =>
            {
                self.overdue.push_back(partition as u16);
            }
            _ => self.busy[partition as usize] = false,
        }
    }

    fn submit(&mut self, proxy: &mut Proxy<KvStore>, partition: u16, what: RequestKind) {
        let tag = Tag { client: Tag::BACKGROUND, number: partition.into() };
        let taken = proxy.submit(&Command::Redis(Request(what)), tag.pack()).is_ok();
        self.busy[usize::from(partition)] = taken;
        self.unanswered += usize::from(taken);
    }
}
