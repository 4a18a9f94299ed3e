//! Fetches the parts of [attachments](crate::Attachment), each from the best replica that has it.
//!
//! They travel in no lane, so no command waits behind more than a few of them.

use std::collections::VecDeque;
use std::time::Duration;

use psmr_paxos::{RoundTrip, stretched};
use psmr_transport::Network;

use super::routes::{LinkIndex, Routes};
use super::{Proxy, Reason};
use crate::service::{PartStart, Service};
use crate::wire::{Frame, PartEnd};

/// So many parts are under way. The others wait their turn.
const UNDER_WAY_MAX: usize = 3;
/// How long a replica may take, beyond what parts have been taking. It doubles each time.
const RETRY_AFTER: Duration = Duration::from_millis(250);
/// A replica that lacks an attachment may have yet to run its command. So all are asked again for so long,
/// after such pauses.
const LAG_MAX: Duration = Duration::from_secs(1);
const LAG_PAUSE: Duration = Duration::from_millis(100);
/// The most ids in one frame.
const RENEWED_MAX: usize = 4096;

/// What has come of [asking](Proxy::fetch_part) for one.
pub struct Part {
    /// As it was given.
    pub tag: u64,
    /// Of the attachment.
    pub id: u64,
    /// Its bytes, and where the next starts unless it is the last.
    pub outcome: Result<(Vec<u8>, Option<PartStart>), Reason>,
}

#[derive(Default)]
pub(super) struct Parts {
    wanted: VecDeque<Wanted>,
    finished: VecDeque<Part>,
    round_trip: RoundTrip,
    /// As of the last turn that had any to fetch.
    now: Duration,
}

#[derive(Default)]
struct Wanted {
    tag: u64,
    id: u64,
    start: PartStart,
    /// When its turn came.
    since: Option<Duration>,
    /// The replica that is to answer, and since when.
    asked: Option<(LinkIndex, Duration)>,
    timeouts: u32,
    /// The replicas that have said that they lack it.
    lacking: Vec<LinkIndex>,
    /// When all of them first had, and when they are asked again.
    missing_since: Option<Duration>,
    paused_until: Duration,
}

impl<S: Service> Proxy<S> {
    /// Starts to fetch one part of the attachment `id`, which then comes from [`take_part`](Self::take_part).
    #[doc(hidden)]
    pub fn fetch_part(&mut self, id: u64, start: PartStart, tag: u64) {
        self.parts.wanted.push_back(Wanted { tag, id, start, ..Wanted::default() });
    }

    /// The next that has arrived or failed.
    #[doc(hidden)]
    #[inline]
    pub fn take_part(&mut self) -> Option<Part> {
        self.parts.finished.pop_front()
    }

    /// Has the replicas keep these attachments for now. It is due once in an [interval](crate::ATTACHMENT_RENEWAL).
    #[doc(hidden)]
    pub fn renew_attachments(&self, network: &mut dyn Network, ids: &[u64], are_read: bool) {
        for ids in ids.chunks(RENEWED_MAX) {
            self.tell_replicas(network, &Frame::Renew { ids: ids.into(), are_read });
        }
    }

    /// Has the replicas drop an attachment, and fetches no more of it.
    #[doc(hidden)]
    pub fn release_attachment(&mut self, network: &mut dyn Network, id: u64) {
        self.parts.wanted.retain(|wanted| wanted.id != id);
        self.tell_replicas(network, &Frame::Release(id));
    }

    fn tell_replicas(&self, network: &mut dyn Network, frame: &Frame) {
        for link in self.routes.replicas_of(0) {
            self.routes.tell(network, link, frame, &[]);
        }
    }
}

