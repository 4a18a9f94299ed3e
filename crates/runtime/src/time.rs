//! The cluster's time: what a majority of the nodes' clocks supports.
//!
//! Each worker asks its peers for their wall clocks, and keeps each as an offset from its own monotonic
//! clock. The time is never later than a majority of them, nor earlier. So with every node answering it
//! is their median, and a minority that is wrong by any amount cannot move it. With fewer answers that
//! leaves a range, in which the time goes on from where it was.

use std::collections::BTreeMap;
use std::time::Duration;

use psmr_paxos::NodeId;
use psmr_paxos::plant::{Bug, planted};
use serde::{Deserialize, Serialize};

/// Clocks that are no further apart than this agree, and one that is further from the time is wrong.
pub(crate) const TOLERANCE_US: i64 = 1_000_000;
/// A node's own clock is taken as it is if it is this close, so that no measuring error shows.
const CLOSE_US: i64 = 100_000;
const ASK_INTERVAL: Duration = Duration::from_millis(250);
/// The same while there is no time yet.
const FIRST_ASK_INTERVAL: Duration = Duration::from_millis(10);
const SAMPLE_LASTS: Duration = Duration::from_secs(2);
/// A sample may be off by half its round trip. A slower one counts only for want of any time.
const ROUND_TRIP_MAX: Duration = Duration::from_secs(1);
/// Leaves room to add and subtract.
const TIME_US_MAX: u64 = 1 << 61;

/// A node's answer when it is asked for the time, in microseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct TimeReport {
    /// As the question had it, on the asker's monotonic clock.
    asked_at: Duration,
    wall_us: u64,
    /// The cluster's time, and whether a majority supports it now.
    cluster: Option<(u64, bool)>,
}

/// What to add to this node's monotonic clock.
#[derive(Clone, Copy)]
struct Estimate {
    offset_us: i64,
    is_supported: bool,
}

struct Sample {
    taken_at: Duration,
    round_trip: Duration,
    offset_us: i64,
    estimate: Option<Estimate>,
}

#[derive(Default)]
pub(crate) struct ClusterTime {
    /// That of this node's wall clock.
    own_offset_us: i64,
    /// Once there is one, there always is.
    estimate: Option<Estimate>,
    samples: BTreeMap<NodeId, Sample>,
    /// Its wall clock has left the time that it has kept, and too few others say which of the two is right.
    is_in_doubt: bool,
    /// Since when only a quorum that is no majority has been there to settle the time.
    quorum_since: Option<Duration>,
    ask_at: Duration,
    is_stale: bool,
}

impl ClusterTime {
    /// Takes in this node's own clocks, and returns whether it is time to ask the peers for theirs.
    pub(crate) fn tick(&mut self, now: Duration, unix_time: Duration) -> bool {
        let before = std::mem::replace(&mut self.own_offset_us, micros(unix_time) - micros(now));
        if (self.own_offset_us - before).abs() > TOLERANCE_US {
            // It may be the monotonic clock that has stood still, as when the host was suspended.
            self.samples.clear();
            self.ask_at = now;
        }
        let is_due = now >= self.ask_at;
        if is_due {
            let interval = if self.estimate.is_some() { ASK_INTERVAL } else { FIRST_ASK_INTERVAL };
            (self.ask_at, self.is_stale) = (now + interval, true);
        }
        is_due
    }

    /// The answer to a peer's question.
    pub(crate) fn report(&self, asked_at: Duration, now: Duration) -> TimeReport {
        let cluster = self.now_us(now).zip(self.estimate.map(|estimate| estimate.is_supported));
        TimeReport { asked_at, wall_us: time_at(self.own_offset_us, now), cluster }
    }

    pub(crate) fn record(&mut self, peer: NodeId, report: TimeReport, now: Duration) {
        let Some(round_trip) = now.checked_sub(report.asked_at) else { return };
        if round_trip > ROUND_TRIP_MAX && self.estimate.is_some() {
            return;
        }
        let offset = |time_us: u64| time_us.min(TIME_US_MAX) as i64 - micros(now - round_trip / 2);
        let estimate = report
            .cluster
            .map(|(time_us, is_supported)| Estimate { offset_us: offset(time_us), is_supported });
        let sample =
            Sample { taken_at: now, round_trip, offset_us: offset(report.wall_us), estimate };
        // A quick answer says more than a slow one, until it is old.
        let is_better = |old: &Sample| old.round_trip + (now - old.taken_at) < round_trip;
        if !self.samples.get(&peer).is_some_and(is_better) {
            self.samples.insert(peer, sample);
            self.is_stale = true;
        }
    }

