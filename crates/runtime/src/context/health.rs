//! How well a node does its part, from what its threads say.

use std::sync::atomic::Ordering::Relaxed;

use super::NodeContext;
use crate::folder::History;
use crate::membership::Phase;
use crate::service::Service;
use crate::wire::{Blocker, NodeState};

impl<S: Service> NodeContext<S> {
    pub(crate) fn is_fed(&self) -> bool {
        self.gauges.iter().all(|gauges| gauges.fed.load(Relaxed))
    }

    pub(super) fn is_ready(&self) -> bool {
        self.gauges.iter().all(|gauges| gauges.ready.load(Relaxed))
    }

    pub(crate) fn state(&self) -> NodeState {
        match self.info().phase {
            Phase::Waiting | Phase::Proposing(..) => NodeState::Forming,
            _ if self.stopped.get().is_some() => NodeState::Stopped,
            Phase::Formed { roster, .. } if roster.includes(self.contact.id) => {
                if self.is_ready() {
                    NodeState::Member
                } else {
                    NodeState::CatchingUp
                }
            }
            Phase::Stranger { .. } | Phase::Formed { .. } => NodeState::Stranger,
        }
    }

    pub(crate) fn blocker(&self) -> Option<Blocker> {
        if self.history.as_deref().is_some_and(History::is_outdated) {
            return Some(Blocker::OldFolder);
        }
        self.gauges.iter().any(|it| !it.has_time.load(Relaxed)).then_some(Blocker::NoTime)
    }

    /// Whether the node does its full part in a cluster that serves, or else what it is.
    pub(crate) fn health(&self) -> Result<(), String> {
        Err(match self.state() {
            _ if self.drain.is_wanted() => "stopping".into(),
            NodeState::Member if !self.is_fed() => {
                "cut off from a stream: it reaches no quorum".into()
            }
            NodeState::Member if self.gauges.iter().any(|it| it.held_up.load(Relaxed)) => {
                "waiting for replicas: a log is full, and fewer than half of them execute it".into()
            }
            NodeState::Member if self.meters.node.restoring.get() > 0 => {
                "refusing commands until a restore is finished".into()
            }
            NodeState::Member if !self.contact.replica && !self.hears_replica.load(Relaxed) => {
                "only an acceptor, and hears no replica that serves".into()
            }
            NodeState::Member if self.meters.node.outvoted.get() > 0 => {
                "a replica whose state differs from most others'".into()
            }
            NodeState::Member => return Ok(()),
            NodeState::CatchingUp if let Some(blocker) = self.blocker() => blocker.to_string(),
            state => state.to_string(),
        })
    }
}
