//! Finds the IRQs of an interface's queues. Only their names tell, and each driver has its own.

use serde::Serialize;

use crate::cores::CoreSet;
use crate::kernel::Kernel;

/// The IRQ of a queue.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Irq {
    /// Its number, which can change when the count of queues does.
    pub number: usize,
    /// The driver's name for it.
    pub name: String,
    /// The queue that raises it.
    pub queue: usize,
    /// Whether it serves only the sending half of the queue.
    pub transmit: bool,
    /// The cores that may handle it.
    pub cores: CoreSet,
}

pub(crate) fn affinity_path(number: usize) -> String {
    format!("/proc/irq/{number}/smp_affinity_list")
}

pub(crate) fn find(kernel: &dyn Kernel, interface: &str) -> Vec<Irq> {
    // A virtio device has no IRQs of its own: they belong to the PCI device above it.
    let folders = ["device/msi_irqs", "device/../msi_irqs"].into_iter();
    let numbers = folders
        .map(|folder| kernel.numbered(&format!("/sys/class/net/{interface}/{folder}"), ""))
        .find(|numbers| !numbers.is_empty());
    let describe = |number| {
        let name = kernel.read(&format!("/sys/kernel/irq/{number}/actions")).ok()?;
        let (queue, transmit) = queue_of(&name, interface)?;
        let cores = CoreSet::from_list(&kernel.read(&affinity_path(number)).ok()?).ok()?;
        Some(Irq { number, name, queue, transmit, cores })
    };
    numbers.into_iter().flatten().filter_map(describe).collect()
}

/// The queue that an IRQ of this name serves, and whether only for sending.
fn queue_of(name: &str, interface: &str) -> Option<(usize, bool)> {
    let (kind, queue) = if let Some(rest) = name.strip_prefix("mlx5_comp") {
        ("", rest.split('@').next()?)
    } else if name.starts_with("virtio") {
        name.split_once('-')?.1.split_once('.')?
    } else {
        let rest = name.split_once(&format!("{interface}-"))?.1;
        rest.rsplit_once('-').unwrap_or(("", rest))
    };
    Some((queue.parse().ok()?, matches!(kind, "tx" | "output")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drivers_name_their_queues_in_many_ways() {
        let names = [
            ("mlx5_comp12@pci:0000:3b:00.0", Some((12, false))),
            ("mlx5_async0@pci:0000:3b:00.0", None),
            ("i40e-eth1-TxRx-7", Some((7, false))),
            ("i40e-0000:3b:00.0:fdir-TxRx-0", None),
            ("eth1-Tx-Rx-3", Some((3, false))),
            ("eth1-rx-2", Some((2, false))),
            ("eth1-tx-2", Some((2, true))),
            ("eth1-5", Some((5, false))),
            ("eth10-TxRx-0", None),
            ("eth1", None),
            ("virtio2-input.1", Some((1, false))),
            ("virtio2-output.1", Some((1, true))),
            ("virtio2-config", None),
        ];
        for (name, queue) in names {
            assert_eq!(queue_of(name, "eth1"), queue, "{name}");
        }
    }
}