    /// Works the time out anew, if anything has changed, from the clocks of the `members`. Those that
    /// are heard may be no majority, and still be a quorum of the `acceptors`, which then go by
    /// their own once the others have had time to answer.
    pub(crate) fn update(
        &mut self,
        me: NodeId,
        members: impl ExactSizeIterator<Item = NodeId>,
        acceptors: &[NodeId],
        now: Duration,
    ) {
        if !std::mem::take(&mut self.is_stale) {
            return;
        }
        self.samples.retain(|_, sample| now < sample.taken_at + SAMPLE_LASTS);
        let clock_of = |node: NodeId| match node == me {
            true => Some(self.own_offset_us),
            false => self.samples.get(&node).map(|sample| sample.offset_us),
        };
        let (count, majority) = (members.len(), members.len() / 2 + 1);
        let mut clocks = smallvec::SmallVec::<[i64; 8]>::from_iter(members.filter_map(clock_of));
        clocks.sort_unstable();
        let heard = || self.samples.values().filter_map(|sample| sample.estimate);
        let (supported, any) =
            (heard().find(|it| it.is_supported), self.estimate.or(heard().next()));
        let earlier = supported.or(any).map(|estimate| estimate.offset_us);

        let range =
            clocks.len().checked_sub(majority).map(|low| (clocks[low], clocks[majority - 1]));
        let is_supported =
            range.is_some_and(|(low, high)| high - low <= TOLERANCE_US || clocks.len() == count);
        // One clock alone may be wrong unnoticed, unless it is half of all.
        let is_quorum = (clocks.len() > 1 || count <= 2 * clocks.len() && count > 0)
            && 2 * acceptors.iter().copied().filter_map(clock_of).count() > acceptors.len();
        let is_own = |offset_us: i64| (offset_us - self.own_offset_us).abs() <= TOLERANCE_US;
        let is_unsettled = range.is_none() && supported.is_none() && !earlier.is_some_and(is_own);
        self.quorum_since = (is_unsettled && is_quorum).then(|| self.quorum_since.unwrap_or(now));
        let has_waited = self.quorum_since.is_some_and(|at| now > at + SAMPLE_LASTS);
        self.is_in_doubt = is_unsettled && !has_waited;
        let spread = clocks.last().zip(clocks.first()).map(|(high, low)| high - low);
        let offset_us = match (earlier, range) {
            (Some(earlier), Some((low, high))) => earlier.clamp(low, high),
            (Some(earlier), None) if !is_own(earlier) => earlier,
            (Some(_), None) => self.own_offset_us,
            (None, Some((low, _))) if is_supported => low,
            (None, None) if has_waited && spread <= Some(TOLERANCE_US) => clocks[0],
            _ => return,
        };
        self.estimate = Some(Estimate { offset_us, is_supported });
    }

    /// In microseconds since the Unix epoch. Absent after a start, until enough clocks agree.
    pub(crate) fn now_us(&self, now: Duration) -> Option<u64> {
        let is_close = self.own_error_us()?.abs() <= CLOSE_US || planted(Bug::OwnClock);
        Some(time_at(if is_close { self.own_offset_us } else { self.estimate?.offset_us }, now))
    }

    /// The same, unless it is in doubt. A batch that a node stamps while it is cut off may yet be decided.
    pub(crate) fn stamp_us(&self, now: Duration) -> Option<u64> {
        self.now_us(now).filter(|_| !self.is_in_doubt)
    }

    /// How far this node's wall clock is ahead of the cluster's time.
    pub(crate) fn own_error_us(&self) -> Option<i64> {
        self.estimate.map(|estimate| self.own_offset_us - estimate.offset_us)
    }

    /// Whether `peer` has answered lately.
    pub(crate) fn hears(&self, peer: NodeId) -> bool {
        self.samples.contains_key(&peer)
    }
}

/// Such as "60 s behind the cluster's time".
pub(crate) fn describe_error(error_us: i64) -> String {
    let way = if error_us > 0 { "ahead of" } else { "behind" };
    format!("{:.0} s {way} the cluster's time", (error_us as f64 / 1e6).abs())
}

fn micros(time: Duration) -> i64 {
    time.as_micros().min(TIME_US_MAX.into()) as i64
}

