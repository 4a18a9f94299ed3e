//! A few members and the messages between them, moved by hand.

use std::collections::BTreeSet;
use std::time::Duration;

use psmr_paxos::{Config, Envelope, Health, Members, NodeId, Saved, Stream};

use crate::disk::Disk;

pub(crate) const A: NodeId = 0;
pub(crate) const B: NodeId = 1;
pub(crate) const C: NodeId = 2;
pub(crate) const LOG_BYTES: u64 = 64 << 10;

const STEP: Duration = Duration::from_millis(10);

fn config(me: NodeId, durable: bool) -> Config {
    Config { me, executes: true, durable, log_bytes: LOG_BYTES, seed: me }
}

pub(crate) struct Net {
    streams: Vec<Stream>,
    /// One for each member of a durable stream.
    disks: Vec<Disk>,
    /// What each member has executed; `None` once it has missed a slot.
    executed: Vec<Option<Vec<String>>>,
    /// A member that votes, but finds no time to execute.
    pub(crate) busy: Option<NodeId>,
    /// Members that take no step, and links that lose everything.
    stopped: BTreeSet<NodeId>,
    cut: BTreeSet<(NodeId, NodeId)>,
    now: Duration,
}

impl Net {
    /// Replicas, of which the first `acceptors` vote, just after `A` has been elected.
    pub(crate) fn new(acceptors: NodeId, learners: NodeId) -> Self {
        Self::found(acceptors, learners, false)
    }

    /// The same with disks, which sync at every tick unless they are stalled.
    pub(crate) fn durable(acceptors: NodeId) -> Self {
        Self::found(acceptors, 0, true)
    }

    fn found(acceptors: NodeId, learners: NodeId, durable: bool) -> Self {
        let all = 0..acceptors + learners;
        let members = Members {
            acceptors: (0..acceptors).collect(),
            learners: (acceptors..all.end).collect(),
            replicas: all.clone().collect(),
            note: Vec::new(),
        };
        let founder = |me| {
            let mut stream = Stream::new(config(me, durable), Saved::default(), Duration::ZERO);
            stream.found(members.clone(), Duration::ZERO);
            stream
        };
        let mut net = Self {
            streams: all.clone().map(founder).collect(),
            disks: all.clone().filter(|_| durable).map(|_| Disk::default()).collect(),
            executed: all.clone().map(|_| Some(Vec::new())).collect(),
            busy: None,
            stopped: BTreeSet::new(),
            cut: BTreeSet::new(),
            now: Duration::ZERO,
        };
        net.settle();
        assert_eq!(net.coordinators(), [A]);
        net
    }

    pub(crate) fn at(&mut self, node: NodeId) -> &mut Stream {
        &mut self.streams[node as usize]
    }

    pub(crate) fn disk(&mut self, node: NodeId) -> &mut Disk {
        &mut self.disks[node as usize]
    }

    /// Starts a node that is no member yet, in a stream with disks.
    pub(crate) fn add_node(&mut self) -> NodeId {
        let me = self.streams.len() as NodeId;
        self.streams.push(Stream::new(config(me, true), Saved::default(), self.now));
        self.disks.push(Disk::default());
        self.executed.push(Some(Vec::new()));
        me
    }

    /// Cuts a member's power, and starts it with what its disk has synced and `found` it to be.
    pub(crate) fn restart(&mut self, node: NodeId, found: Health) {
        let saved = self.disk(node).recover(found);
        self.streams[node as usize] = Stream::new(config(node, true), saved, self.now);
        self.executed[node as usize] = Some(Vec::new());
    }

    pub(crate) fn now(&self) -> Duration {
        self.now
    }

    pub(crate) fn executed(&self, node: NodeId) -> Option<String> {
        self.executed[node as usize].as_ref().map(|batches| {
            // A change of members reads as an empty batch.
            let shown = batches.iter().map(|batch| if batch.is_empty() { "|" } else { batch });
            shown.collect::<Vec<_>>().join(" ")
        })
    }

    /// The running members that take themselves for the coordinator.
    pub(crate) fn coordinators(&self) -> Vec<NodeId> {
        self.running().into_iter().filter(|&n| self.streams[n as usize].is_coordinator()).collect()
    }

    pub(crate) fn stop(&mut self, node: NodeId) {
        self.stopped.insert(node);
    }

    pub(crate) fn resume(&mut self, node: NodeId) {
        self.stopped.remove(&node);
    }

    pub(crate) fn cut(&mut self, one: NodeId, other: NodeId) {
        self.cut.extend([(one, other), (other, one)]);
    }

    pub(crate) fn heal(&mut self) {
        self.cut.clear();
        self.stopped.clear();
    }

    pub(crate) fn propose(&mut self, node: NodeId, batch: &str) {
        self.at(node).propose(batch.as_bytes());
    }

    /// Lets `node` execute and tick, and returns what it sends, undelivered.
    pub(crate) fn tick(&mut self, node: NodeId) -> Vec<Envelope> {
        let (stream, executed) =
            (&mut self.streams[node as usize], &mut self.executed[node as usize]);
        executed.take_if(|batches| (batches.len() as u64) < stream.first());
        if let Some(batches) = executed.as_mut().filter(|_| self.busy != Some(node)) {
            while let Some(batch) = stream.batch(batches.len() as u64) {
                batches.push(String::from_utf8_lossy(batch).into());
            }
        }
        stream.set_applied(executed.as_ref().map(|batches| batches.len() as u64));
        // With one stream, every slot is as good as a fence.
        stream.set_fenced(executed.as_ref().map_or(0, |batches| batches.len() as u64));
        stream.tick(self.now);
        if let Some(disk) = self.disks.get_mut(node as usize) {
            disk.sync(stream, self.now);
            stream.tick(self.now);
        }
        stream.check_invariants();
        std::iter::from_fn(|| stream.poll_message()).collect()
    }

    /// Delivers those of `envelopes` that are for `to`, whatever is cut.
    pub(crate) fn deliver(&mut self, from: NodeId, to: NodeId, envelopes: &[Envelope]) {
        for envelope in envelopes.iter().filter(|envelope| envelope.to == to) {
            let (batch, now) = (envelope.batch.as_deref().unwrap_or(&[]), self.now);
            self.at(to).handle_message(from, envelope.message, batch, now);
            self.at(to).check_invariants();
        }
    }

    /// One tick of `from`, of whose messages only those for `to` arrive.
    pub(crate) fn pass(&mut self, from: NodeId, to: NodeId) {
        let envelopes = self.tick(from);
        self.deliver(from, to, &envelopes);
    }

    /// Passes messages until there are none, while time stands still.
    pub(crate) fn settle(&mut self) {
        let mut quiet_rounds = 0;
        while quiet_rounds < 2 {
            quiet_rounds += 1;
            for from in self.running() {
                let envelopes = self.tick(from);
                quiet_rounds *= usize::from(envelopes.is_empty());
                for to in self.running() {
                    if !self.cut.contains(&(from, to)) {
                        self.deliver(from, to, &envelopes);
                    }
                }
            }
        }
    }

    pub(crate) fn skip(&mut self, milliseconds: u64) {
        self.now += Duration::from_millis(milliseconds);
    }

    pub(crate) fn run(&mut self, milliseconds: u64) {
        let end = self.now + Duration::from_millis(milliseconds);
        while self.now < end {
            self.now += STEP;
            self.settle();
        }
    }

    fn running(&self) -> Vec<NodeId> {
        (0..self.streams.len() as NodeId).filter(|node| !self.stopped.contains(node)).collect()
    }
}
