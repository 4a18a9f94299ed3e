//! One run of one node, from its start to its crash.

use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use psmr_paxos::{Ballot, Slot};
use psmr_runtime::admin::NodeState;
use psmr_runtime::step::{Control, NodeParts, Worker};

use super::clock::Clock;
use super::{Context, Observer};
use crate::coverage::Reached;
use crate::history::ClusterId;
use crate::thread::Thread;
use crate::witness::{Sighting, Witness};
use crate::workload::{Reply, Workload};

pub(super) struct Node<W: Workload> {
    index: usize,
    pub(super) clock: Clock,
    pub(super) workers: Vec<Worker<Witness<W::Service>>>,
    control: Control<Witness<W::Service>>,
    /// The workers whose doorbells have woken them.
    woken: Receiver<usize>,
    sightings: Receiver<Sighting<Reply<W>>>,
    /// What the observer has been told of the node, and by stream.
    pub(super) state: NodeState,
    cluster: Option<ClusterId>,
    streams: Vec<Seen>,
}

#[derive(Clone, Default)]
struct Seen {
    decided: Slot,
    office: Option<Ballot>,
}

impl<W: Workload> Node<W> {
    pub(super) fn start(index: usize, context: &mut Context<W>) -> Self {
        let Context { setup, workload, rng, now, .. } = context;
        let ((wake, woken), (sight, sightings)) = (channel(), channel());
        let service = Witness { service: workload.service(), sightings: Some(sight) };
        let wake = move |worker| wake.send(worker).expect("a node outlasts its workers");
        let NodeParts { workers, control, .. } =
            NodeParts::new(&setup.cluster, index, service, rng.u64(..), setup.barrier_spins, wake);
        Self {
            index,
            clock: Clock::draw(rng, !setup.fault_free, *now),
            workers,
            control,
            woken,
            sightings,
            state: NodeState::Forming,
            cluster: None,
            streams: vec![Seen::default(); setup.cluster.workers + 1],
        }
    }

    pub(super) fn threads(&self) -> impl Iterator<Item = Thread> {
        let node = self.index;
        let workers = (0..self.workers.len()).map(move |index| Thread::Worker { node, index });
        workers.chain([Thread::Control { node }])
    }

    pub(super) fn pop_woken(&mut self) -> Option<Thread> {
        self.woken.try_recv().ok().map(|index| Thread::Worker { node: self.index, index })
    }

    /// Whether it is a replica that has missed nothing.
    pub(super) fn executes(&self) -> bool {
        self.state == NodeState::Member && self.workers[0].applied().is_some()
    }

    /// Polls, takes a turn, and returns how long the thread sleeps.
    pub(super) fn step_control(&mut self, context: &mut Context<W>) -> Duration {
        let Context { fabric, observer, now, .. } = context;
        let mut port = fabric.port(Thread::Control { node: self.index }, *now);
        let time = self.clock.monotonic(*now);
        port.poll(&mut observer.tracer, |network, event| self.control.handle(network, event, time));
        let sleep = self.control.turn(&mut port, time);
        self.show_state(context);
        self.clock.real(sleep)
    }

    /// Polls, takes a turn, and returns how long the worker sleeps.
    pub(super) fn step_worker(&mut self, index: usize, context: &mut Context<W>) -> Duration {
        let Context { fabric, observer, now, .. } = context;
        let mut port = fabric.port(Thread::Worker { node: self.index, index }, *now);
        let (worker, time) = (&mut self.workers[index], self.clock.monotonic(*now));
        port.poll(&mut observer.tracer, |network, event| worker.handle(network, event, time));
        // Before the turn as well, since that may trim what has just been decided.
        self.show_streams(index, observer, *now);
        let sleep = self.workers[index].turn(&mut port, time, self.clock.wall(*now));
        self.show_streams(index, observer, *now);
        self.show_executions(observer, *now);
        if self.cluster.is_some() {
            self.show_state(context);
        }
        self.clock.real(sleep)
    }

    fn show_state(&mut self, context: &mut Context<W>) {
        let Context { observer, setup, now, .. } = context;
        let state = self.workers[0].state();
        if std::mem::replace(&mut self.state, state) != state {
            self.cluster = self.workers[0].cluster_id();
            observer.on_state(self.index, state, self.cluster, setup, *now);
        }
    }

    fn show_streams(&mut self, worker: usize, observer: &mut Observer<W>, now: Duration) {
        let Some(cluster) = self.cluster else { return };
        for (id, stream) in self.workers[worker].streams() {
            stream.check_invariants();
            let seen = &mut self.streams[id];
            assert!(stream.decided() >= seen.decided, "a decision was taken back");
            for slot in seen.decided.max(stream.first())..stream.decided() {
                let batch = stream.batch(slot).expect("a decided slot is held until it is trimmed");
                observer.on_decision(self.index, (cluster, id, slot), batch, now);
            }
            let office = stream.is_coordinator().then(|| stream.ballot());
            if office != seen.office {
                observer.on_office(self.index, (cluster, id), office, now);
            }
            *seen = Seen { decided: stream.decided(), office };
        }
    }

    fn show_executions(&mut self, observer: &mut Observer<W>, now: Duration) {
        for Sighting { call, logged, reply } in self.sightings.try_iter() {
            let cluster = self.cluster.expect("only a member executes");
            let Some(reply) = reply else {
                observer.coverage.note(if logged {
                    Reached::Widened
                } else {
                    Reached::DetouredRead
                });
                continue;
            };
            observer.coverage.add(Reached::UnloggedRead, (!logged).into());
            observer.tracer.event(now, format_args!("n{} runs call {call}: {reply:?}", self.index));
            observer.history.execute(call, (cluster, self.index), reply, now);
        }
    }
}
