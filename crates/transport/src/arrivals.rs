//! Where a transport's packets really arrive.

use std::collections::BTreeSet;

use socket2::Socket;

use crate::interface::Interface;
use crate::{Binding, sys};

/// What [`Transport::arrivals`](crate::Transport::arrivals) finds.
///
/// Kernel sockets tell of the latest packet of each open connection, and AF_XDP of all packets
/// since the transport was opened. With an interface, connections that do not use it are left out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Arrivals {
    /// The receive queues of the bound interface. Empty if nothing has arrived, or if the
    /// interface has several queues and its driver does not tell their NAPI ids.
    pub queues: BTreeSet<u32>,
    /// The NAPI ids that kernel sockets saw. Each stands for a queue; loopback has none.
    pub napi_ids: BTreeSet<u32>,
    /// The cores on which the kernel handled the packets of kernel sockets.
    pub cores: BTreeSet<usize>,
    /// The counts of the AF_XDP back end.
    pub xdp: Option<XdpArrivals>,
}

/// The packets for an AF_XDP transport's ports. With correct steering, all are `direct`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct XdpArrivals {
    /// Those that arrived on its own queue.
    pub direct: u64,
    /// Those that arrived on the queue of another transport of this process, which passed them on.
    pub handed_over: u64,
    /// Those that were lost, because they arrived on a queue without a transport.
    pub dropped: u64,
    /// Whether the driver reads and writes the transport's memory directly.
    pub zero_copy: bool,
}

impl Arrivals {
    pub(crate) fn of<'a>(
        connections: impl Iterator<Item = &'a Socket>,
        binding: &Binding,
    ) -> Arrivals {
        let mut arrivals = Arrivals::default();
        for socket in connections.filter(|socket| binding.carries(socket)) {
            let read = |name| sys::option(socket, libc::SOL_SOCKET, name).ok();
            let napi_id = read(libc::SO_INCOMING_NAPI_ID).map(u32::from_ne_bytes);
            arrivals.napi_ids.extend(napi_id.filter(|&id| id != 0));
            // It is -1 before the first packet.
            let core = read(libc::SO_INCOMING_CPU).map(i32::from_ne_bytes);
            arrivals.cores.extend(core.and_then(|core| usize::try_from(core).ok()));
        }
        arrivals
    }

    /// Finds the queues behind what kernel sockets saw.
    pub(crate) fn name_queues(&mut self, interface: &Interface) {
        if interface.receive_queues == 1 && !self.cores.is_empty() {
            self.queues.insert(0);
        } else if !self.napi_ids.is_empty() {
            for (queue, id) in interface.napi_ids().unwrap_or_default() {
                self.queues.extend(id.filter(|id| self.napi_ids.contains(id)).map(|_| queue));
            }
        }
    }
}
