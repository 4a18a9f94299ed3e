//! The storage crate from outside. A failing seeded test prints its seed.

mod crashes;
mod damage;
mod folder;
mod harness;
mod log;
mod snapshot;
mod value;