fn time_at(offset_us: i64, now: Duration) -> u64 {
    (offset_us + micros(now)).max(0) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    const TRUE_START: i64 = 1_800_000_000;
    const DAY: i64 = 86_400;

    /// Node 0 of a cluster in which all are acceptors.
    #[derive(Default)]
    struct Node {
        time: ClusterTime,
        now: Duration,
    }

    impl Node {
        /// Lets some seconds pass in which each node's clock is off by so many seconds, or is silent.
        /// Returns how many the cluster's time is then off.
        fn hear(&mut self, errors: &[Option<i64>]) -> Option<i64> {
            self.now += 2 * SAMPLE_LASTS;
            let now = self.now;
            let wall = |error: i64| now + Duration::from_secs((TRUE_START + error) as u64);
            assert!(self.time.tick(now, wall(errors[0].unwrap())));
            for (peer, error) in (0..).zip(errors).skip(1) {
                let Some(wall_us) = error.map(|it| wall(it).as_micros() as u64) else { continue };
                self.time.record(peer, TimeReport { asked_at: now, wall_us, cluster: None }, now);
            }
            let members = Vec::from_iter(0..errors.len() as NodeId);
            self.time.update(0, members.iter().copied(), &members, now);
            Some((self.time.now_us(now)? as i64 - micros(wall(0))) / 1_000_000)
        }
    }

    #[test]
    fn no_minority_moves_the_time_whoever_is_silent() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let (mut node, count) = (Node::default(), rng.usize(1..8));
            let mut may_be_wrong = Vec::from_iter((0..count).map(|it| 2 * (it + 1) < count));
            rng.shuffle(&mut may_be_wrong);
            for _ in 0..8 {
                let errors = may_be_wrong.iter().enumerate().map(|(index, &is_wrong)| {
                    let error =
                        if is_wrong { [-TRUE_START, -60, 0, 2, DAY][rng.usize(..5)] } else { 0 };
                    (index == 0 || rng.bool()).then_some(error)
                });
                let errors = Vec::from_iter(errors);
                let (had_time, found) = (node.time.estimate.is_some(), node.hear(&errors));
                let right = errors.iter().filter(|&&error| error == Some(0)).count();
                assert!(found == Some(0) || found.is_none() && !had_time && 2 * right <= count);
            }
        }
    }

    #[test]
    fn the_time_follows_a_majority_and_is_the_median_of_clocks_that_all_differ() {
        let mut node = Node::default();
        assert_eq!(node.hear(&[Some(-9), Some(5), None]), None);
        assert_eq!(node.hear(&[Some(-9), Some(5), Some(40)]), Some(5));
        assert_eq!(node.hear(&[Some(-9), None, Some(40)]), Some(5));
        assert_eq!(node.hear(&[Some(0), None, Some(0)]), Some(0));
    }

    #[test]
    fn a_clock_that_creeps_away_is_not_followed_while_a_node_is_down() {
        for creeper in 0..2 {
            let mut node = Node::default();
            assert_eq!(node.hear(&[Some(0); 3]), Some(0));
            for error in 0..20 {
                let mut errors = [Some(0), Some(0), None];
                errors[creeper] = Some(error);
                assert_eq!(node.hear(&errors), Some(0));
            }
        }
    }

    #[test]
    fn a_node_whose_two_clocks_part_while_it_hears_nobody_stamps_nothing_until_it_does() {
        let mut node = Node::default();
        for (errors, stamps) in [
            ([Some(0); 3], true),
            ([Some(0), None, None], true),
            ([Some(-5), None, None], false),
            ([Some(-5), Some(-5), None], true),
        ] {
            node.hear(&errors);
            assert_eq!(node.time.stamp_us(node.now).is_some(), stamps, "{errors:?}");
        }
    }

    #[test]
    fn what_was_heard_before_a_suspension_does_not_count_after_it() {
        let mut node = Node::default();
        assert_eq!(node.hear(&[Some(0); 3]), Some(0));
        assert!(node.time.tick(node.now, Duration::from_secs((TRUE_START + DAY) as u64)));
        node.time.update(0, [0, 1, 2].into_iter(), &[0, 1, 2], node.now);
        assert_eq!(node.time.stamp_us(node.now), None);
        assert_eq!(node.hear(&[Some(DAY); 3]), Some(DAY));
    }

    #[test]
    fn a_sole_acceptor_goes_by_its_own_clock_only_if_that_is_no_minority_and_after_a_wait() {
        for (members, goes_on) in [(&[0, 1][..], true), (&[0, 1, 2], false)] {
            let mut time = ClusterTime::default();
            for (now, has_time) in [(Duration::ZERO, false), (2 * SAMPLE_LASTS, goes_on)] {
                time.tick(now, now);
                time.update(0, members.iter().copied(), &[0], now);
                assert_eq!(time.now_us(now).is_some(), has_time);
            }
        }
    }

    #[test]
    fn a_node_that_starts_beside_a_wrong_clock_takes_the_time_that_the_other_has_kept() {
        let (mut running, mut starter) = (Node::default(), Node::default());
        assert_eq!(running.hear(&[Some(DAY), Some(0), Some(0)]), Some(0));
        assert_eq!(running.hear(&[Some(DAY), None, None]), Some(0));
        starter.now = running.now;
        let (now, wall) = (running.now, running.now + Duration::from_secs(TRUE_START as u64));
        starter.time.tick(now, wall);
        starter.time.record(1, running.time.report(now, now), now);
        starter.time.update(0, [0, 1, 2].into_iter(), &[0, 1, 2], now);
        assert_eq!(starter.time.now_us(now), Some(wall.as_micros() as u64));
    }
}
