//! A worker's part in keeping the [cluster's time](crate::time), and in naming a wrong clock.

use std::time::Duration;

use psmr_transport::Network;

use super::Worker;
use crate::service::Service;
use crate::time::{ClusterTime, TOLERANCE_US, describe_error};
use crate::wire::Frame;

/// How long the status still names a clock that has been wrong.
const FAULT_SHOWS: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Clocks {
    pub(super) time: ClusterTime,
    /// On worker 0: when this node's clock was last wrong, and by how much.
    fault: Option<(Duration, i64)>,
    is_wrong: bool,
}

impl Clocks {
    /// How far this node's clock has lately been ahead, if that was too far either way.
    pub(super) fn recent_fault_us(&self) -> Option<i64> {
        self.fault.map(|(_, error_us)| error_us)
    }
}

impl<S: Service> Worker<S> {
    /// The cluster's time since the Unix epoch, once this worker knows it.
    pub fn cluster_time(&self, now: Duration) -> Option<Duration> {
        self.clocks.time.now_us(now).map(Duration::from_micros)
    }

    /// Gives the streams the time to stamp this turn's batches with. `now` is on the driver's clock,
    /// which unlike the streams' counts every stall in full.
    pub(super) fn keep_time(
        &mut self,
        network: &mut dyn Network,
        now: Duration,
        unix_time: Duration,
    ) {
        let time = &mut self.clocks.time;
        if time.tick(now, unix_time) {
            self.links.tell_peers(network, &Frame::AskTime(now));
        }
        if let Some(roster) = &self.view.roster {
            let (me, members) = (self.commons.contact.id, roster.nodes.iter().map(|node| node.id));
            time.update(me, members, &self.group.stream.members().acceptors, now);
        }
        let time_us = time.now_us(now);
        self.sequencers_mut().for_each(|sequencer| sequencer.time_us = time_us);
        if self.index == 0 {
            self.watch_own_clock(now);
        }
    }

    fn watch_own_clock(&mut self, now: Duration) {
        let (clocks, meters) = (&mut self.clocks, &self.commons.meters.node);
        let error_us = clocks.time.own_error_us().unwrap_or(0);
        meters.clock_error_us.set(error_us.cast_unsigned());
        let was_wrong = std::mem::replace(&mut clocks.is_wrong, error_us.abs() > TOLERANCE_US);
        if !clocks.is_wrong {
            clocks.fault.take_if(|(at, _)| now > *at + FAULT_SHOWS);
            return;
        }
        clocks.fault = Some((now, error_us));
        if !was_wrong {
            meters.clock_faults.add(1);
            let text =
                format!("this node's clock is {}, and is not followed", describe_error(error_us));
            self.links.complaints.warn(text, now);
        }
    }
}
