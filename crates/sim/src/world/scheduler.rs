//! Decides which thread runs when.

use std::time::Duration;

use fastrand::Rng;

use crate::random::{RngExt, us};
use crate::thread::{Thread, Threads};
use crate::timers::Timers;

/// The least that a step takes, so that time passes for a thread that never sleeps.
const STEP_MIN: Duration = us(1);

/// A thread runs when its sleep ends or something wakes it, and at no other time.
pub(super) struct Scheduler {
    rng: Rng,
    latency_max: Duration,
    /// By thread number. An entry counts only while `threads` has the same time.
    timers: Timers<usize>,
    threads: Vec<Schedule>,
}

#[derive(Clone, Default)]
struct Schedule {
    due_at: Option<Duration>,
    paused_until: Duration,
}

impl Scheduler {
    pub(super) fn new(latency_max: Duration, rng: Rng) -> Self {
        let threads = vec![Schedule::default(); Thread::COUNT];
        Self { rng, latency_max, timers: Timers::new(), threads }
    }

    pub(super) fn next_at(&self) -> Duration {
        self.timers.next_at()
    }

    /// The thread that is due [next](Self::next_at), unless it has run sooner or is paused.
    pub(super) fn pop(&mut self, now: Duration) -> Option<Thread> {
        let number = self.timers.pop()?;
        let schedule = &mut self.threads[number];
        schedule.due_at.take_if(|at| *at == now)?;
        let (thread, paused_until) = (Thread::from_number(number), schedule.paused_until);
        if now < paused_until {
            self.wake(thread, paused_until);
            return None;
        }
        Some(thread)
    }

    /// Has `thread` run soon after `at`, if not before.
    pub(super) fn wake(&mut self, thread: Thread, at: Duration) {
        let schedule = &mut self.threads[thread.number()];
        let at = at.max(schedule.paused_until) + STEP_MIN;
        if schedule.due_at.is_none_or(|due_at| due_at > at + self.latency_max) {
            let due_at = at + self.rng.up_to(self.latency_max);
            schedule.due_at = Some(due_at);
            self.timers.add(due_at, thread.number());
        }
    }

    pub(super) fn pause(&mut self, threads: Threads, until: Duration) {
        for thread in threads.iter() {
            self.threads[thread.number()].paused_until = until;
        }
    }

    pub(super) fn is_paused(&self, thread: Thread, now: Duration) -> bool {
        now < self.threads[thread.number()].paused_until
    }

    pub(super) fn resume(&mut self, threads: Threads, now: Duration) {
        for thread in threads.iter() {
            let schedule = &mut self.threads[thread.number()];
            if std::mem::take(&mut schedule.paused_until) > now && schedule.due_at.is_some() {
                self.wake(thread, now);
            }
        }
    }

    /// Ends every pause.
    pub(super) fn heal(&mut self, latency_max: Duration, now: Duration) {
        self.latency_max = latency_max;
        self.resume(Threads::ALL, now);
    }
}
