//! Watches or stops a node from another thread.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use super::threads::ThreadResult;
use crate::context::NodeContext;
use crate::service::Service;
use crate::wire::NodeState;

/// The longest that a node waits for its front doors to finish with their clients.
const DRAIN_MAX: Duration = Duration::from_secs(3);
/// The longest that a node waits for others to take over its streams.
const HANDOVER_MAX: Duration = Duration::from_secs(2);
/// How long a starting node may hear no coordinator before it counts as waiting for the others.
const ALONE_AFTER: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(5);

/// A [`Node`](super::Node) as other threads see it. It does not keep the node running.
#[derive(Clone)]
pub struct NodeHandle {
    node: Weak<dyn Presence>,
    results: Sender<ThreadResult>,
}

impl NodeHandle {
    pub(super) fn new<S: Service>(
        context: &Arc<NodeContext<S>>,
        results: Sender<ThreadResult>,
    ) -> Self {
        Self { node: Arc::downgrade(context) as Weak<NodeContext<S>>, results }
    }

    /// Waits until the node has caught up, or can do nothing more until other nodes start. Returns its
    /// state then, or `None` if it has stopped.
    pub fn wait_until_started(&self) -> Option<NodeState> {
        let mut fed_at = Instant::now();
        loop {
            let (state, is_fed) = self.node.upgrade()?.progress();
            fed_at = if is_fed { Instant::now() } else { fed_at };
            if matches!(state, NodeState::Member | NodeState::Stopped)
                || fed_at.elapsed() > ALONE_AFTER
            {
                return Some(state);
            }
            thread::sleep(LOOK_EVERY);
        }
    }

    /// Lets the front doors answer what they have started, and then has other nodes take over the
    /// streams that this one coordinates and the clients that it answers. That takes five seconds at
    /// most. Then [`Node::wait`](super::Node::wait) returns `Ok`.
    pub fn shut_down(&self) {
        // The doors come first, since this node may be the only one that can answer them.
        if !self.wait_for(DRAIN_MAX, |node| node.drain()) {
            tracing::warn!("stopping although a front door has not finished with its clients");
        }
        if !self.wait_for(HANDOVER_MAX, |node| node.hand_over()) {
            tracing::warn!("stopping although no other node has taken over");
        }
        let _ = self.results.send(Ok(()));
    }

    /// Returns whether the node was done, or had stopped, in time.
    fn wait_for(&self, wait_max: Duration, is_done: impl Fn(&dyn Presence) -> bool) -> bool {
        let start = Instant::now();
        while self.node.upgrade().is_some_and(|node| !is_done(&*node)) {
            if start.elapsed() > wait_max {
                return false;
            }
            thread::sleep(LOOK_EVERY);
        }
        true
    }
}

/// What a handle needs of a node, whatever its service.
trait Presence: Send + Sync {
    /// Its state, and whether its streams hear of decisions.
    fn progress(&self) -> (NodeState, bool);
    /// Starts to drain the front doors, and returns whether that is done.
    fn drain(&self) -> bool;
    /// Starts to hand over, and returns whether that is done.
    fn hand_over(&self) -> bool;
}

impl<S: Service> Presence for NodeContext<S> {
    fn progress(&self) -> (NodeState, bool) {
        (self.state(), self.is_fed())
    }

    fn drain(&self) -> bool {
        self.drain.ask()
    }

    fn hand_over(&self) -> bool {
        if !self.leaving.swap(true, Relaxed) {
            self.doorbells.iter().for_each(|doorbell| doorbell.ring());
        }
        self.formed().is_none() || self.gauges.iter().all(|it| it.handed_over.load(Relaxed))
    }
}
