//! Tells the node and the clients whether a worker can be counted on, and hands over when it stops.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use psmr_transport::Network;

use super::Worker;
use crate::sequencer::Sequencer;
use crate::service::Service;
use crate::wire::{Blocker, Frame};

/// A stream that hears of no decisions for longer than this is not just holding an election.
const QUORUM_PATIENCE: Duration = Duration::from_secs(1);
/// A log that is full for longer than this is not just ahead of busy replicas.
const REPLICA_PATIENCE: Duration = Duration::from_secs(3);
/// A node that lacks the time for longer than this is not just starting.
const TIME_PATIENCE: Duration = Duration::from_secs(3);

impl<S: Service> Worker<S> {
    /// Says whether this worker has its part in the cluster. Once it has, an election or a burst of
    /// load does not take that away.
    pub(super) fn note_readiness(&mut self, network: &mut dyn Network) {
        let is_leaving = self.context.leaving.load(Relaxed);
        // A replica that has been removed keeps its state, but learns nothing more.
        let has_answers = self.replica.is_some() && !self.context.is_withholding();
        self.set_serving(network, has_answers && self.view.includes_me && !is_leaving);
        if is_leaving {
            self.hand_over();
        }
        let gauges = &self.context.gauges[self.index];
        let has_state = self.replica.is_some() || !self.context.contact.replica;
        let was_ready = gauges.ready.load(Relaxed);
        let is_outdated = self.context.history.as_ref().is_some_and(|it| it.is_outdated());
        let caught_up = !is_outdated
            && (was_ready || self.sequencers().all(|sequencer| sequencer.has_caught_up()));
        let writes = !self.sequencers().any(|sequencer| sequencer.stream.is_disk_stuck());
        let is_fit = has_state && caught_up && writes && self.group.time_us.is_some();
        gauges.ready.store(self.view.includes_me && is_fit, Relaxed);
        gauges.has_time.store(self.group.time_us.is_some(), Relaxed);
        gauges.fed.store(self.sequencers().all(|each| each.is_fed()), Relaxed);
        self.watch_quorum();
        self.watch_replicas();
        self.watch_time();
    }

    fn watch_time(&mut self) {
        let (now, is_lacking) = (self.clock.now, self.group.time_us.is_none());
        self.timeless_since = is_lacking.then(|| self.timeless_since.unwrap_or(now));
        if self.timeless_since.is_some_and(|since| now > since + TIME_PATIENCE)
            && self.duties.is_some()
        {
            self.links.warnings.warn(format!("this node is {}", Blocker::NoTime), now);
        }
    }

    fn watch_replicas(&mut self) {
        let now = self.clock.now;
        let place =
            self.sequencers().find_map(|it| Some((it.id, it.stream.waits_for_replicas_at()?)));
        let before = self.held_up.filter(|&(earlier, _)| Some(earlier) == place);
        self.held_up = before.or(place.map(|place| (place, now)));
        let held_up = self.held_up.filter(|&(_, since)| now > since + REPLICA_PATIENCE);
        self.context.gauges[self.index].held_up.store(held_up.is_some(), Relaxed);
        if let Some(((stream, _), _)) = held_up {
            let stream = self.context.cluster.stream_name(stream);
            let warning =
                format!("stream {stream} waits: fewer than half of the replicas execute it");
            self.links.warnings.warn(warning, now);
        }
    }

    fn watch_quorum(&mut self) {
        let now = self.clock.now;
        self.unfed_since = self.unfed_stream().map(|_| self.unfed_since.unwrap_or(now));
        if let Some(cause) = self.lacking_quorum() {
            self.links.warnings.warn(format!("no quorum: {cause}"), now);
        }
    }

    /// One that this node is a member of, and in which it hears of no decisions.
    fn unfed_stream(&self) -> Option<usize> {
        let me = self.context.contact.id;
        let is_unfed = |it: &&Sequencer| !it.is_fed() && it.stream.members().includes(me);
        self.sequencers().find(is_unfed).filter(|_| self.view.includes_me).map(|it| it.id)
    }

    /// Says which stream has been without a quorum for a while, and whom this worker does not hear.
    pub(super) fn lacking_quorum(&self) -> Option<String> {
        self.unfed_since.filter(|&since| self.clock.now > since + QUORUM_PATIENCE)?;
        let stream = self.context.cluster.stream_name(self.unfed_stream()?);
        let nodes = self.view.roster.iter().flat_map(|roster| &roster.nodes);
        let me = self.context.contact.id;
        let unheard = nodes.filter(|node| node.id != me && !self.time.hears(node.id));
        let unheard = Vec::from_iter(unheard.map(|node| &*node.name)).join(", ");
        let others =
            if unheard.is_empty() { unheard } else { format!(", and nothing of {unheard}") };
        Some(format!("it hears no coordinator of stream {stream}{others}"))
    }

    fn hand_over(&mut self) {
        let is_over = self.sequencers_mut().fold(true, |so_far, each| each.hand_over() & so_far);
        self.context.gauges[self.index].handed_over.store(is_over, Relaxed);
    }

    pub(super) fn set_serving(&mut self, network: &mut dyn Network, serving: bool) {
        if std::mem::replace(&mut self.view.serving, serving) != serving {
            self.links.tell_clients(network, &Frame::Serving(serving));
        }
    }
}
