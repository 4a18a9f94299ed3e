//! A node: its workers, its control thread, and what they share.

mod commons;
mod complaints;
mod control;
mod formation;
mod parts;
mod placement;
mod threads;
mod topology;

pub(crate) use commons::Commons;
pub(crate) use complaints::Complaints;
pub use control::Control;
pub(crate) use formation::Standing;
pub use parts::NodeParts;
pub use threads::{Node, NodeError};
pub(crate) use topology::stream_config;
