//! Who belongs to the cluster: how it forms, how it changes, and where its nodes are.

mod addresses;
mod changes;
mod circle;
#[cfg(test)]
mod dials;
mod directory;
mod formation;
mod preference;
mod roster;
mod target;

pub use addresses::Addresses;
pub(crate) use circle::Circle;
#[cfg(test)]
pub(crate) use dials::Dials;
pub(crate) use directory::Directory;
pub(crate) use formation::{Phase, Standing};
pub use roster::{Contact, Roster};
pub(crate) use target::Target;
