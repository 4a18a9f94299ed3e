//! A node: its workers, its control thread, and what they share.

mod commons;
mod complaints;
mod control;
mod door;
mod loops;
mod parts;
mod placement;
mod threads;

pub(crate) use commons::Commons;
pub(crate) use complaints::Complaints;
pub use control::Control;
pub use door::{FrontDoor, FrontDoors};
pub use parts::{Janitors, NodeParts, Setup, Sleeper};
pub use threads::{Node, NodeError};
