//! Groups, and which of them a command goes to.

mod map;
mod set;

pub(crate) use map::PartitionMap;
pub(crate) use set::Groups;
