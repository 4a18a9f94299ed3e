//! The load and the faults of a run, all drawn before it starts.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;

use crate::action::{Action, Change, Crash, DiskFault};
use crate::network::{Effect, Link, Obstacle};
use crate::random::{RngExt, ms, us};
use crate::setup::Setup;
use crate::thread::{NODES_MAX, Thread, Threads};
use crate::workload::Programs;

#[derive(Clone, Copy)]
enum Fault {
    Partition,
    Delay,
    SlowLink,
    Loss,
    Break,
    Pause,
    Deafness,
    Exile,
    Shear,
    Amnesia,
    StepClock,
    Crash,
    Blackout,
    SlowDisk,
    FailingDisk,
    Rot,
    PutBack,
    Wipe,
    Change,
}

pub(crate) struct Plan {
    /// In the order of their times.
    pub(crate) actions: VecDeque<(Duration, Action)>,
    /// When the faults end.
    pub(crate) end: Duration,
    /// Wipes nodes also when the cluster cannot bear it, which must stop it and not corrupt it.
    pub(crate) reckless: bool,
}

impl Plan {
    pub(crate) fn draw(rng: &mut Rng, setup: &Setup, programs: Programs) -> Self {
        let end = ms(rng.u64(3000..7000));
        let (reckless, nodes) = (rng.one_in(5), setup.nodes().end);
        let mut planner = Planner { rng, setup, actions: Vec::new(), nodes, end };
        planner.plan_upgrade(programs);
        if setup.wrong_clocks && planner.rng.one_in(3) {
            planner.step_clock(Duration::ZERO, 2 * end);
        }
        setup.nodes().for_each(|node| planner.start(Duration::ZERO, node));
        planner.plan_links();
        planner.plan_load();
        planner.plan_moves();
        if !setup.fault_free {
            planner.plan_faults();
        }
        let mut actions = planner.actions;
        actions.retain(|(at, _)| *at < end);
        actions.sort_by_key(|(at, _)| *at);
        Self { actions: actions.into(), end, reckless }
    }
}

struct Planner<'a> {
    rng: &'a mut Rng,
    setup: &'a Setup,
    actions: Vec<(Duration, Action)>,
    /// The founders, and those that the changes so far may have brought in.
    nodes: usize,
    end: Duration,
}

