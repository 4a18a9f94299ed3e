//! A worker's part in finding out that its node's folder has gone back in time.

use std::time::Duration;

use psmr_paxos::{HEARTBEAT_INTERVAL, NodeId};
use psmr_transport::Network;

use super::Worker;
use crate::folder::History;
use crate::service::Service;
use crate::wire::{Frame, Marks};

const TICK_INTERVAL: Duration = Duration::from_secs(1);

/// How far a worker has followed the node's [`History`].
#[derive(Default)]
pub(super) struct HistoryView {
    findings: u64,
    is_repaired: bool,
    /// The sum of its logs' generations, as the history last heard them.
    generations: u64,
    /// The rest is worker 0's: what the peers were last told of, and when they may be told again.
    news: u64,
    tell_at: Duration,
    /// The size of the logs at the last tick, and when the next is due.
    logged_bytes: u64,
    tick_at: Duration,
}

impl<S: Service> Worker<S> {
    /// Has the streams stand back after a new finding, and says when they are repaired.
    pub(super) fn follow_history(&mut self) {
        let Some(findings) = self.commons.history.as_deref().map(History::findings) else { return };
        if findings != self.history.findings {
            (self.history.findings, self.history.is_repaired) = (findings, false);
            self.sequencers_mut().for_each(|each| each.stream.set_outdated());
        }
        self.report_generations();
        if let Some(history) = self.commons.history.as_deref().filter(|it| it.is_outdated()) {
            let is_repaired = self.sequencers().all(|each| each.is_repaired());
            if std::mem::replace(&mut self.history.is_repaired, is_repaired) != is_repaired {
                history.set_repaired(self.index, findings, is_repaired);
                self.store_soon(history);
            }
        }
    }

    fn report_generations(&mut self) {
        let logs =
            || self.sequencers().filter_map(|it| Some((it.id, it.log.as_ref()?.generation())));
        let sum = logs().map(|(_, generation)| generation).fold(0, u64::wrapping_add);
        if let Some(history) =
            self.commons.history.as_deref().filter(|_| sum != self.history.generations)
        {
            logs().for_each(|(stream, generation)| history.set_generation(stream, generation));
        }
        self.history.generations = sum;
    }

    /// On worker 0: moves the node's mark on, and keeps the peers up to date.
    pub(super) fn share_history(&mut self, network: &mut dyn Network, now: Duration) {
        let Some(history) = self.commons.history.as_deref() else { return };
        let view = &mut self.history;
        let is_tick = now >= view.tick_at;
        if !is_tick && (now < view.tell_at || history.news() == view.news) {
            return;
        }
        (view.news, view.tell_at) = (history.news(), now + HEARTBEAT_INTERVAL);
        if is_tick {
            let logged_bytes = self.commons.logged_bytes();
            history.tick(logged_bytes != view.logged_bytes);
            (view.logged_bytes, view.tick_at) = (logged_bytes, now + TICK_INTERVAL);
            self.store_soon(history);
        }
        for node in self.view.roster.iter().flat_map(|roster| &roster.nodes) {
            self.send_marks(network, node.id);
        }
    }

    /// On a new connection this goes first, so that the `peer` has it before any part of an election.
    pub(super) fn send_marks(&self, network: &mut dyn Network, peer: NodeId) {
        if let Some(marks) = self.commons.history.as_ref().and_then(|it| it.marks_for(peer)) {
            self.links.tell_peer(network, peer, &Frame::Marks(Box::new(marks)), &[]);
        }
    }

    pub(super) fn on_marks(&mut self, peer: NodeId, marks: &Marks) {
        let Some(history) = self.commons.history.as_deref() else { return };
        let members = || self.view.roster.iter().flat_map(|roster| &roster.nodes);
        let name = members().find(|node| node.id == peer).map(|node| &*node.name);
        history.hear((peer, name), marks, |id| members().any(|node| node.id == id));
        self.store_soon(history);
        self.follow_history();
    }

    fn store_soon(&self, history: &History) {
        if history.is_due() {
            (self.commons.wake_janitor)();
        }
    }
}
