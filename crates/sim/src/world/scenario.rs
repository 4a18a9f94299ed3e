//! A cluster under a script, for the faults that have a story.

use std::time::Duration;

use fastrand::Rng;
use psmr_paxos::Stream;
use psmr_runtime::admin::NodeState;
use psmr_runtime::step::Roster;
use psmr_runtime::{ClientOptions, Cluster, Error, Service};

use super::{Client, Node, Report, World};
use crate::action::{Action, Change, Crash, DiskFault};
use crate::coverage::Reached;
use crate::network::{Effect, Link, Obstacle};
use crate::random::{ms, us};
use crate::setup::Setup;
use crate::thread::{Thread, Threads};
use crate::trace::Trace;
use crate::workload::{Command, Reply, Workload};

/// How often a wait looks whether it is over. No write is synced and acknowledged in less.
const GLANCE: Duration = us(20);
const WAIT_MAX: Duration = ms(20_000);

/// A cluster in which nothing happens but what its script says, whether or not it can bear that.
///
/// It has the nodes 0, 1 and 2, each with a disk and two workers, and the clients 0 and 1, which
/// give a command up after 3 s. Stream 2 is `all`. Time passes only in [`run`](Self::run) and the
/// waits, which panic after 20 s of it.
pub struct Scenario<W: Workload> {
    world: World<W>,
    seed: u64,
}

impl<W: Workload> Scenario<W> {
    /// Forms a cluster from a file that `edit` has seen. The seed decides timing and damage.
    pub fn new(seed: u64, trace: Trace, workload: W, edit: impl FnOnce(&mut Cluster)) -> Self {
        let mut setup = Setup::plain(W::Service::NAME);
        edit(&mut setup.cluster);
        let world = World::new(setup, workload, Rng::with_seed(seed).fork(), trace);
        let mut scenario = Self { world, seed };
        scenario.world.start_all();
        scenario.wait_until_whole();
        scenario
    }

    /// Lets time pass.
    pub fn run(&mut self, span: Duration) {
        let end = self.now() + span;
        self.world.run_until(end).unwrap_or_else(|violation| panic!("{violation}"));
    }

    /// Lets time pass until `done` holds.
    #[track_caller]
    pub fn wait_until(&mut self, done: impl Fn(&Self) -> bool) {
        let deadline = self.now() + WAIT_MAX;
        while !done(self) {
            assert!(self.now() < deadline, "seed {} waits in vain", self.seed);
            self.run(GLANCE);
        }
    }

    /// Waits until every running node takes its full part, and every stream has a coordinator.
    #[track_caller]
    pub fn wait_until_whole(&mut self) {
        self.wait_until(|scenario| scenario.world.is_whole());
    }

    /// Starts one more client, and returns its number. There is room for 39.
    #[track_caller]
    pub fn add_client(&mut self, options: ClientOptions) -> usize {
        let World { context, clients, scheduler, .. } = &mut self.world;
        let index = clients.len();
        assert!(Thread::Client { index }.number() < Thread::Operator.number(), "too many clients");
        context.setup.clients.push(options);
        context.setup.sequences.push(0);
        clients.push(Client::start(index, context));
        scheduler.wake(Thread::Client { index }, context.now);
        index
    }

    /// Has `client` send `command`, and returns the number of the call.
    pub fn submit(&mut self, client: usize, command: Command<W>) -> usize {
        self.world.scheduler.wake(Thread::Client { index: client }, self.now());
        self.world.clients[client].submit(None, command, &mut self.world.context)
    }

    /// The same, in one of the client's [sequences](psmr_runtime::step::Proxy::submit_in).
    pub fn submit_in(&mut self, client: usize, sequence: u32, command: Command<W>) -> usize {
        self.world.scheduler.wake(Thread::Client { index: client }, self.now());
        self.world.clients[client].submit(Some(sequence), command, &mut self.world.context)
    }

    /// Has `client` send `command`, and waits for the outcome.
    #[track_caller]
    pub fn call(&mut self, client: usize, command: Command<W>) -> Result<Reply<W>, Error> {
        let call = self.submit(client, command);
        self.wait_for(call)
    }

    /// Waits for the outcome of a call.
    #[track_caller]
    pub fn wait_for(&mut self, call: usize) -> Result<Reply<W>, Error> {
        self.wait_until(|scenario| scenario.outcome(call).is_some());
        self.outcome(call).expect("the wait is over").clone()
    }

    /// Starts a node that is down.
    pub fn start(&mut self, node: usize) {
        self.world.act(Action::Start { node });
    }

    /// Stops a node. Its peers get resets.
    pub fn crash(&mut self, node: usize, how: Crash) {
        self.world.crash(node, how, false);
    }

    /// Flips a bit in one of a stopped node's files whose names start with `prefix`.
    #[track_caller]
    #[doc(hidden)]
    pub fn flip_bit(&mut self, node: usize, prefix: &str) {
        assert!(self.world.flip_bit(node, prefix), "n{node} has no file like {prefix}");
    }

    /// Takes a snapshot of a node's disk, which [`Crash::PutBack`] copies back.
    pub fn take_snapshot(&mut self, node: usize) {
        self.world.machines[node].take_snapshot(&mut self.world.context.rng);
    }

