//! The control thread, as a step function. Off the command path, it forms the cluster and vouches for
//! workers that are inside long commands.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use psmr_paxos::{HEARTBEAT_INTERVAL, NodeId};
use psmr_transport::{ConnectionId, Event, Network};

use super::formation::{Phase, Standing};
use super::{Commons, Complaints};
use crate::Service;
use crate::limits::VOUCH_MAX;
use crate::wire::{Caller, Frame, Hello, node_id};

/// How long a node waits for the others before it says so.
const FORMING_NOTICE_AFTER: Duration = Duration::from_secs(3);

/// A node's control thread. It is driven like a [`Worker`](crate::step::Worker), but only dials.
pub struct Control<S: Service> {
    commons: Arc<Commons<S>>,
    /// A connection to each worker of each other node.
    links: BTreeMap<ConnectionId, (NodeId, usize)>,
    /// By node: what it last said on a connection that is still up.
    standings: Vec<Option<Standing>>,
    /// By worker: its busy count, and since when that has stood.
    samples: Vec<(u64, Duration)>,
    started_at: Option<Duration>,
    due_at: Duration,
    complaints: Complaints,
}

impl<S: Service> Control<S> {
    pub(super) fn new(commons: Arc<Commons<S>>) -> Self {
        Self {
            links: BTreeMap::new(),
            standings: vec![None; commons.cluster.nodes.len()],
            samples: vec![(0, Duration::ZERO); commons.cluster.workers],
            started_at: None,
            due_at: Duration::ZERO,
            complaints: Complaints::default(),
            commons,
        }
    }

    /// Takes in one event.
    pub fn handle(&mut self, network: &mut dyn Network, event: Event<'_>, now: Duration) {
        match event {
            Event::Connected { connection } => {
                let Some(&to) = self.links.get(&connection) else { return };
                let caller = Caller::Control { node: self.commons.me };
                Hello { terms: self.commons.terms.clone(), to, caller }.send(network, connection);
            }
            Event::Message { connection, bytes } => self.receive(connection, bytes, now),
            Event::Closed { connection, .. } => {
                if let Some(&(node, 0)) = self.links.get(&connection) {
                    self.standings[usize::from(node)] = None;
                }
            }
            Event::Accepted { .. } => {}
        }
    }

    /// Does what is due, and returns how long the thread may sleep.
    pub fn turn(&mut self, network: &mut dyn Network, now: Duration) -> Duration {
        let started_at = match self.started_at {
            Some(started_at) => started_at,
            None => self.start(network, now),
        };
        if self.commons.formed().is_none() {
            self.form(now - started_at, now);
        }
        if now >= self.due_at {
            self.due_at = now + HEARTBEAT_INTERVAL;
            match self.commons.formed() {
                Some(cluster) => self.vouch(network, &Frame::Vouch { cluster }, now),
                None => self.tell(network, 0, &Frame::AskStanding),
            }
        }
        self.due_at - now
    }

    fn start(&mut self, network: &mut dyn Network, now: Duration) -> Duration {
        let cluster = &self.commons.cluster;
        for (node, config) in cluster.nodes.iter().enumerate() {
            for worker in (0..cluster.workers).filter(|_| node_id(node) != self.commons.me) {
                let connection = network.connect(&config.worker_address(worker));
                self.links.insert(connection, (node_id(node), worker));
            }
        }
        *self.started_at.insert(now)
    }

    fn receive(&mut self, connection: ConnectionId, bytes: &[u8], now: Duration) {
        let Some(&(node, worker)) = self.links.get(&connection) else { return };
        let cause = match Frame::decode(bytes) {
            Some((Frame::Standing(standing), _)) if worker == 0 => {
                self.standings[usize::from(node)] = Some(standing);
                return;
            }
            Some((Frame::Refused(refusal), _)) => format!("refuses this node: {}", refusal.text()),
            _ => "does not speak the psmr protocol".into(),
        };
        let config = &self.commons.cluster.nodes[usize::from(node)];
        self.complaints.warn(format!("node {} at {} {cause}", config.name, config.address), now);
    }

    fn form(&mut self, waited: Duration, now: Duration) {
        let me = usize::from(self.commons.me);
        let standing = self.commons.standing().clone();
        let phase = standing.next_phase(me, &self.standings);
        match phase {
            Phase::Formed(_) => tracing::info!("the cluster has formed"),
            Phase::Stranger if standing.phase != phase => tracing::warn!(
                "this node will not vote or serve: the other nodes formed their cluster without \
                 it. Either it has restarted and forgotten its votes, or they belong to another \
                 cluster. Restarting every node forms a new, empty cluster"
            ),
            Phase::Waiting if waited > FORMING_NOTICE_AFTER => {
                let nodes = self.commons.cluster.nodes.iter().enumerate();
                let missing =
                    nodes.filter(|&(node, _)| node != me && self.standings[node].is_none());
                let missing: Vec<_> =
                    missing.map(|(_, node)| format!("{} at {}", node.name, node.address)).collect();
                let text = format!("to form the cluster, waiting for {}", missing.join(", "));
                self.complaints.warn(text, now);
            }
            _ => {}
        }
        self.commons.enter(phase);
    }

    /// Speaks for each worker that has stayed inside one turn's execution since the last look.
    fn vouch(&mut self, network: &mut dyn Network, vouch: &Frame, now: Duration) {
        for worker in 0..self.samples.len() {
            let count = self.commons.busy[worker].load(Relaxed);
            let (last_count, since) = self.samples[worker];
            if count != last_count || count.is_multiple_of(2) {
                self.samples[worker] = (count, now);
            } else if now < since + VOUCH_MAX {
                self.tell(network, worker, vouch);
            } else {
                let text =
                    format!("worker {worker} has been in one command for over {VOUCH_MAX:?}");
                self.complaints.warn(text, now);
            }
        }
    }

    /// Sends `frame` to that `worker` of every other node.
    fn tell(&self, network: &mut dyn Network, worker: usize, frame: &Frame) {
        for (&connection, _) in self.links.iter().filter(|(_, (_, each))| *each == worker) {
            // One that is not being read has enough waiting already.
            if network.backlog(connection) < 1024 {
                frame.post(network, connection, &[]);
            }
        }
    }
}