impl Parts {
    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        self.wanted.is_empty()
    }

    pub(super) fn on_part(
        &mut self,
        link: LinkIndex,
        (id, start, end): (u64, PartStart, PartEnd),
        bytes: &[u8],
    ) {
        let mut under_way = self.wanted.iter().take(UNDER_WAY_MAX);
        let Some(index) = under_way.position(|it| (it.id, it.start) == (id, start)) else { return };
        let (wanted, next) = match (&mut self.wanted[index], end) {
            (wanted, PartEnd::Next(next)) => (wanted, Some(next)),
            (wanted, PartEnd::Last) => (wanted, None),
            (wanted, PartEnd::Absent) => {
                if wanted.asked.take_if(|(asked, _)| *asked == link).is_some() {
                    wanted.lacking.push(link);
                }
                return;
            }
        };
        if let Some(since) = wanted.since {
            self.round_trip.observe(self.now.saturating_sub(since));
        }
        self.finish(index, Ok((bytes.into(), next)));
    }

    pub(super) fn on_lost_link(&mut self, lost: LinkIndex) {
        for wanted in self.wanted.iter_mut().take(UNDER_WAY_MAX) {
            wanted.asked.take_if(|(link, _)| *link == lost);
        }
    }

    /// Asks for those whose turn it is. Returns whether one has lost its turn, which takes at most `timeout`.
    pub(super) fn turn(
        &mut self,
        network: &mut dyn Network,
        routes: &mut Routes,
        timeout: Duration,
        now: Duration,
    ) -> bool {
        self.now = now;
        let patience = stretched(RETRY_AFTER, self.round_trip.get().unwrap_or_default());
        let mut under_way = self.wanted.iter_mut().take(UNDER_WAY_MAX).enumerate();
        let failed = under_way.find_map(|(index, wanted)| {
            Some((index, wanted.turn(network, routes, [patience, timeout], now).err()?))
        });
        let Some((index, reason)) = failed else { return false };
        if reason == Reason::ReplyLost && self.wanted[index].pause(now) {
            let paused = self.wanted.remove(index);
            self.wanted.extend(paused);
        } else {
            self.finish(index, Err(reason));
        }
        true
    }

    fn finish(&mut self, index: usize, outcome: Result<(Vec<u8>, Option<PartStart>), Reason>) {
        if let Some(Wanted { tag, id, .. }) = self.wanted.remove(index) {
            self.finished.push_back(Part { tag, id, outcome });
        }
    }
}

impl Wanted {
    /// Every replica lacks it. Returns whether they are to be asked again.
    fn pause(&mut self, now: Duration) -> bool {
        self.lacking.clear();
        (self.since, self.paused_until) = (None, now + LAG_PAUSE);
        now < *self.missing_since.get_or_insert(now) + LAG_MAX
    }

    fn turn(
        &mut self,
        network: &mut dyn Network,
        routes: &mut Routes,
        [patience, timeout]: [Duration; 2],
        now: Duration,
    ) -> Result<(), Reason> {
        if now < self.paused_until {
            return Ok(());
        }
        if now.saturating_sub(*self.since.get_or_insert(now)) > timeout {
            let cause = "no replica sends the next part of a long reply".into();
            return Err(Reason::Timeout { waited: timeout, cause });
        }
        if let Some((link, at)) = self.asked {
            if now < at + patience * (1 << self.timeouts.min(4)) {
                return Ok(());
            }
            routes.check_silence(network, link, at);
            (self.asked, self.timeouts) = (None, self.timeouts + 1);
        }
        let replicas = routes.replicas_of((self.id % routes.cluster().workers as u64) as usize);
        match replicas.iter().find(|link| !self.lacking.contains(link)) {
            Some(&link) => {
                routes.ask(network, link, &Frame::AskPart { id: self.id, start: self.start }, now);
                self.asked = Some((link, now));
                Ok(())
            }
            None if replicas.is_empty() => Ok(()),
            None => Err(Reason::ReplyLost),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use psmr_transport::{ConnectionId, Event};

    use super::*;
    use crate::cluster::Cluster;
    use crate::support::encode;
    use crate::wire::{FakeNetwork, Terms};

    /// What comes of a part, and when, if the only replica lacks it for so long.
    fn fetch_with_lag(lag: Duration) -> (Result<(), Reason>, Duration) {
        let file = "storage = 'memory'\nworkers = 1\n[[node]]\nname = 'a'\naddress = '127.0.0.1:1'";
        let cluster = Cluster::parse(file, Path::new(".")).unwrap();
        let (network, connection) = (&mut FakeNetwork::default(), ConnectionId::from_raw(1));
        let mut routes = Routes::new(&cluster, Terms::of_layout(&cluster), 1, network);
        for frame in [Frame::Welcome { cluster: 1, node: 1 }, Frame::Serving(true)] {
            routes
                .handle(network, Event::Message { connection, bytes: &encode(&frame, Vec::new()) });
        }
        let (mut parts, mut now) = (Parts::default(), Duration::ZERO);
        parts.wanted.push_back(Wanted::default());
        loop {
            parts.turn(network, &mut routes, 10 * LAG_MAX, now);
            if let Some(Wanted { asked: Some((link, _)), id, start, .. }) = parts.wanted.front() {
                let end = if now < lag { PartEnd::Absent } else { PartEnd::Last };
                parts.on_part(*link, (*id, *start, end), &[]);
            }
            if let Some(part) = parts.finished.pop_front() {
                return (part.outcome.map(drop), now);
            }
            now += LAG_PAUSE / 10;
        }
    }

    #[test]
    fn replicas_that_lag_get_time_before_a_reply_counts_as_lost() {
        assert_eq!(fetch_with_lag(LAG_MAX / 2).0, Ok(()));
        let (outcome, took) = fetch_with_lag(Duration::MAX);
        assert!(outcome == Err(Reason::ReplyLost) && took < 2 * LAG_MAX);
    }
}
