//! How long an answer takes, and the timeouts that follow from that.

use std::time::Duration;

use crate::NodeId;
use crate::config::ELECTION_TIMEOUT;
use crate::stream::{Role, Stream};

/// Keeps every timeout bounded, whatever has been measured.
const ROUND_TRIP_MAX: Duration = Duration::from_secs(4);

/// The lesser of the last two samples, so that one stall counts for nothing and a lasting delay counts
/// at once.
#[derive(Clone, Copy, Debug, Default)]
pub struct RoundTrip(Option<[Duration; 2]>);

impl RoundTrip {
    /// Takes in a sample.
    pub fn observe(&mut self, sample: Duration) {
        self.0 = Some([self.0.map_or(sample, |[_, last]| last), sample]);
    }

    /// The estimate, once there is a sample.
    pub fn get(self) -> Option<Duration> {
        self.0.map(|[one, other]| one.min(other).min(ROUND_TRIP_MAX))
    }
}

/// What a timeout that suits a local network becomes across a `round_trip`.
pub fn stretched(timeout: Duration, round_trip: Duration) -> Duration {
    timeout + 2 * round_trip
}

impl Stream {
    /// Says how long `peer` takes to answer, behind whatever else is on the link. It holds until the
    /// link breaks.
    pub fn set_round_trip(&mut self, peer: NodeId, round_trip: Duration) {
        let is_first = self.round_trips.insert(peer, round_trip).is_none();
        if is_first && self.promised.round == 0 && self.members().acceptors.first() == Some(&peer) {
            // The preferred acceptor goes first, and needs so long to be elected.
            self.canvass_at = self.canvass_at.max(self.now + 4 * round_trip);
        }
        if let Role::Coordinator(coordinator) = &mut self.role
            && let Some(peer) = coordinator.peer(peer)
        {
            peer.round_trip = round_trip;
        }
    }

    pub(crate) fn round_trip(&self, peer: NodeId) -> Duration {
        self.round_trips.get(&peer).copied().unwrap_or_default()
    }

    pub(crate) fn longest_round_trip(&self) -> Duration {
        self.members().acceptors.iter().map(|&node| self.round_trip(node)).max().unwrap_or_default()
    }

    /// How long to wait for a quorum.
    pub(crate) fn election_timeout(&self) -> Duration {
        stretched(ELECTION_TIMEOUT, self.longest_round_trip())
    }

    /// Whether this member follows a leader that it has heard within the stretched `timeout`.
    pub(crate) fn has_heard_leader(&self, timeout: Duration) -> bool {
        let Role::Follower(follower) = &self.role else { return false };
        let heard = follower.leader().zip(follower.heard_at);
        heard
            .is_some_and(|(leader, at)| self.now < at + stretched(timeout, self.round_trip(leader)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_stall_is_ignored_and_a_lasting_delay_is_followed() {
        let mut round_trip = RoundTrip::default();
        for (sample, estimate) in [(5, 5), (3000, 5), (6, 6), (100, 6), (110, 100), (7, 7)] {
            round_trip.observe(Duration::from_millis(sample));
            assert_eq!(round_trip.get(), Some(Duration::from_millis(estimate)));
        }
    }
}
