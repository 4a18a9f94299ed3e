//! Chooses the node whose front doors send a stream most of its runs, so that it may coordinate.
//!
//! A command then reaches the coordinator, and its reply the door, without a message. That pays while
//! messages are what commands cost. Under a heavy load it is execution, which spread coordinators share out.

use std::collections::BTreeMap;
use std::mem;
use std::time::Duration;

use psmr_paxos::NodeId;

/// Well below the time that a new coordinator waits before it hands over, so it knows by then to stay.
const PERIOD: Duration = Duration::from_millis(250);
/// A period with fewer runs is idle. A door's own housekeeping stays below this.
const RUNS_MIN: u64 = 100;
/// In one period, on the stream's worker. Twice as many end a stay.
const COMMANDS_MAX: u64 = 50_000;
/// How many busy periods have to call for a move, with no other in between. This doubles whenever
/// the stream comes straight back.
const PATIENCE_MIN: u32 = 8;
const PATIENCE_MAX: u32 = 1024;
/// After so many idle periods, the coordinators spread again.
const IDLE_PERIODS: u32 = 40;

pub(crate) struct Favourite {
    me: NodeId,
    /// While this node coordinates.
    term: Option<Term>,
    patience: u32,
    /// When it last gave the stream to a favourite.
    left_at: Option<Duration>,
}

#[derive(Default)]
struct Term {
    node: Option<NodeId>,
    /// What the last busy periods have called for, and how many in a row.
    wish: (Option<NodeId>, u32),
    idle_periods: u32,
    /// This period's runs, by the replica that their client runs in.
    runs: BTreeMap<Option<NodeId>, u64>,
    /// When it began, and how many commands the worker had run by then.
    start: (Duration, u64),
}

impl Favourite {
    pub(super) fn new(me: NodeId) -> Self {
        Self { me, term: None, patience: PATIENCE_MIN, left_at: None }
    }

    pub(crate) fn count_run(&mut self, home: Option<NodeId>) {
        if let Some(term) = &mut self.term {
            *term.runs.entry(home).or_default() += 1;
        }
    }

    /// The favourite at `now`, by when the worker has run so many `commands` in all.
    pub(super) fn choose(
        &mut self,
        is_coordinator: bool,
        now: Duration,
        commands: u64,
    ) -> Option<NodeId> {
        match &mut self.term {
            Some(term) if !is_coordinator => {
                self.left_at = term.node.filter(|&node| node != self.me).map(|_| now);
                self.term = None;
            }
            Some(term) if now >= term.start.0 + PERIOD => {
                let (_, before) = mem::replace(&mut term.start, (now, commands));
                term.end_period(self.me, commands - before, self.patience);
            }
            None if is_coordinator => {
                let is_back = self.left_at.is_some_and(|at| now < at + PERIOD * IDLE_PERIODS);
                self.patience =
                    if is_back { PATIENCE_MAX.min(2 * self.patience) } else { PATIENCE_MIN };
                self.term = Some(Term { start: (now, commands), ..Term::default() });
            }
            _ => {}
        }
        self.term.as_ref()?.node
    }
}

impl Term {
    fn end_period(&mut self, me: NodeId, commands: u64, patience: u32) {
        let runs = mem::take(&mut self.runs);
        let total: u64 = runs.values().sum();
        if total < RUNS_MIN {
            self.idle_periods += 1;
            if self.idle_periods >= IDLE_PERIODS {
                (self.node, self.wish, self.idle_periods) = Default::default();
            }
            return;
        }
        // Staying takes less than moving, or a load near a limit would move the stream to and fro.
        let wish = runs.into_iter().find_map(|(home, runs)| match home? {
            home if home == me => (runs * 2 > total && commands <= 2 * COMMANDS_MAX).then_some(me),
            home => (runs * 4 >= total * 3 && commands <= COMMANDS_MAX).then_some(home),
        });
        self.wish = (wish, if wish == self.wish.0 { self.wish.1.saturating_add(1) } else { 1 });
        self.idle_periods = 0;
        if wish == Some(me) || self.wish.1 >= if wish.is_some() { patience } else { PATIENCE_MIN } {
            self.node = wish;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ME: NodeId = 1;
    const OTHER: NodeId = 2;

    struct Coordinator {
        favourite: Favourite,
        now: Duration,
        commands: u64,
    }

    impl Coordinator {
        fn new() -> Self {
            let mut it = Self { favourite: Favourite::new(ME), now: Duration::ZERO, commands: 0 };
            it.come_back_after(0);
            it
        }

        fn come_back_after(&mut self, periods: u32) {
            assert_eq!(self.favourite.choose(false, self.now, self.commands), None);
            self.now += PERIOD * periods;
            assert_eq!(self.favourite.choose(true, self.now, self.commands), None);
        }

        /// The favourite after so many `periods`, each with `runs` from `home` and `others` from native clients.
        fn after(
            &mut self,
            periods: u32,
            (home, runs, others): (NodeId, u64, u64),
            commands: u64,
        ) -> Option<NodeId> {
            let period = |_| {
                (0..runs).for_each(|_| self.favourite.count_run(Some(home)));
                (0..others).for_each(|_| self.favourite.count_run(None));
                (self.now, self.commands) = (self.now + PERIOD, self.commands + commands);
                self.favourite.choose(true, self.now, self.commands)
            };
            (0..periods).map(period).reduce(|_, last| last).flatten()
        }
    }

    #[test]
    fn only_a_lasting_light_load_from_one_node_moves_a_coordinator() {
        let mut it = Coordinator::new();
        assert_eq!(it.after(100, (OTHER, 70, 30), 1_000), None);
        assert_eq!(it.after(100, (OTHER, 10, 0), 1_000), None);
        assert_eq!(it.after(100, (OTHER, 100, 0), 60_000), None);
        assert_eq!(it.after(PATIENCE_MIN - 1, (OTHER, 80, 20), 1_000), None);
        assert_eq!(it.after(3, (OTHER, 0, 0), 0), None);
        assert_eq!(it.after(1, (OTHER, 80, 20), 1_000), Some(OTHER));
    }

    #[test]
    fn a_coordinator_stays_with_its_own_doors_until_they_are_idle_or_too_busy() {
        let mut it = Coordinator::new();
        assert_eq!(it.after(1, (ME, 60, 40), 60_000), Some(ME));
        assert_eq!(it.after(IDLE_PERIODS - 1, (ME, 2, 4), 256), Some(ME));
        assert_eq!(it.after(1, (ME, 2, 4), 256), None);
        assert_eq!(it.after(1, (ME, 100, 0), 1_000), Some(ME));
        assert_eq!(it.after(PATIENCE_MIN, (ME, 100, 0), 200_000), None);
    }

    #[test]
    fn a_stream_that_comes_straight_back_waits_ever_longer() {
        let mut it = Coordinator::new();
        for (patience, away) in [(8, 4), (16, 4), (32, IDLE_PERIODS), (8, 0)] {
            assert_eq!(it.after(patience - 1, (OTHER, 100, 0), 1_000), None);
            assert_eq!(it.after(1, (OTHER, 100, 0), 1_000), Some(OTHER));
            it.come_back_after(away);
        }
    }
}
