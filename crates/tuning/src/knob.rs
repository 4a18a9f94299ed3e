//! Everything that can be set, and how each is read and written.
//!
//! Values are text, in a form such that equal settings are equal strings.

use std::{fmt, io};

use serde::{Deserialize, Serialize};

use crate::cores::CoreSet;
use crate::error::{malformed, unsupported};
use crate::ethtool::{Coalescing, Driver, is_on, on_or_off};
use crate::irq;
use crate::kernel::{Kernel, parse};
use crate::steering::{self, Ports};

const HUGE_PAGES: &str = "/sys/kernel/mm/transparent_hugepage/enabled";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Knob {
    Interface(String, InterfaceKnob),
    Governor(usize),
    HugePages,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum InterfaceKnob {
    QueueCounts,
    Ntuple,
    Steering(Ports),
    AdaptiveRx,
    RxMicroseconds,
    /// Named by its queue, since a driver may number its IRQs anew when the queue counts change.
    Irq {
        queue: usize,
        transmit: bool,
    },
    Rps(usize),
    Xps(usize),
    DeferHardIrqs,
    GroFlushTimeout,
}

impl Knob {
    pub(crate) fn interface(&self) -> Option<&str> {
        match self {
            Knob::Interface(name, _) => Some(name),
            _ => None,
        }
    }

    /// Whether `value` could be put back after a change. Rules that others made could not: they
    /// have places in the table, and so priorities, that a value does not tell.
    pub(crate) fn can_restore(&self, value: &str) -> bool {
        !matches!(self, Knob::Interface(_, InterfaceKnob::Steering(_)))
            || value == steering::UNSTEERED
    }

    pub(crate) fn read(&self, kernel: &dyn Kernel) -> io::Result<String> {
        match self {
            Knob::Interface(interface, knob) => knob.read(Driver { kernel, interface }),
            Knob::Governor(core) => kernel.read(&governor_path(*core)),
            Knob::HugePages => {
                let modes = kernel.read(HUGE_PAGES)?;
                modes.split(['[', ']']).nth(1).map(str::to_owned).ok_or_else(|| malformed(&modes))
            }
        }
    }

    pub(crate) fn write(&self, kernel: &dyn Kernel, value: &str) -> io::Result<()> {
        match self {
            Knob::Interface(interface, knob) => knob.write(Driver { kernel, interface }, value),
            Knob::Governor(core) => kernel.write(&governor_path(*core), value),
            Knob::HugePages => kernel.write(HUGE_PAGES, value),
        }
    }
}

impl InterfaceKnob {
    /// What a driver may reset on its own when it rebuilds the queues that an interface has now.
    pub(crate) fn of_queues(kernel: &dyn Kernel, interface: &str) -> Vec<InterfaceKnob> {
        let queues = |half| kernel.numbered(&format!("/sys/class/net/{interface}/queues"), half);
        let irqs = irq::find(kernel, interface).into_iter();
        irqs.map(|irq| InterfaceKnob::Irq { queue: irq.queue, transmit: irq.transmit })
            .chain(queues("rx-").into_iter().map(InterfaceKnob::Rps))
            .chain(queues("tx-").into_iter().map(InterfaceKnob::Xps))
            .collect()
    }

    fn read(self, driver: Driver) -> io::Result<String> {
        let file = || driver.kernel.read(&self.path(driver.interface));
        Ok(match self {
            Self::QueueCounts => driver.queue_counts()?,
            Self::Ntuple => on_or_off(driver.ntuple()?),
            Self::Steering(ports) => steering::read(driver, ports)?,
            Self::AdaptiveRx => on_or_off(driver.coalescing(Coalescing::AdaptiveRx)? != 0),
            Self::RxMicroseconds => driver.coalescing(Coalescing::RxMicroseconds)?.to_string(),
            Self::Irq { queue, transmit } => find_irq(driver, queue, transmit)?.cores.to_string(),
            Self::Rps(_) | Self::Xps(_) => CoreSet::from_mask(&file()?)?.to_string(),
            Self::DeferHardIrqs | Self::GroFlushTimeout => file()?,
        })
    }

    fn write(self, driver: Driver, value: &str) -> io::Result<()> {
        let file = |text: &str| driver.kernel.write(&self.path(driver.interface), text);
        match self {
            Self::QueueCounts => driver.set_queue_counts(value),
            Self::Ntuple => driver.set_ntuple(is_on(value)?),
            Self::Steering(ports) => steering::write(driver, ports, value),
            Self::AdaptiveRx => driver.set_coalescing(Coalescing::AdaptiveRx, is_on(value)?.into()),
            Self::RxMicroseconds => {
                driver.set_coalescing(Coalescing::RxMicroseconds, parse(value)?)
            }
            Self::Irq { queue, transmit } => {
                let path = irq::affinity_path(find_irq(driver, queue, transmit)?.number);
                driver.kernel.write(&path, value).map_err(|error| match error.raw_os_error() {
                    // A user who is not root gets `EACCES`.
                    Some(libc::EIO | libc::EPERM) => unsupported("the kernel places this IRQ"),
                    _ => error,
                })
            }
            Self::Rps(_) | Self::Xps(_) => file(&CoreSet::from_list(value)?.to_mask()),
            Self::DeferHardIrqs | Self::GroFlushTimeout => file(value),
        }
    }

    /// Where a knob that sysfs holds is found.
    fn path(self, interface: &str) -> String {
        format!("/sys/class/net/{interface}/{self}")
    }
}

fn governor_path(core: usize) -> String {
    format!("/sys/devices/system/cpu/cpu{core}/cpufreq/scaling_governor")
}

fn find_irq(driver: Driver, queue: usize, transmit: bool) -> io::Result<irq::Irq> {
    let mut irqs = irq::find(driver.kernel, driver.interface).into_iter();
    let irq = irqs.find(|irq| (irq.queue, irq.transmit) == (queue, transmit));
    irq.ok_or_else(|| unsupported("the queue has no IRQ"))
}

/// Whether an error means "this device has no such thing, or does not take that value".
pub(crate) fn is_refusal(error: &io::Error) -> bool {
    use libc::{EINVAL, ENOENT, ENOSPC, EOPNOTSUPP, ERANGE};
    error.kind() == io::ErrorKind::Unsupported
        || matches!(error.raw_os_error(), Some(ENOENT | EOPNOTSUPP | EINVAL | ERANGE | ENOSPC))
}

impl fmt::Display for Knob {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Knob::Interface(name, knob) => write!(formatter, "{name} {knob}"),
            Knob::Governor(core) => write!(formatter, "core {core} governor"),
            Knob::HugePages => formatter.write_str("transparent huge pages"),
        }
    }
}

/// A knob's name is ethtool's word for it, or its path below the interface's folder in sysfs.
impl fmt::Display for InterfaceKnob {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::QueueCounts => formatter.write_str("channels"),
            Self::Ntuple => formatter.write_str("ntuple"),
            Self::Steering(ports) => ports.fmt(formatter),
            Self::AdaptiveRx => formatter.write_str("adaptive-rx"),
            Self::RxMicroseconds => formatter.write_str("rx-usecs"),
            Self::Irq { queue, transmit: false } => write!(formatter, "queue {queue} IRQ"),
            Self::Irq { queue, transmit: true } => write!(formatter, "queue {queue} transmit IRQ"),
            Self::Rps(queue) => write!(formatter, "queues/rx-{queue}/rps_cpus"),
            Self::Xps(queue) => write!(formatter, "queues/tx-{queue}/xps_cpus"),
            Self::DeferHardIrqs => formatter.write_str("napi_defer_hard_irqs"),
            Self::GroFlushTimeout => formatter.write_str("gro_flush_timeout"),
        }
    }
}
