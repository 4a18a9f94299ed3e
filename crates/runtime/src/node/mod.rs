//! Puts a node's parts together, and runs them on real threads, sockets and disks.

mod door;
mod error;
mod handle;
mod listening;
mod local;
mod loops;
mod parts;
mod placement;
mod quota;
mod site;
mod startup;
#[cfg(test)]
mod tests;
mod threads;
mod tunnel;
mod watcher;

pub use door::{DoorDriver, FrontDoor, FrontDoors, NodeView};
pub use error::NodeError;
pub use handle::NodeHandle;
pub use parts::{LogMaintainers, NodeParts, Setup, WakeTarget};
pub use threads::Node;
