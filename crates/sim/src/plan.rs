//! The load and the faults of a run, all drawn before it starts.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;

use crate::dice::{Dice, ms, us};
use crate::network::{Effect, Obstacle};
use crate::setup::Setup;
use crate::thread::{Thread, Threads};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    /// Starts the node empty, unless it runs.
    Start {
        node: usize,
    },
    /// Unless it is `silent`, the node's peers get resets.
    Crash {
        node: usize,
        silent: bool,
    },
    Pause {
        threads: Threads,
        span: Duration,
    },
    /// Sets the node's wall clock anew, forwards or back.
    StepClock {
        node: usize,
    },
    Obstruct(Obstacle),
    /// Resets some of the connections between the two sides.
    Break {
        sides: (Threads, Threads),
    },
    /// The client sends so many commands, as fast as its window allows.
    Flurry {
        client: usize,
        commands: u32,
        only_reads: bool,
    },
    /// The client closes its proxy once that is idle, and starts another.
    Reconnect {
        client: usize,
    },
}

#[derive(Clone, Copy)]
enum Fault {
    Partition,
    Delay,
    Loss,
    Break,
    Pause,
    Deafness,
    Exile,
    StepClock,
    Crash,
    Blackout,
}

pub(crate) struct Plan {
    /// In the order of their times.
    pub(crate) actions: VecDeque<(Duration, Action)>,
    /// When the faults end.
    pub(crate) end: Duration,
}

impl Plan {
    pub(crate) fn draw(rng: &mut Rng, setup: &Setup) -> Self {
        let end = ms(rng.u64(3000..7000));
        let reckless = rng.one_in(4);
        let mut planner =
            Planner { rng, setup, actions: Vec::new(), crashed: Vec::new(), reckless };
        planner.start_nodes(Duration::ZERO);
        planner.plan_load(end);
        if !setup.fault_free {
            planner.plan_faults(end);
        }
        let mut actions = planner.actions;
        actions.retain(|(at, _)| *at < end);
        actions.sort_by_key(|(at, _)| *at);
        Self { actions: actions.into(), end }
    }
}

struct Planner<'a> {
    rng: &'a mut Rng,
    setup: &'a Setup,
    actions: Vec<(Duration, Action)>,
    /// The nodes that have lost their state since all last started together.
    crashed: Vec<usize>,
    /// Crashes more nodes than the cluster can bear.
    reckless: bool,
}

