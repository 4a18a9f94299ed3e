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
}

impl<S: Service> Proxy<S> {
    /// Starts to fetch one part of the attachment `id`, which then comes from [`take_part`](Self::take_part).
    #[doc(hidden)]
    pub fn fetch_part(&mut self, id: u64, start: PartStart, tag: u64) {
        let (since, asked, timeouts, lacking) = Default::default();
        self.parts.wanted.push_back(Wanted { tag, id, start, since, asked, timeouts, lacking });
    }

    /// The next that has arrived or failed.
    #[doc(hidden)]
    #[inline]
    pub fn take_part(&mut self) -> Option<Part> {
        self.parts.finished.pop_front()
    }

    /// Has the replicas keep these attachments for another [lease](crate::ATTACHMENT_LEASE).
    #[doc(hidden)]
    pub fn renew_attachments(&self, network: &mut dyn Network, ids: &[u64]) {
        for ids in ids.chunks(RENEWED_MAX) {
            self.tell_replicas(network, &Frame::Renew(ids.into()));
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

    /// Asks for those whose turn it is. Returns whether one has failed, which takes at most `timeout`.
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
        failed.map(|(index, reason)| self.finish(index, Err(reason))).is_some()
    }

    fn finish(&mut self, index: usize, outcome: Result<(Vec<u8>, Option<PartStart>), Reason>) {
        if let Some(Wanted { tag, id, .. }) = self.wanted.remove(index) {
            self.finished.push_back(Part { tag, id, outcome });
        }
    }
}

impl Wanted {
    fn turn(
        &mut self,
        network: &mut dyn Network,
        routes: &mut Routes,
        [patience, timeout]: [Duration; 2],
        now: Duration,
    ) -> Result<(), Reason> {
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
