//! Front doors: other protocols, served by the workers on their rings.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use psmr_transport::{Address, ConnectionId, Event, Network, Transport};

use super::NodeError;
use super::placement::{claim_port, listening_address, needs_guarding, wait_for_port};
use crate::Cluster;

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

    /// Does what is due, and returns how long the worker may sleep. `now` is on a monotonic clock.
    fn turn(&mut self, network: &mut dyn Network, now: Duration) -> Duration;
}

type Open = dyn Fn(usize, &mut dyn Network) -> Box<dyn FrontDoor> + Send + Sync;

/// The front doors of one node.
#[derive(Clone)]
pub struct FrontDoors {
    address: Address,
    has_login: bool,
    open: Arc<Open>,
}

impl FrontDoors {
    /// Doors that share `address`. Each worker calls `open` on its own thread, with its index.
    pub fn new(
        address: Address,
        open: impl Fn(usize, &mut dyn Network) -> Box<dyn FrontDoor> + Send + Sync + 'static,
    ) -> Self {
        Self { address, has_login: false, open: Arc::new(open) }
    }

    /// Says whether the doors make their clients [log in](Network::set_logged_in). TLS asks those for
    /// no certificate, so other doors listen beyond loopback only in an `insecure` cluster.
    #[must_use]
    pub fn with_login(self, has_login: bool) -> Self {
        Self { has_login, ..self }
    }

    pub(super) fn reserve(
        self,
        cluster: &Cluster,
        connections_max: usize,
    ) -> Result<Doorway, NodeError> {
        let address = listening_address(cluster, &self.address)?;
        if !self.has_login && needs_guarding(cluster, address) {
            return Err(NodeError::NoLogin { address });
        }
        let address = claim_port(address)?;
        Ok(Doorway { address, connections_max, open: self.open })
    }
}

/// What each worker needs to open its front door.
#[derive(Clone)]
pub(super) struct Doorway {
    pub(super) address: SocketAddr,
    connections_max: usize,
    open: Arc<Open>,
}

impl Doorway {
    pub(super) fn open(
        self,
        worker: usize,
        transport: &mut dyn Transport,
    ) -> Result<Box<dyn FrontDoor>, NodeError> {
        let Self { address, connections_max, open } = self;
        // A child that another thread has forked may hold the reserving socket until it execs.
        wait_for_port(|| transport.listen_unframed(address, connections_max))
            .map_err(|source| NodeError::Listen { address, source })?;
        Ok(open(worker, transport))
    }
}

/// Whether `event` is for `door` and not for its worker.
pub(super) fn claims(door: &dyn FrontDoor, event: &Event<'_>) -> bool {
    matches!(event, Event::Accepted { framed: false, .. }) || door.owns(event.connection())
}
