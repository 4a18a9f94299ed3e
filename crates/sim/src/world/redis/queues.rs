//! What a Redis client asks of a queue. The first queue is a list, and the second a sorted set.

use std::time::Duration;

use fastrand::Rng;

use super::request::Reply;
use crate::check::queues::{Job, QUEUES, QueueHistory};
use crate::check::redis::Answer;

#[derive(Clone, Copy, Debug)]
pub(super) enum QueueRequest {
    Push {
        job: usize,
    },
    Pop {
        queue: usize,
        timeout: Duration,
    },
    /// Pops all that there is.
    Drain {
        queue: usize,
    },
}

impl QueueRequest {
    pub(super) fn draw(rng: &mut Rng, history: &mut QueueHistory) -> Self {
        match (rng.usize(..QUEUES), rng.u64(..5)) {
            (queue, 0..2) => Self::push(queue, history),
            (queue, patience) => {
                Self::Pop { queue, timeout: Duration::from_millis(patience * 200) }
            }
        }
    }

    pub(super) fn push(queue: usize, history: &mut QueueHistory) -> Self {
        history.jobs.push(Job { queue, push: Answer::NotDone, pops: 0 });
        Self::Push { job: history.jobs.len() - 1 }
    }

    pub(super) fn line(self, history: &QueueHistory) -> String {
        match self {
            Self::Push { job } if history.jobs[job].queue == 0 => format!("rpush queue0 {job}"),
            Self::Push { job } => format!("zadd queue1 -1 {job}"),
            Self::Pop { queue, timeout } => {
                format!("{} queue{queue} {}", ["blpop", "bzpopmin"][queue], timeout.as_secs_f64())
            }
            Self::Drain { queue } => format!("{} queue{queue} 9999", ["lpop", "zpopmin"][queue]),
        }
    }

    pub(super) fn note_sent(self, history: &mut QueueHistory) {
        match self {
            Self::Push { job } => history.jobs[job].push = Answer::Unknown,
            Self::Pop { queue, .. } => history.unknown_pops[queue] += 1,
            Self::Drain { .. } => {}
        }
    }

    pub(super) fn note_reply(self, reply: &Reply, now: Duration, history: &mut QueueHistory) {
        match (self, reply.answer(now)) {
            (Self::Push { job }, answer) => history.jobs[job].push = answer,
            (Self::Pop { queue, .. }, Answer::Done(_) | Answer::NotDone) => {
                history.unknown_pops[queue] -= 1
            }
            _ => {}
        }
        // Neither a key nor a score reads as the number of a job.
        if let Reply::Strings(strings) = reply {
            strings
                .iter()
                .flat_map(|it| it.parse::<usize>())
                .for_each(|job| history.jobs[job].pops += 1);
        }
    }
}
