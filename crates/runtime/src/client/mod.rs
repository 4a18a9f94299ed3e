//! The client proxy on real sockets: pipelined on the caller's thread, or shared behind its own.

mod pipeline;
mod shared;

pub use pipeline::Pipeline;
pub use shared::{Call, Client};
