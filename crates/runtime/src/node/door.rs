//! Front doors: other protocols, served by the workers on their rings.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use psmr_paxos::NodeId;
use psmr_transport::{Address, ConnectionId, Event, Network, Transport};

use super::listening::{Callers, listening_address, needs_guarding};
use super::local::LocalConnections;
use super::placement::claim_port;
use super::startup::wait_for_port;
use super::{NodeError, NodeParts};
use crate::cluster::Cluster;
use crate::context::{DoorStanding, NodeContext};
use crate::membership::{ClusterId, Phase};
use crate::monitor::{MoreMetrics, Page};
use crate::security::Password;
use crate::service::Service;

/// How often a door is told how its node stands.
const OBSERVE_INTERVAL: Duration = Duration::from_millis(100);
/// The same while the node is unhealthy. Clients come as soon as `/health` says that it is not.
const RECOVERY_INTERVAL: Duration = Duration::from_millis(10);

/// Serves clients that speak a protocol of their own, and so cannot route or resend.
///
/// Each worker has one, with some of the connections. It runs between the worker's turns and must
/// never block. Give it a [`Proxy`](crate::step::Proxy) to reach the service.
pub trait FrontDoor {
    /// Whether the door has dialled or been given `connection`, and has not seen it end.
    fn owns(&self, connection: ConnectionId) -> bool;

    /// Takes in a new [unframed](Transport::listen_unframed) connection, or an event of one that it
    /// owns.
    fn handle(&mut self, network: &mut dyn Network, event: Event<'_>);

    /// Comes before an event, with the time on the clock of [`turn`](Self::turn).
    #[doc(hidden)]
    fn note_time(&mut self, now: Duration) {
        let _ = now;
    }

    /// Does what is due, and returns how long the worker may sleep. `now` is on a monotonic clock.
    fn turn(&mut self, network: &mut dyn Network, now: Duration) -> Duration;

    /// Takes in how the node stands: before the first turn, and then ten times a second or more.
    fn observe(&mut self, node: &NodeView) {
        let _ = node;
    }

    /// Comes before each turn once the node is being [shut down](super::NodeHandle::shut_down).
    /// Returns whether the door has answered what it has started, and closed its clients' connections.
    /// The node serves on until then, for three seconds at most.
    fn drain(&mut self) -> bool {
        true
    }
}

/// What a [`FrontDoor`] is told of its node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeView {
    /// What `/health` says. A door may well serve while its own node is catching up.
    pub health: Result<(), String>,
    /// The cluster's time since the Unix epoch, or the node's own until it knows that.
    pub unix_time: Duration,
    /// The cluster that the node belongs to, or asks to.
    #[doc(hidden)]
    pub cluster: Option<ClusterId>,
    /// The node's incarnation, if it is a replica.
    #[doc(hidden)]
    pub replica: Option<NodeId>,
    /// The members that have a `redis` address, and first this node if it has one.
    #[doc(hidden)]
    pub doors: Vec<DoorStanding>,
    /// A door sets this when a client asks where to go. It then spreads to the other nodes.
    #[doc(hidden)]
    pub is_consulted: Arc<AtomicBool>,
    /// How many nodes have each command that has been acknowledged, at least.
    #[doc(hidden)]
    pub quorum: usize,
}

impl NodeView {
    fn new<S: Service>(context: &NodeContext<S>, unix_time: Duration) -> Self {
        let cluster = context.formed().or_else(|| match context.info().phase {
            Phase::Stranger { cluster, .. } => Some(cluster),
            _ => None,
        });
        let replica = context.contact.replica.then_some(context.contact.id);
        let roster = context.directory().roster.clone();
        let nodes = roster.iter().flat_map(|roster| &roster.nodes);
        let members = Vec::from_iter(nodes.map(|node| node.name.clone()));
        let acceptors = roster.as_ref().map_or(&context.cluster.acceptors, |it| &it.acceptors);
        let quorum = acceptors.iter().map(|stream| stream.len() / 2 + 1).min().unwrap_or(1);

        let (health, mut doors) = (context.health(), context.doors());
        match health {
            Ok(()) => doors.note_health(unix_time),
            Err(_) if context.drain.is_wanted() => doors.stop_serving(),
            Err(_) => {}
        }
        let is_consulted = doors.is_consulted.clone();
        let doors = doors.standings(&context.contact.name, &members, &context.cluster.nodes);
        Self { health, unix_time, cluster, replica, doors, is_consulted, quorum }
    }
}

/// A door on its worker's thread.
pub struct DoorDriver<S: Service> {
    door: Box<dyn FrontDoor>,
    context: Arc<NodeContext<S>>,
    observe_at: Duration,
    has_drained: bool,
}

