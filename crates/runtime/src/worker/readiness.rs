//! Tells the node and the clients whether a worker can be counted on, and hands over when it stops.

use std::sync::atomic::Ordering::Relaxed;

use psmr_transport::Network;

use super::Worker;
use crate::Service;
use crate::wire::Frame;

impl<S: Service> Worker<S> {
    /// Says whether this worker has its part in the cluster. Once it has, an election or a burst of
    /// load does not take that away.
    pub(super) fn note_readiness(&mut self, network: &mut dyn Network) {
        let is_leaving = self.commons.leaving.load(Relaxed);
        // A replica that has been removed keeps its state, but learns nothing more.
        self.set_serving(network, self.replica.is_some() && self.view.includes_me && !is_leaving);
        if is_leaving {
            self.hand_over();
        }
        let gauges = &self.commons.gauges[self.index];
        let has_state = self.replica.is_some() || !self.commons.contact.replica;
        let was_ready = gauges.ready.load(Relaxed);
        let caught_up = was_ready || self.sequencers().all(|sequencer| sequencer.has_caught_up());
        let writes = !self.sequencers().any(|sequencer| sequencer.stream.is_disk_stuck());
        gauges.ready.store(self.view.includes_me && has_state && caught_up && writes, Relaxed);
        gauges.fed.store(self.sequencers().all(|each| each.stream.is_learning()), Relaxed);
    }

    fn hand_over(&mut self) {
        let is_over = self.sequencers_mut().fold(true, |so_far, each| each.hand_over() & so_far);
        self.commons.gauges[self.index].handed_over.store(is_over, Relaxed);
    }

    pub(super) fn set_serving(&mut self, network: &mut dyn Network, serving: bool) {
        if std::mem::replace(&mut self.view.serving, serving) != serving {
            self.links.tell_clients(network, &Frame::Serving(serving));
        }
    }
}
