//! A worker's part in finding out that its node's folder has gone back in time.

use psmr_paxos::NodeId;

use super::Worker;
use crate::folder::History;
use crate::service::Service;
use crate::wire::Marks;

/// How far a worker has followed the node's [`History`].
#[derive(Default)]
pub(super) struct HistoryView {
    findings: u64,
    is_repaired: bool,
    /// The sum of its logs' generations, as the history last heard them.
    generations: u64,
}

impl<S: Service> Worker<S> {
    /// Has the streams stand back after a new finding, and says when they are repaired.
    pub(super) fn follow_history(&mut self) {
        let Some(findings) = self.context.history.as_deref().map(History::findings) else { return };
        if findings != self.history.findings {
            (self.history.findings, self.history.is_repaired) = (findings, false);
            self.sequencers_mut().for_each(|each| each.stream.set_outdated());
        }
        self.report_generations();
        if let Some(history) = self.context.history.as_deref().filter(|it| it.is_outdated()) {
            let is_repaired = self.sequencers().all(|each| each.is_repaired());
            if std::mem::replace(&mut self.history.is_repaired, is_repaired) != is_repaired {
                history.set_repaired(self.index, findings, is_repaired);
                self.context.store_history_soon();
            }
        }
    }

    fn report_generations(&mut self) {
        let logs =
            || self.sequencers().filter_map(|it| Some((it.id, it.log.as_ref()?.generation())));
        let sum = logs().map(|(_, generation)| generation).fold(0, u64::wrapping_add);
        if let Some(history) =
            self.context.history.as_deref().filter(|_| sum != self.history.generations)
        {
            logs().for_each(|(stream, generation)| history.set_generation(stream, generation));
        }
        self.history.generations = sum;
    }

    pub(super) fn on_marks(&mut self, peer: NodeId, marks: &Marks) {
        let Some(history) = self.context.history.as_deref() else { return };
        let members = || self.view.roster.iter().flat_map(|roster| &roster.nodes);
        let name = members().find(|node| node.id == peer).map(|node| &*node.name);
        history.hear((peer, name), marks, |id| members().any(|node| node.id == id));
        self.context.store_history_soon();
        self.follow_history();
    }
}
