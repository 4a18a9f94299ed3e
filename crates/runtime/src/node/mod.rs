//! A node: its workers, its control thread, and what they share.

mod commons;
mod complaints;
mod control;
mod door;
mod error;
mod handle;
mod listening;
mod loops;
mod numa;
mod parts;
mod placement;
mod quota;
mod site;
mod startup;
#[cfg(test)]
mod tests;
mod threads;
mod tunnel;
mod versions;

pub(crate) use commons::Commons;
pub use complaints::Complaints;
pub use control::Control;
pub use door::{DoorDriver, FrontDoor, FrontDoors, NodeView};
pub use error::NodeError;
pub use handle::NodeHandle;
pub(crate) use numa::Numa;
pub use parts::{Janitors, NodeParts, Setup, Sleeper};
pub use threads::Node;
#[cfg(feature = "lab")]
pub(crate) use threads::{BARRIER_LINGER, BARRIER_SPINS};