impl<S: Service> NodeParts<S> {
    /// Makes `door` one of this node's.
    pub fn attach(&self, door: Box<dyn FrontDoor>) -> DoorDriver<S> {
        DoorDriver::new(door, self.context.clone())
    }
}

impl<S: Service> DoorDriver<S> {
    pub(super) fn new(door: Box<dyn FrontDoor>, context: Arc<NodeContext<S>>) -> Self {
        context.drain.pending.fetch_add(1, Relaxed);
        Self { door, context, observe_at: Duration::ZERO, has_drained: false }
    }

    /// Whether `event` is for this door and not for its worker.
    pub fn claims(&self, event: &Event<'_>) -> bool {
        matches!(event, Event::Accepted { framed: false, .. }) || self.door.owns(event.connection())
    }

    /// Takes in an event that it claims.
    pub fn handle(&mut self, network: &mut dyn Network, event: Event<'_>, now: Duration) {
        self.door.note_time(now);
        self.door.handle(network, event);
    }

    /// Like a [worker's turn](crate::step::Worker::turn).
    pub fn turn(
        &mut self,
        network: &mut dyn Network,
        now: Duration,
        unix_time: Duration,
    ) -> Duration {
        if now >= self.observe_at {
            let view = NodeView::new(&self.context, unix_time);
            let interval = if view.health.is_ok() { OBSERVE_INTERVAL } else { RECOVERY_INTERVAL };
            self.observe_at = now + interval;
            self.door.observe(&view);
        }
        if self.context.drain.is_wanted() && self.door.drain() && !self.has_drained {
            self.has_drained = true;
            self.context.drain.pending.fetch_sub(1, Relaxed);
        }
        self.door.turn(network, now)
    }
}

type Open = dyn Fn(usize, &mut dyn Network) -> Box<dyn FrontDoor> + Send + Sync;

/// The front doors of one node.
#[derive(Clone)]
pub struct FrontDoors {
    address: Address,
    has_login: bool,
    pub(super) password: Option<Password>,
    pub(super) metrics: Option<MoreMetrics>,
    open: Arc<Open>,
}

impl FrontDoors {
    /// Doors that share `address`. Each worker calls `open` on its own thread, with its index.
    pub fn new(
        address: Address,
        open: impl Fn(usize, &mut dyn Network) -> Box<dyn FrontDoor> + Send + Sync + 'static,
    ) -> Self {
        Self { address, has_login: false, password: None, metrics: None, open: Arc::new(open) }
    }

    /// Says whether the doors make their clients [log in](Network::set_logged_in). TLS asks those for
    /// no certificate, so other doors listen beyond loopback only in an `insecure` cluster.
    #[must_use]
    pub fn with_login(self, has_login: bool) -> Self {
        Self { has_login, ..self }
    }

    /// Says that the doors' clients [log in](Self::with_login) if there is a `password`. The node reloads
    /// that, and so its clones, when its file changes.
    #[must_use]
    pub fn with_password(self, password: Option<Password>) -> Self {
        Self { has_login: password.is_some(), password, ..self }
    }

    /// Has `add` called for each request for `/metrics`, on the monitor's thread.
    #[doc(hidden)]
    #[must_use]
    pub fn with_metrics(self, add: impl Fn(&mut Page) + Send + Sync + 'static) -> Self {
        Self { metrics: Some(Arc::new(add)), ..self }
    }

    pub(super) fn reserve(
        self,
        cluster: &Cluster,
        me: usize,
        connections_max: usize,
    ) -> Result<ReservedDoor, NodeError> {
        let callers = Callers::Door { has_login: self.has_login };
        let node = &cluster.nodes[me];
        let own = node.redis_listen.as_ref().filter(|_| node.redis.as_ref() == Some(&self.address));
        let address = listening_address(cluster, own.unwrap_or(&self.address), callers)?;
        if !self.has_login && needs_guarding(cluster, address) {
            return Err(NodeError::NoLogin { address });
        }
        let address = claim_port(address)?;
        Ok(ReservedDoor { address, connections_max, open: self.open })
    }
}

/// What each worker needs to open its front door.
#[derive(Clone)]
pub(super) struct ReservedDoor {
    pub(super) address: SocketAddr,
    connections_max: usize,
    open: Arc<Open>,
}

impl ReservedDoor {
    pub(super) fn open(
        self,
        worker: usize,
        transport: &mut dyn Transport,
        local: &mut LocalConnections,
    ) -> Result<Box<dyn FrontDoor>, NodeError> {
        let Self { address, connections_max, open } = self;
        // A child that another thread has forked may hold the reserving socket until it execs.
        wait_for_port(|| transport.listen_unframed(address, connections_max))
            .map_err(|source| NodeError::Listen { address, source })?;
        Ok(open(worker, &mut local.beside(transport)))
    }
}
