//! Groups, which of them a command goes to, and how their load is evened out.

mod balancer;
mod load;
mod map;
mod set;

pub(crate) use balancer::{Balancer, COMMANDS_PER_GROUP_MIN};
pub(crate) use load::{Load, LoadReport};
pub(crate) use map::PartitionMap;
pub(crate) use set::Groups;

/// A group's number, or the number of groups for the stream `all`.
pub(crate) type StreamId = usize;
