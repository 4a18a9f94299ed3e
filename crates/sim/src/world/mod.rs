//! Nodes, clients and the network between them, run one step at a time.

mod client;
mod clock;
mod node;
mod observer;
mod report;
mod scheduler;
mod stages;

use std::time::Duration;

use fastrand::Rng;
use psmr_runtime::Service;

use crate::check::{Property, Verdict};
use crate::coverage::Reached;
use crate::network::{Fabric, Host};
use crate::plan::Action;
use crate::setup::Setup;
use crate::thread::{Thread, Threads};
use crate::trace::Trace;
use crate::workload::Workload;
use client::Client;
use node::Node;
use observer::Observer;
pub use report::{Report, simulate};
use scheduler::Scheduler;

/// Many times what any run needs, so that one which takes more has a thread that spins.
const STEPS_MAX: u64 = 2_000_000;

struct World<W: Workload> {
    context: Context<W>,
    scheduler: Scheduler,
    /// Absent while they are down.
    nodes: Vec<Option<Node<W>>>,
    clients: Vec<Client<W>>,
    steps: u64,
}

/// What a node or a client uses to take a step.
struct Context<W: Workload> {
    /// The true time, which no node knows.
    now: Duration,
    rng: Rng,
    setup: Setup,
    workload: W,
    fabric: Fabric,
    observer: Observer<W>,
}

impl<W: Workload> World<W> {
    fn new(seed: u64, trace: Trace) -> Self {
        let mut rng = Rng::with_seed(seed).fork();
        let (setup, workload) = (Setup::draw(&mut rng, W::Service::NAME), W::draw(&mut rng));
        let (now, observer) = (Duration::ZERO, Observer::new(trace));
        observer.tracer.event(now, format_args!("{setup}"));
        observer.tracer.event(now, format_args!("{workload:?}"));

        let scheduler = Scheduler::new(setup.pace.scheduler, rng.fork());
        let fabric = Fabric::new(&setup, rng.fork());
        let (nodes, clients) = (setup.nodes().map(|_| None).collect(), 0..setup.clients.len());
        let mut context = Context { now, rng, setup, workload, fabric, observer };
        let clients = clients.map(|index| Client::start(index, &mut context)).collect();
        Self { context, scheduler, nodes, clients, steps: 0 }
    }

    /// Lets everything happen that is due before `end`.
    fn run_until(&mut self, end: Duration) -> Verdict {
        while self.steps < STEPS_MAX {
            while let Some(thread) = self.context.fabric.pop_woken() {
                self.scheduler.wake(thread, self.context.now);
            }
            let network_at = self.context.fabric.next_at();
            let now = network_at.min(self.scheduler.next_at()).min(end);
            self.context.now = now;
            if now == end {
                return Ok(());
            } else if now == network_at {
                self.context.fabric.advance(now);
            } else if let Some(thread) = self.scheduler.pop(now) {
                self.step(thread);
            }
        }
        Property::Progress.violated(format_args!("the run has not ended after {STEPS_MAX} steps"))
    }

    fn step(&mut self, thread: Thread) {
        let (now, context) = (self.context.now, &mut self.context);
        let sleep = match thread {
            Thread::Client { index } => self.clients[index].step(context),
            Thread::Worker { node, .. } | Thread::Control { node } => {
                let Some(node) = &mut self.nodes[node] else { return };
                let sleep = match thread {
                    Thread::Worker { index, .. } => node.step_worker(index, context),
                    _ => node.step_control(context),
                };
                while let Some(worker) = node.pop_woken() {
                    self.scheduler.wake(worker, now);
                }
                sleep
            }
        };
        self.steps += 1;
        context.observer.tracer.record(now, thread, &[]);
        self.scheduler.wake(thread, now + sleep);
    }

    fn act(&mut self, action: Action) {
        let Context { now, rng, fabric, observer, .. } = &mut self.context;
        let now = *now;
        observer.tracer.event(now, format_args!("{action:?}"));
        match action {
            Action::Start { node } if self.nodes[node].is_none() => {
                fabric.listen(Threads::of_node(node));
                let node = self.nodes[node].insert(Node::start(node, &mut self.context));
                node.threads().for_each(|thread| self.scheduler.wake(thread, now));
            }
            Action::Start { .. } => {}
            Action::Crash { node, silent } => {
                observer.coverage.add(Reached::Crash, self.nodes[node].take().is_some().into());
                let host = if silent { Host::Silent } else { Host::Refusing };
                fabric.unplug(Threads::of_node(node), host, now);
            }
            Action::Pause { threads, span } => self.scheduler.pause(threads, now + span),
            Action::StepClock { node } => {
                self.nodes[node].iter_mut().for_each(|node| node.clock.step(rng));
            }
            Action::Obstruct(obstacle) => fabric.obstruct(obstacle, now),
            Action::Break { sides } => fabric.break_between(sides, now),
            Action::Flurry { client, commands, only_reads } => {
                self.clients[client].only_reads = only_reads;
                self.clients[client].unsent += commands;
                self.scheduler.wake(Thread::Client { index: client }, now);
            }
            Action::Reconnect { client } => self.clients[client].reconnect = true,
        }
    }
}