    /// Stops a node, and rolls its disk back to the snapshot, in which no file shows that it is old.
    pub fn roll_back(&mut self, node: usize) {
        self.crash(node, Crash::PutBack);
        self.world.machines[node].put_back(true, &mut self.world.context.rng);
    }

    /// Has a node's disk fail, until it is [healed](Self::heal).
    pub fn fail_disk(&mut self, node: usize, fault: DiskFault) {
        self.world.fail_disk(node, fault);
    }

    /// Makes each write of `workers` take `delay` longer, until the disks are [healed](Self::heal).
    pub fn slow_disk(&mut self, workers: Threads, delay: Duration) {
        self.world.act(Action::SlowDisk { threads: workers, delay, until: Duration::MAX });
    }

    /// Puts a node's wall clock so many milliseconds ahead of the true time, also for its next starts.
    pub fn set_clock(&mut self, node: usize, error_ms: i64) {
        self.world.set_clock(node, error_ms);
    }

    /// Keeps `threads` from running, until they are [resumed](Self::resume).
    pub fn pause(&mut self, threads: Threads) {
        self.world.act(Action::Pause { threads, span: 10 * WAIT_MAX });
    }

    /// Ends a pause.
    pub fn resume(&mut self, threads: Threads) {
        self.world.scheduler.resume(threads, self.now());
    }

    /// Lets nothing pass between two sides, until the network is [healed](Self::heal).
    pub fn cut(&mut self, from: Threads, to: Threads) {
        let (effect, until) = (Effect::Cut, Duration::MAX);
        self.world.act(Action::Obstruct(Obstacle { from, to, both_ways: true, effect, until }));
    }

    /// Drops every frame between two sides' workers, until the network is [healed](Self::heal).
    pub fn lose(&mut self, from: Threads, to: Threads) {
        let (effect, until) = (Effect::Loss { one_in: 1 }, Duration::MAX);
        self.world.act(Action::Obstruct(Obstacle { from, to, both_ways: true, effect, until }));
    }

    /// Has frames between two sides take `delay` longer each way, and each connection carry no more
    /// than `bytes_per_second`, until the network is [healed](Self::heal).
    pub fn link(&mut self, from: Threads, to: Threads, delay: Duration, bytes_per_second: u64) {
        let (effect, until) = (Effect::Link(Link { delay, bytes_per_second }), Duration::MAX);
        self.world.act(Action::Obstruct(Obstacle { from, to, both_ways: true, effect, until }));
    }

    /// Ends every cut and pause, and mends every link and disk.
    pub fn heal(&mut self) {
        self.world.heal();
    }

    /// Has the operator start on `change`, if the cluster can bear it.
    pub fn change(&mut self, change: Change) {
        self.world.act(Action::Change(change));
    }

    /// Proposes to `node` alone what `edit` makes of its roster. Only the coordinator of `all` answers.
    #[doc(hidden)]
    pub fn propose(
        &mut self,
        node: usize,
        edit: impl FnOnce(Roster) -> Roster,
    ) -> Option<Result<(), String>> {
        let roster = self.world.node(node)?.host().roster()?;
        self.world.propose(node, edit(roster))
    }

    /// Ends the faults, starts every node, and checks all that a seed's run checks.
    pub fn finish(mut self) -> Report {
        self.world.heal();
        self.world.start_all();
        let verdict = self.world.recover_and_check();
        self.world.report(self.seed, verdict)
    }

    /// The time since the start.
    pub fn now(&self) -> Duration {
        self.world.context.now
    }

    /// How a call has ended, if it has.
    pub fn outcome(&self, call: usize) -> Option<&Result<Reply<W>, Error>> {
        self.world.context.observer.history.calls[call].end.as_ref().map(|end| &end.outcome)
    }

    /// How often `what` has been reached so far.
    #[doc(hidden)]
    pub fn count(&self, what: Reached) -> u64 {
        let context = &self.world.context;
        context.observer.coverage.count(what) + context.fabric.coverage.count(what)
    }

    /// The size of all batches that have been decided so far, in every stream.
    pub fn logged_bytes(&self) -> usize {
        let context = &self.world.context;
        let streams = 0..=context.setup.cluster.workers;
        streams.flat_map(|id| context.observer.agreement.batches(id)).map(|it| it.len()).sum()
    }

    /// A node's part in the cluster, if it runs.
    pub fn state(&self, node: usize) -> Option<NodeState> {
        self.world.node(node).map(|node| node.host().node_state())
    }

    /// A running node's end of a stream.
    #[track_caller]
    #[doc(hidden)]
    pub fn stream(&self, node: usize, id: usize) -> &Stream {
        self.world.node(node).expect("the node runs").stream(id)
    }

    /// The running node that coordinates a stream in the highest ballot.
    pub fn coordinator(&self, id: usize) -> Option<usize> {
        let coordinators = self.world.members().filter(|node| node.stream(id).is_coordinator());
        coordinators.max_by_key(|node| node.stream(id).ballot()).map(|node: &Node<W>| node.index)
    }

    /// Whether a node has a checkpoint half written.
    #[doc(hidden)]
    pub fn is_writing_checkpoint(&self, node: usize) -> bool {
        self.world.machines[node].is_writing_checkpoint()
    }

    /// What the last node said that stopped by itself.
    pub fn last_failure(&self) -> Option<&str> {
        self.world.context.observer.last_failure.as_deref()
    }
}
