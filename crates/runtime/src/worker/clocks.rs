//! A worker's part in keeping the [cluster's time](crate::time).

use std::time::Duration;

use psmr_transport::Network;

use super::Worker;
use crate::service::Service;
use crate::wire::Frame;

impl<S: Service> Worker<S> {
    /// The cluster's time since the Unix epoch, once this worker knows it.
    pub fn cluster_time(&self, now: Duration) -> Option<Duration> {
        self.time.now_us(now).map(Duration::from_micros)
    }

    /// Gives the streams the time to stamp this turn's batches with. `now` is on the driver's clock,
    /// which unlike the streams' counts every stall in full.
    pub(super) fn keep_time(
        &mut self,
        network: &mut dyn Network,
        now: Duration,
        unix_time: Duration,
    ) {
        let time = &mut self.time;
        if time.tick(now, unix_time) {
            self.links.tell_peers(network, &Frame::AskTime(now));
        }
        if let Some(roster) = &self.view.roster {
            let (me, members) = (self.context.contact.id, roster.nodes.iter().map(|node| node.id));
            time.update(me, members, &self.group.stream.members().acceptors, now);
        }
        let time_us = time.stamp_us(now);
        self.sequencers_mut().for_each(|sequencer| sequencer.time_us = time_us);
        let error_us = self.time.own_error_us().unwrap_or(0);
        if let Some((duties, mut host)) = self.duties() {
            duties.own_clock.watch(&mut host, error_us, now);
        }
    }
}