impl Planner<'_> {
    fn start(&mut self, at: Duration, node: usize) {
        self.actions.push((at + self.rng.up_to(ms(100)), Action::Start { node }));
    }

    /// Some clusters have a far node, or are spread out altogether. That is no fault.
    fn plan_links(&mut self) {
        let far = Threads::of_node(self.node());
        let sides = match self.rng.u32(..8) {
            0 => vec![far],
            1 => self.setup.nodes().map(Threads::of_node).collect(),
            _ => return,
        };
        for side in sides {
            let (effect, until) = (self.link(ms(100), 1 << 20), self.end);
            let link = Obstacle { from: side, to: !side, both_ways: true, effect, until };
            self.actions.push((Duration::ZERO, Action::Obstruct(link)));
        }
    }

    fn link(&mut self, delay_max: Duration, bytes_per_second_min: u64) -> Effect {
        let bytes_per_second = bytes_per_second_min << self.rng.u32(..10);
        Effect::Link(Link { delay: self.rng.between(ms(1), delay_max), bytes_per_second })
    }

    fn plan_load(&mut self) {
        for client in 0..self.setup.clients.len() {
            for _ in 0..self.rng.u32(2..16) {
                let at = self.rng.up_to(self.end);
                self.flurry(at, client);
            }
            if self.rng.one_in(4) {
                self.actions.push((self.rng.up_to(self.end), Action::Reconnect { client }));
            }
        }
    }

    /// Without disks, replicas that stop at an unknown command could lose all the state among them.
    fn plan_upgrade(&mut self, programs: Programs) {
        let is_bearable = programs == Programs::Versioned || self.setup.has_disks();
        if programs == Programs::One || self.setup.fault_free || !is_bearable {
            return;
        }
        let rolled_by = self.rng.between(ms(1500), self.end * 3 / 4);
        for node in self.setup.nodes() {
            let is_earlier = !self.rng.one_in(8);
            self.actions.push((Duration::ZERO, Action::Install { node, is_earlier }));
            let mut times = [(); 3].map(|()| ms(self.rng.u64(500..rolled_by.as_millis() as u64)));
            times.sort();
            let steps = times.into_iter().zip([false, true, false]).skip(self.rng.pick(&[0, 2, 2]));
            for (at, is_earlier) in steps {
                self.actions.push((at, Action::Install { node, is_earlier }));
                self.load_around(at, ms(300));
            }
        }
        for _ in 0..self.rng.pick(&[0, 4, 4, 8, 8]) {
            let at = ms(self.rng.u64(rolled_by.as_millis() as u64..self.end.as_millis() as u64));
            self.actions.push((at, Action::Upgrade));
            self.load_around(at, 16 * self.setup.pace.network);
            if self.rng.one_in(6) {
                let (node, later) = (self.node(), at + self.rng.between(us(50), ms(1000)));
                self.actions.push((later, Action::Install { node, is_earlier: true }));
            }
        }
    }

    /// Moves come in bursts too, so that a partition is gone again when its commands arrive.
    fn plan_moves(&mut self) {
        for _ in 0..self.rng.pick(&[0, 0, 1, 3, 8]) {
            let mut at = self.rng.up_to(self.end);
            for _ in 0..self.rng.pick(&[1, 1, 3]) {
                self.actions.push((at, Action::Rebalance { one_in: self.rng.pick(&[1, 2, 4]) }));
                self.load_around(at, 16 * self.setup.pace.network);
                at += self.rng.up_to(32 * self.setup.pace.network);
            }
        }
    }

    fn flurry(&mut self, at: Duration, client: usize) {
        let most = self.rng.pick(&[3, 10, 30, 100]);
        let (commands, only_reads) = (self.rng.u32(1..=most), self.rng.one_in(8));
        self.actions.push((at, Action::Flurry { client, commands, only_reads }));
    }

    /// A run has only some kinds of fault, since one kind can keep another from doing its worst.
    fn plan_faults(&mut self) {
        use Fault::*;
        let mut kinds = vec![Partition, Partition, Partition, Delay, Delay, Loss, Break, Pause];
        kinds.extend([
            Pause, Deafness, Deafness, Exile, Exile, Shear, Amnesia, StepClock, Crash, Crash,
            Change, Change, SlowLink,
        ]);
        if self.setup.has_disks() {
            kinds.extend([Crash, Blackout, Blackout, SlowDisk, SlowDisk, FailingDisk, FailingDisk]);
            kinds.extend([Rot, Rot, PutBack, PutBack, Amnesia, Wipe, Wipe]);
        } else if self.rng.one_in(6) {
            kinds.push(Blackout);
        }
        self.rng.shuffle(&mut kinds);
        kinds.truncate(self.rng.pick(&[1, 2, 4, 4, 8, kinds.len()]));
        // Faults that pile up find other bugs than faults that strike a cluster in good health.
        let overlapping = self.rng.bool();

        let gap_max = self.rng.between(ms(100), ms(1500));
        let mut at = if self.rng.one_in(4) { Duration::ZERO } else { ms(400) };
        while at < self.end {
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
            Fault::SlowLink => {
                let link = self.link(ms(1000), 32 << 10);
                self.obstacle(at + span, link)
            }
            Fault::Loss => {
                let one_in = self.rng.pick(&[2, 5, 30]);
                self.obstacle(at + span, Effect::Loss { one_in })
            }
            Fault::Break => Action::Break { sides: self.sides() },
            Fault::Pause => Action::Pause { threads: self.sleeper(), span },
            Fault::Deafness => self.deafen(at + span),
            Fault::Exile => return self.exile(at, at + span),
            Fault::Shear => return self.shear(at, span),
            Fault::Amnesia => return self.amnesia(at, at + span.min(ms(600))),
            Fault::StepClock => return self.step_clock(at, span),
            Fault::Crash => {
                let how = self.rng.pick(&[Crash::Kill, Crash::PowerCut, Crash::PowerCut]);
                self.crash(how, at + span)
            }
            Fault::Rot => {
                let how = self.rng.pick(&[Crash::BitFlip, Crash::UnreadablePage]);
                self.crash(how, at + span)
            }
            Fault::PutBack => {
                let (node, how, silent) = (self.node(), Crash::PutBack, self.rng.bool());
                self.actions.push((self.rng.up_to(at), Action::CopyFolder { node }));
                self.start(at + span, node);
                Action::Crash { node, how, silent }
            }
            Fault::Wipe => self.crash(Crash::Wipe, at + span),
            Fault::Blackout => return self.black_out(at, span),
            Fault::SlowDisk => {
                let delay = if self.rng.bool() { span } else { self.rng.between(ms(5), ms(300)) };
                Action::SlowDisk { threads: self.victim(), delay, until: self.end.min(at + span) }
            }
            Fault::FailingDisk => self.fail_disk(at + span),
            Fault::Change => Action::Change(self.change()),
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

    /// A clock goes wrong by anything from a second to decades, either way, and may come right again.
    fn step_clock(&mut self, at: Duration, span: Duration) {
        let (node, size) = (self.node(), 1_i64 << self.rng.u32(10..41));
        let error_ms = self.rng.i64(size..2 * size) * self.rng.pick(&[-1, 1]);
        self.actions.push((at, Action::SetClock { node, error_ms }));
        if self.rng.bool() {
            self.actions.push((at + span, Action::SetClock { node, error_ms: 0 }));
        }
        self.load_around(at, span);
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
        self.isolate(side, at, until);
        self.actions.push((at, Action::Pause { threads: victim, span: wakes_at - at }));
        for client in 0..self.setup.clients.len() {
            // A write would get stuck in the victim's log, and hold later reads up.
            let only_reads = client == loyal;
            let start = if only_reads { wakes_at } else { wakes_at - ms(100) };
            self.actions.push((start, Action::Flurry { client, commands: 20, only_reads }));
        }
    }

    /// Each node loses another worker, so that each stream has another replica to leave behind.
    fn shear(&mut self, at: Duration, span: Duration) {
        let (workers, shift) = (self.setup.cluster.workers, self.node());
        for node in 0..self.nodes {
            self.isolate(Threads::of_worker(node, (node + shift) % workers), at, at + span);
        }
        self.load_around(at, span);
    }

    /// One node misses some decisions, a second forgets them, and then a third goes away.
    fn amnesia(&mut self, at: Duration, turn: Duration) {
        let first = self.node();
        let [absent, forgetful, instrumented] = [0, 1, 2].map(|i| (first + i) % self.nodes);
        use Crash::{BitFlip, PowerCut, PutBack, UnreadablePage, Wipe};
        let how = self.rng.pick(&[PowerCut, BitFlip, UnreadablePage, PutBack, Wipe]);
        self.actions
            .extend((how == PutBack).then_some((at, Action::CopyFolder { node: forgetful })));
        self.isolate(Threads::of_node(absent), at, turn);
        self.actions.push((turn, Action::Crash { node: forgetful, how, silent: false }));
        self.start(turn, forgetful);
        self.isolate(Threads::of_node(instrumented), turn, turn + ms(1500));
        for moment in [at, turn.saturating_sub(4 * self.setup.pace.network), turn + ms(1000)] {
            let client = self.rng.usize(..self.setup.clients.len());
            self.flurry(moment, client);
        }
    }

    fn isolate(&mut self, side: Threads, at: Duration, until: Duration) {
        let cut = Obstacle { from: side, to: !side, both_ways: true, effect: Effect::Cut, until };
        self.actions.push((at, Action::Obstruct(cut)));
    }

    fn crash(&mut self, how: Crash, until: Duration) -> Action {
        let node = self.node();
        self.actions.push((until, Action::Start { node }));
        Action::Crash { node, how, silent: self.rng.bool() }
    }

    /// All nodes stop, or with disks most of them, in the midst of their work.
    fn black_out(&mut self, at: Duration, span: Duration) {
        let has_disks = self.setup.has_disks();
        let spared = (has_disks && self.rng.bool()).then(|| self.node());
        let how = if has_disks { Crash::PowerCut } else { Crash::Blackout };
        for node in (0..self.nodes).filter(|&node| Some(node) != spared) {
            self.actions.push((at, Action::Crash { node, how, silent: self.rng.one_in(4) }));
            let downtime = if self.rng.one_in(3) { span } else { Duration::ZERO };
            self.start(at + downtime, node);
        }
        self.load_around(at, span);
    }

    fn fail_disk(&mut self, until: Duration) -> Action {
        let (node, cut) = (self.node(), DiskFault::PowerCutAfter(self.rng.u64(..60)));
        let (full, midway) = (DiskFault::Full, DiskFault::PowerCutInCheckpoint);
        let fault = self.rng.pick(&[DiskFault::Sync, DiskFault::Write, full, cut, cut, midway]);
        self.actions.extend([Action::Mend { node }, Action::Start { node }].map(|it| (until, it)));
        Action::FailDisk { node, fault }
    }

    fn change(&mut self) -> Change {
        let (node, lost) = (self.node(), self.rng.bool());
        let (remove, replace) = (Change::Remove { node }, Change::Replace { node, lost });
        let change = self.rng.pick(&[Change::Add, remove, replace, Change::Move { node }]);
        if matches!(change, Change::Add | Change::Replace { .. }) {
            self.nodes = NODES_MAX.min(self.nodes + 1);
        }
        change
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

    /// A victim, or a thread that blocks on its disk.
    fn sleeper(&mut self) -> Threads {
        let node = self.node();
        match self.rng.u32(..8) {
            0 => Thread::Snapshotter { node }.into(),
            1 => Thread::Maintainer { node }.into(),
            _ => self.victim(),
        }
    }

    fn client(&mut self) -> Threads {
        Thread::Client { index: self.rng.usize(..self.setup.clients.len()) }.into()
    }

    fn node(&mut self) -> usize {
        self.rng.usize(..self.nodes)
    }
}
