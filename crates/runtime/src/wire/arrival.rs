//! Whether a worker's packets arrive where it is.

use std::fmt;

use psmr_transport::Arrivals;
use serde::{Deserialize, Serialize};

use super::Placement;

/// Where the packets of a worker with an interface of its own arrive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Arrival {
    /// The queues that they come from, as far as the driver tells.
    pub queues: Vec<u32>,
    /// The cores on which the kernel handles them. Empty on AF_XDP.
    pub cores: Vec<usize>,
    /// On AF_XDP: how many came on the worker's own queue.
    pub direct: Option<u64>,
    /// On AF_XDP: how many came on another queue, and were handed over or lost.
    pub astray: Option<u64>,
    /// Whether all come on the worker's queue, if it has one and that is known.
    pub on_queue: Option<bool>,
    /// Whether the kernel handles all of them on the worker's core, if that is known.
    pub on_core: Option<bool>,
}

impl Arrival {
    pub(crate) fn new(found: &Arrivals, placement: &Placement) -> Self {
        let queues: Vec<u32> = found.queues.iter().copied().collect();
        let cores: Vec<usize> = match found.xdp {
            Some(_) => Vec::new(),
            None => found.cores.iter().copied().collect(),
        };
        let astray = found.xdp.map(|xdp| xdp.handed_over + xdp.dropped);
        let queue = placement.queue.filter(|_| !queues.is_empty());
        Self {
            direct: found.xdp.map(|xdp| xdp.direct),
            astray,
            on_queue: queue.map(|queue| queues == [queue] && astray.unwrap_or(0) == 0),
            on_core: placement.core.filter(|_| !cores.is_empty()).map(|core| cores == [core]),
            queues,
            cores,
        }
    }
}

/// A few words for a table.
impl fmt::Display for Arrival {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut places = Vec::new();
        match (self.on_queue, self.direct.zip(self.astray)) {
            (Some(true), _) => places.push("its queue".to_owned()),
            (Some(false), Some((direct, astray))) => {
                places.push(format!("other queues: {astray} of {}", direct.saturating_add(astray)));
            }
            (Some(false), None) => places.push(format!("queues {}", listed(&self.queues))),
            (None, _) => {}
        }
        match self.on_core {
            Some(true) => places.push("its core".to_owned()),
            Some(false) => places.push(format!("cores {}", listed(&self.cores))),
            None => {}
        }
        formatter.write_str(&if places.is_empty() { "unknown".into() } else { places.join(", ") })
    }
}

fn listed(numbers: &[impl ToString]) -> String {
    Vec::from_iter(numbers.iter().map(ToString::to_string)).join("+")
}

#[cfg(test)]
mod tests {
    use psmr_transport::XdpArrivals;

    use super::*;

    #[test]
    fn packets_elsewhere_are_told_from_those_in_place_and_from_no_knowledge() {
        let (interface, queue) = (Some("eth0".into()), Some(1));
        let place =
            Placement { core: Some(3), numa_node: None, io: String::new(), interface, queue };
        let say = |queues: &[u32], cores: &[usize], xdp| {
            let mut arrivals = Arrivals::default();
            arrivals.queues.extend(queues);
            arrivals.cores.extend(cores);
            arrivals.xdp = xdp;
            Arrival::new(&arrivals, &place).to_string()
        };
        assert_eq!(say(&[], &[], None), "unknown");
        assert_eq!(say(&[1], &[3], None), "its queue, its core");
        assert_eq!(say(&[0, 1], &[2, 3], None), "queues 0+1, cores 2+3");
        let mut lossy = XdpArrivals::default();
        (lossy.direct, lossy.dropped) = (9, 1);
        assert_eq!(say(&[1], &[], Some(lossy)), "other queues: 1 of 10");
    }
}
