//! Tells the observer what has changed in one run of a node.

use std::time::Duration;

use psmr_paxos::{Ballot, Health, Slot, Stream};
use psmr_runtime::admin::NodeState;

use super::{Context, Observer};
use crate::coverage::Reached;
use crate::history::ClusterId;
use crate::instrumented::Observation;
use crate::program::Worker;
use crate::workload::{Reply, Workload};

pub(super) struct Watch {
    node: usize,
    /// As of the control thread's last step.
    pub(super) state: NodeState,
    streams: Vec<Seen>,
    /// Names the replica's state since it last came from a checkpoint or a snapshot.
    life: u64,
    replica: Replica,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Replica {
    None,
    Starting,
    Executing,
    LeftBehind,
}

/// What the observer has been told of one stream.
#[derive(Clone, Default)]
struct Seen {
    decided: Slot,
    leadership: Option<Ballot>,
    epoch: u32,
    health: Health,
    checkpoint: Slot,
}

impl Watch {
    pub(super) fn new<W: Workload>(
        node: usize,
        workers: &[Box<dyn Worker>],
        context: &mut Context<W>,
    ) -> Self {
        let Context { observer, now, .. } = context;
        for (_, stream) in workers.iter().flat_map(|worker| worker.streams()).flatten() {
            observer.coverage.add(Reached::TrimmedLog, (stream.first() > 0).into());
        }
        observer.tracer.event(*now, format_args!("n{node} runs as {:?}", workers[0].contact()));
        Self {
            node,
            state: NodeState::Forming,
            streams: vec![Seen::default(); workers.len() + 1],
            life: observer.new_life(),
            replica: if workers[0].contact().replica { Replica::Starting } else { Replica::None },
        }
    }

    pub(super) fn show_state<W: Workload>(
        &mut self,
        host: &dyn Worker,
        observer: &mut Observer<W>,
        now: Duration,
    ) {
        let (node, state) = (self.node, host.node_state());
        if std::mem::replace(&mut self.state, state) == state {
            return;
        }
        observer.tracer.event(now, format_args!("n{node} is {state:?}"));
        observer.coverage.add(Reached::Stranger, (state == NodeState::Stranger).into());
        observer.coverage.add(Reached::StoppedReplica, (state == NodeState::Stopped).into());
        if host.cluster_id().is_some() {
            observer.judge(observer.membership.check_incarnation(node, host.contact().id), now);
        }
    }

    pub(super) fn show_streams<W: Workload>(
        &mut self,
        worker: &dyn Worker,
        observer: &mut Observer<W>,
        now: Duration,
    ) {
        let Some(cluster) = worker.cluster_id() else { return };
        for (id, stream) in worker.streams().into_iter().flatten() {
            stream.check_invariants();
            self.show_stream((cluster, id), stream, observer, now);
        }
    }

    fn show_stream<W: Workload>(
        &mut self,
        (cluster, id): (ClusterId, usize),
        stream: &Stream,
        observer: &mut Observer<W>,
        now: Duration,
    ) {
        let node = self.node;
        let seen = &mut self.streams[id];
        assert!(stream.decided() >= seen.decided, "a decision was taken back");
        for slot in seen.decided.max(stream.first())..stream.decided() {
            let batch = stream.batch(slot).expect("a decided slot is held until it is trimmed");
            observer.on_decision(node, (cluster, id, slot), batch, now);
        }
        let (epoch, health) = (stream.epoch(), stream.health());
        if epoch != seen.epoch {
            observer.on_members(node, (cluster, id, epoch), stream.members(), now);
            observer.coverage.add(Reached::NewMembers, (seen.epoch > 0).into());
        }
        let leadership = stream.is_coordinator().then(|| stream.ballot());
        if leadership != seen.leadership {
            observer.on_leadership(node, (cluster, id), leadership, now);
        }
        match health {
            _ if health == seen.health => {}
            Health::Whole => observer.note(node, Reached::RepairedLog, now),
            Health::Torn => observer.note(node, Reached::TornLog, now),
            Health::Outdated => observer.note(node, Reached::OutdatedLog, now),
            Health::Rotted => observer.note(node, Reached::RottedLog, now),
        }
        let checkpoint = stream.checkpoint();
        match self.replica {
            _ if checkpoint == seen.checkpoint || id > 0 => {}
            Replica::Starting => observer.note(node, Reached::StartFromCheckpoint, now),
            Replica::Executing => observer.note(node, Reached::Checkpoint, now),
            Replica::None | Replica::LeftBehind => {}
        }
        *seen = Seen { decided: stream.decided(), leadership, epoch, health, checkpoint };
    }

    /// After a turn of the worker with this `index`.
    pub(super) fn show_replica<W: Workload>(
        &mut self,
        index: usize,
        worker: &dyn Worker,
        observations: impl Iterator<Item = Observation<Reply<W>>>,
        observer: &mut Observer<W>,
        now: Duration,
    ) {
        let Some(cluster) = worker.cluster_id() else { return };
        observations
            .for_each(|it| observer.on_observation((cluster, self.node, self.life), it, now));
        self.replica = match (self.replica, worker.applied()) {
            (Replica::Starting | Replica::Executing, None) => {
                observer.note(self.node, Reached::LeftBehind, now);
                self.life = observer.new_life();
                Replica::LeftBehind
            }
            (Replica::LeftBehind, Some(_)) => {
                observer.note(self.node, Reached::Snapshot, now);
                Replica::Executing
            }
            (Replica::Starting, Some(_)) if index == 0 => Replica::Executing,
            (replica, _) => replica,
        };
    }
}
