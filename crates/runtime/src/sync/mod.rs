//! How workers meet and wake each other, without locks.

mod barrier;
mod doorbell;
mod primitives;

pub(crate) use barrier::{Held, Seat, SharedRef, seats};
pub(crate) use doorbell::Doorbell;
