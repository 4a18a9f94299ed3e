//! The barrier and the doorbell in every interleaving, under loom's model of the memory system.
//!
//! The source files that ship are compiled here against loom's primitives. Loom fails a run that
//! races on a cell, and one in which a thread sleeps for ever.

#![allow(dead_code, reason = "the included files serve the whole runtime")]

#[path = "../../src/sync/barrier.rs"]
mod barrier;
#[path = "../../src/sync/doorbell.rs"]
mod doorbell;
#[path = "../../src/groups/set.rs"]
mod groups;

mod primitives {
    pub(crate) use loom::cell::UnsafeCell;
    pub(crate) use loom::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, fence};
}

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use barrier::{Held, Participant, SharedRef, participants};
use doorbell::Doorbell;
use groups::Groups;
use loom::sync::{Condvar, Mutex};
use psmr_runtime::limits;

/// A doorbell, and an eventfd's stand-in to sleep on.
#[derive(Clone)]
struct WakeTarget {
    doorbell: Arc<Doorbell>,
    event: Arc<(Mutex<bool>, Condvar)>,
}

impl WakeTarget {
    fn new() -> Self {
        let event = Arc::new((Mutex::new(false), Condvar::new()));
        let wake = {
            let event = event.clone();
            move || {
                *event.0.lock().unwrap() = true;
                event.1.notify_one();
            }
        };
        Self { doorbell: Arc::new(Doorbell::new(wake)), event }
    }

    /// A worker's loop, until `done`.
    fn run(&self, spins: u32, mut done: impl FnMut() -> bool) {
        self.doorbell.answer();
        while !done() {
            if !self.doorbell.spin(spins) && self.doorbell.may_sleep() {
                let mut woken = self.event.0.lock().unwrap();
                while !std::mem::take(&mut *woken) {
                    woken = self.event.1.wait(woken).unwrap();
                }
            }
            self.doorbell.answer();
        }
    }
}

/// The shared value and each worker's own are lists of what was done to them.
struct Worker {
    participant: Participant<Vec<u64>, Vec<u64>>,
    sleeper: WakeTarget,
}

impl Worker {
    fn alone(&mut self, mark: u64) -> (Vec<u64>, Vec<u64>) {
        let work = |mut held: Held<'_, Vec<u64>, Vec<u64>>| {
            held.owned[0].1.push(mark);
            (held.shared.get().clone(), held.owned[0].1.clone())
        };
        self.participant.alone(work).expect("not at a meeting")
    }

    fn meet(&mut self, ticket: u64, members: u64) {
        assert_eq!(self.meet_for(ticket, members, 1), 1);
    }

    /// A meeting takes three steps at most. Returns how many it took.
    fn meet_for(&mut self, ticket: u64, members: u64, steps: usize) -> usize {
        let mut taken = None;
        self.sleeper.run(0, || {
            taken = self.participant.meet(ticket, Groups(members), steps, |mut held, agreed| {
                let marks = ticket..ticket + agreed.min(3) as u64;
                held.owned.iter_mut().for_each(|(_, value)| value.extend(marks.clone()));
                if let SharedRef::Writable(shared) = held.shared {
                    shared.extend(marks.clone());
                }
                marks.count()
            });
            taken.is_some()
        });
        self.sleeper.doorbell.end_waiting();
        taken.unwrap()
    }
}

/// Runs one script on each of as many workers. The second member of a meeting leads it.
fn check(preemptions: Option<usize>, scripts: &'static [fn(Worker)]) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = preemptions;
    model.check(move || {
        let sleepers: Vec<_> = scripts.iter().map(|_| WakeTarget::new()).collect();
        let owned = sleepers.iter().map(|it| (Vec::new(), it.doorbell.clone()));
        let participants = participants(Vec::new(), owned, 1);
        let workers = participants
            .into_iter()
            .zip(sleepers)
            .map(|(participant, sleeper)| Worker { participant, sleeper });
        let spawn =
            |(worker, &script): (Worker, &fn(Worker))| loom::thread::spawn(move || script(worker));
        let threads: Vec<_> = workers.zip(scripts).map(spawn).collect();
        threads.into_iter().for_each(|thread| thread.join().unwrap());
    });
}

#[test]
fn no_ring_is_lost_and_each_publishes_what_came_before() {
    for spins in [0, 1] {
        let mut model = loom::model::Builder::new();
        model.preemption_bound = Some(3);
        model.check(move || {
            let (sleeper, count) = (WakeTarget::new(), Arc::new(primitives::AtomicU8::new(0)));
            for _ in 0..2 {
                let (doorbell, count) = (sleeper.doorbell.clone(), count.clone());
                loom::thread::spawn(move || {
                    count.fetch_add(1, Relaxed);
                    doorbell.ring();
                });
            }
            sleeper.run(spins, || count.load(Relaxed) == 2);
        });
    }
}

#[test]
fn a_meeting_runs_once_between_each_workers_own_commands() {
    fn script(mut worker: Worker) {
        assert_eq!(worker.alone(100), (vec![], vec![100]));
        worker.meet(0, 0b11);
        assert_eq!(worker.alone(101), (vec![0], vec![100, 0, 101]));
    }
    check(None, &[script, script]);
}

#[test]
fn meetings_in_a_row_are_not_mistaken_for_each_other() {
    fn script(mut worker: Worker) {
        worker.meet(1, 0b11);
        worker.meet(2, 0b11);
        assert_eq!(worker.alone(100), (vec![1, 2], vec![1, 2, 100]));
    }
    check(Some(4), &[script, script]);
}

#[test]
fn a_meeting_goes_as_far_as_every_member_is_ready_and_all_learn_how_far() {
    check(
        Some(3),
        &[
            |mut worker| {
                assert_eq!([worker.meet_for(0, 0b11, 9), worker.meet_for(2, 0b11, 7)], [2, 3]);
                assert_eq!(worker.meet_for(5, 0b11, 1), 1);
            },
            |mut worker| {
                assert_eq!([worker.meet_for(0, 0b11, 2), worker.meet_for(2, 0b11, 8)], [2, 3]);
                assert_eq!(worker.meet_for(5, 0b11, 5), 1);
                assert_eq!(worker.alone(100).1, [0, 1, 2, 3, 4, 5, 100]);
            },
        ],
    );
}

#[test]
fn overlapping_meetings_with_different_leaders_keep_their_order() {
    check(
        Some(2),
        &[
            |mut worker| {
                assert_eq!(worker.alone(100), (vec![], vec![100]));
                worker.meet(2, 0b111);
                assert_eq!(worker.alone(101), (vec![2], vec![100, 2, 101]));
            },
            |mut worker| {
                worker.meet(1, 0b110);
                worker.meet(2, 0b111);
                assert_eq!(worker.alone(100), (vec![2], vec![1, 2, 100]));
            },
            |mut worker| {
                worker.meet(1, 0b110);
                assert_eq!(worker.alone(100), (vec![], vec![1, 100]));
                worker.meet(2, 0b111);
                assert_eq!(worker.alone(101), (vec![2], vec![1, 100, 2, 101]));
            },
        ],
    );
}

#[test]
fn a_participant_that_is_away_gets_no_state() {
    check(
        None,
        &[
            |mut worker| {
                let lead = |_: Held<'_, _, _>, _| unreachable!("not the leader");
                assert!(worker.participant.meet(0, Groups(0b11), 1, lead).is_none());
                assert!(worker.participant.alone(|_| ()).is_none());
                worker.meet(0, 0b11);
            },
            |mut worker| worker.meet(0, 0b11),
        ],
    );
}