impl Planner<'_> {
    fn start_nodes(&mut self, at: Duration) {
        for node in self.setup.nodes() {
            self.actions.push((at + self.rng.up_to(ms(100)), Action::Start { node }));
        }
    }

    fn plan_load(&mut self, end: Duration) {
        for client in 0..self.setup.clients.len() {
            for _ in 0..self.rng.u32(2..16) {
                let at = self.rng.up_to(end);
                self.flurry(at, client);
            }
            if self.rng.one_in(4) {
                self.actions.push((self.rng.up_to(end), Action::Reconnect { client }));
            }
        }
    }

    fn flurry(&mut self, at: Duration, client: usize) {
        let most = self.rng.pick(&[3, 10, 30, 100]);
        let (commands, only_reads) = (self.rng.u32(1..=most), self.rng.one_in(8));
        self.actions.push((at, Action::Flurry { client, commands, only_reads }));
    }

    /// A run has only some kinds of fault, since one kind can keep another from doing its worst.
    fn plan_faults(&mut self, end: Duration) {
        use Fault::*;
        let mut kinds = vec![Partition, Partition, Partition, Delay, Delay, Loss, Break, Pause];
        kinds.extend([Pause, Deafness, Deafness, Exile, Exile, StepClock, Crash]);
        kinds.extend(self.rng.one_in(6).then_some(Blackout));
        self.rng.shuffle(&mut kinds);
        kinds.truncate(self.rng.pick(&[1, 2, 4, kinds.len()]));
        // Faults that pile up find other bugs than faults that strike a cluster in good health.
        let overlapping = self.rng.bool();

        let gap_max = self.rng.between(ms(100), ms(1500));
        let mut at = if self.rng.one_in(4) { Duration::ZERO } else { ms(400) };
        while at < end {
            at += self.rng.up_to(gap_max);
            let kind = self.rng.pick(&kinds);
            let span = match kind {
                Exile => ms(self.rng.u64(900..1400)),
                _ => self.rng.between(ms(30), ms(4000)),
            };
            self.plan_fault(kind, at, span);
            if !overlapping {
                at += span;
            }
        }
    }

    fn plan_fault(&mut self, kind: Fault, at: Duration, span: Duration) {
        let action = match kind {
            Fault::Partition => self.obstacle(at + span, Effect::Cut),
            Fault::Delay => {
                let delay = self.rng.between(us(500), ms(700));
                self.obstacle(at + span, Effect::Delay(delay))
            }
            Fault::Loss => {
                let one_in = self.rng.pick(&[2, 5, 30]);
                self.obstacle(at + span, Effect::Loss { one_in })
            }
            Fault::Break => Action::Break { sides: self.sides() },
            Fault::Pause => Action::Pause { threads: self.victim(), span },
            Fault::Deafness => self.deafen(at + span),
            Fault::Exile => return self.exile(at, at + span),
            Fault::StepClock => Action::StepClock { node: self.node() },
            Fault::Crash => return self.crash_one(at, span),
            Fault::Blackout => return self.crash_all(at),
        };
        self.actions.push((at, action));
        self.load_around(at, span);
    }

    /// Most of the races are with commands that are under way as a fault starts, lasts or ends.
    fn load_around(&mut self, at: Duration, span: Duration) {
        for client in 0..self.setup.clients.len() {
            let lead = self.rng.up_to(8 * self.setup.pace.network);
            let moments = [at, at, at + self.rng.up_to(span), at + span];
            if self.rng.bool() {
                let moment = self.rng.pick(&moments);
                self.flurry(moment.saturating_sub(lead), client);
            }
        }
    }

    /// The victim hears its peers late or not at all, so they know of decisions before it does.
    fn deafen(&mut self, until: Duration) -> Action {
        let delay = Effect::Delay(self.rng.between(ms(5), ms(80)));
        let effect = self.rng.pick(&[delay, Effect::Loss { one_in: 2 }]);
        let (from, to) = (!Threads::CLIENTS, self.victim());
        Action::Obstruct(Obstacle { from, to, both_ways: false, effect, until })
    }

    /// The victim sleeps through an election, and wakes cut off with a client that knows no better.
    fn exile(&mut self, at: Duration, until: Duration) {
        let (victim, loyal) = (self.victim(), self.rng.usize(..self.setup.clients.len()));
        let (side, wakes_at) = (victim | Thread::Client { index: loyal }.into(), until - ms(200));
        let cut = Obstacle { from: side, to: !side, both_ways: true, effect: Effect::Cut, until };
        self.actions.push((at, Action::Obstruct(cut)));
        self.actions.push((at, Action::Pause { threads: victim, span: wakes_at - at }));
        for client in 0..self.setup.clients.len() {
            // A write would get stuck in the victim's log, and hold later reads up.
            let only_reads = client == loyal;
            let start = if only_reads { wakes_at } else { wakes_at - ms(100) };
            self.actions.push((start, Action::Flurry { client, commands: 20, only_reads }));
        }
    }

    fn crash_one(&mut self, at: Duration, downtime: Duration) {
        let node = self.node();
        let survives = |other| other != node && !self.crashed.contains(&other);
        if self.reckless || self.setup.can_serve(survives, survives) {
            self.crashed.push(node);
            self.actions.push((at, Action::Crash { node, silent: self.rng.bool() }));
            self.actions.push((at + downtime, Action::Start { node }));
            self.load_around(at, downtime);
        }
    }

    fn crash_all(&mut self, at: Duration) {
        for node in self.setup.nodes() {
            self.actions.push((at, Action::Crash { node, silent: self.rng.one_in(4) }));
        }
        self.crashed.clear();
        self.start_nodes(at);
        self.load_around(at, ms(500));
    }

    fn obstacle(&mut self, until: Duration, effect: Effect) -> Action {
        let (from, to) = self.sides();
        let (from, to) = if self.rng.bool() { (from, to) } else { (to, from) };
        Action::Obstruct(Obstacle { from, to, both_ways: !self.rng.one_in(3), effect, until })
    }

    /// Two sets of threads, for a fault to come between.
    fn sides(&mut self) -> (Threads, Threads) {
        let victim = self.victim();
        match self.rng.u32(..8) {
            0 => (victim, !victim),
            1..=2 => (victim, !(victim | Threads::CLIENTS)),
            3 => (victim, Threads::of_node(self.node())),
            4 => (victim, self.client()),
            5 => (Threads::ALL, Threads::ALL),
            // The victim keeps some company, and a client that goes on believing in it.
            _ => {
                let side = victim | self.victim() | self.client();
                (side, !side)
            }
        }
    }

    /// A node, or one of its workers.
    fn victim(&mut self) -> Threads {
        let (node, index) = (self.node(), self.rng.usize(..self.setup.cluster.workers));
        if self.rng.one_in(3) {
            Thread::Worker { node, index }.into()
        } else {
            Threads::of_node(node)
        }
    }

    fn client(&mut self) -> Threads {
        Thread::Client { index: self.rng.usize(..self.setup.clients.len()) }.into()
    }

    fn node(&mut self) -> usize {
        self.rng.usize(self.setup.nodes())
    }
}
