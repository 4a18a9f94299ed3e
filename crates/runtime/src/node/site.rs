//! Puts a worker in its place: on its core, address, interface and queue.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use psmr_transport::{Binding, Io, Tls, Transport, Waker};

use super::listening::{Callers, listening_address};
use super::{NodeError, startup};
use crate::cluster::{Cluster, WorkerConfig};
use crate::context::NodeContext;
use crate::service::Service;
use crate::support::numa;
use crate::wire::{Placement, transport_options};

/// A worker with a queue dials from its own block of ports, so that answers can be steered by port.
/// `psmr tune` plans for the same blocks.
const LOCAL_PORTS_START: u16 = 16384;
const LOCAL_PORTS_PER_WORKER: u16 = 512;

/// Where one worker runs.
pub(super) struct Site {
    index: usize,
    core: Option<usize>,
    address: SocketAddr,
    io: Io,
    config: WorkerConfig,
    pub(super) waker: Waker,
}

impl Site {
    /// For worker `index` of node `me`.
    pub(super) fn new(
        cluster: &Cluster,
        me: usize,
        index: usize,
        core: Option<usize>,
    ) -> Result<Self, NodeError> {
        let node = &cluster.nodes[me];
        let (io, config) = (cluster.io_of(node), node.worker(index));
        config.interface.as_deref().map_or(Ok(()), startup::wait_for_interface)?;
        let callers = Callers::Native { has_interface: config.interface.is_some() };
        let address = listening_address(cluster, &node.listening().worker_address(index), callers)?;
        Ok(Self { index, core, address, io, config, waker: Waker::new()? })
    }

    /// Pins the calling thread if it has a core, and gives it its own ring and port.
    pub(super) fn open<S: Service>(
        self,
        context: &NodeContext<S>,
        tls: Option<Tls>,
        connections_max: usize,
    ) -> Result<Box<dyn Transport>, NodeError> {
        let (binding, busy_poll) = (self.binding(), context.cluster.busy_poll);
        let Self { index, core, address, io, config, waker } = self;
        if let Some(core) = core
            && !core_affinity::set_for_current(core_affinity::CoreId { id: core })
        {
            let text = format!("cannot pin worker {index} to core {core}");
            return Err(io::Error::other(text).into());
        }
        let options = transport_options()
            .with_io(io)
            .with_binding(binding)
            .with_busy_poll(busy_poll)
            .with_zero_copy_bytes_min(context.cluster.zero_copy_bytes)
            .with_connections_max(connections_max)
            .with_tls(tls)
            .with_waker(waker);
        let mut transport = psmr_transport::open(options).map_err(NodeError::Transport)?;
        startup::wait_for_port(|| transport.listen(address))
            .map_err(|source| NodeError::Listen { address, source })?;
        let queue = config.queue.or((io == Io::Xdp).then_some(0));
        let (io, numa_node) = (transport.backend().to_string(), core.and_then(numa::node_of));
        let cores = core.map_or("any core".into(), |core| format!("core {core}"));
        tracing::info!("worker {index} listens on {address}, on {cores}, with {io}");
        let placement = Placement { core, numa_node, io, interface: config.interface, queue };
        context.gauges[index].placement.get_or_init(|| placement);
        Ok(transport)
    }

    fn binding(&self) -> Binding {
        let WorkerConfig { address, interface, queue, .. } = self.config.clone();
        let is_steered = queue.is_some() || self.io == Io::Xdp;
        let mut binding = Binding::default();
        binding.address = (address.is_some() || interface.is_some()).then_some(self.address.ip());
        (binding.interface, binding.queue) = (interface, queue);
        binding.local_ports = is_steered.then(|| local_ports(self.index));
        binding
    }
}

/// Whether worker `index` serves a front door on `ip`. If that is the address of some workers'
/// interface, the door is theirs alone.
pub(super) fn serves_door(sites: &[Site], index: usize, ip: IpAddr) -> bool {
    let has_it = |site: &Site| site.config.interface.is_some() && site.address.ip() == ip;
    has_it(&sites[index]) || !sites.iter().any(has_it)
}

fn local_ports(worker: usize) -> RangeInclusive<u16> {
    let first = LOCAL_PORTS_START + LOCAL_PORTS_PER_WORKER * worker as u16;
    first..=first + (LOCAL_PORTS_PER_WORKER - 1)
}
