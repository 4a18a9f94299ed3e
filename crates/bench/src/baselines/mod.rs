//! The systems that the paper compares P-SMR with, and the set-up of one replica alone.
//!
//! Each is a node that speaks the runtime's protocol, so all get the same clients and the same
//! transport.

mod alone;
#[cfg(feature = "berkeley-db")]
mod berkeley;
mod node;
#[cfg(test)]
mod tests;

pub(crate) use alone::{Alone, Replayed};
pub use alone::{Curve, replay};
pub use node::serve;
