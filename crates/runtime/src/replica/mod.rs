//! What a replica does with decided batches: merges, executes and answers.

mod decoding;
mod desk;
mod excerpt;
pub(crate) mod executor;
mod fences;
mod group;
mod image;
mod loader;
mod markers;
mod moves;
mod panics;
mod reads;
pub(crate) mod relay;
mod restore;
pub(crate) mod runner;
mod script;
mod sessions;
mod system;
#[cfg(test)]
mod tests;
mod upgrade;

use std::sync::Arc;

pub(crate) use decoding::decode_of_version;
pub(crate) use desk::{Desk, Job, Outlet, Tap};
pub(crate) use excerpt::Excerpt;
pub(crate) use executor::{Executor, Slots, Strategy};
pub(crate) use group::Ledger;
pub(crate) use image::{Cut, Image, Manifest, Pieces, Share};
pub(crate) use loader::{LoadError, Loader};
pub(crate) use markers::{Markers, Wanted};
pub use panics::ServicePanic;
pub(crate) use relay::{Board, Relay};
pub(crate) use runner::Runner;

use crate::service::Service;
use crate::sync::{Doorbell, seats};
use group::Group;

/// One worker's share of a replica. A replica that takes on a snapshot gets new ones throughout, so
/// its workers need not agree on when to switch.
pub(crate) struct Replica<S: Service> {
    pub(crate) executor: Executor<S>,
    /// On worker 0.
    pub(crate) relay: Option<Relay<S>>,
    pub(crate) board: Arc<Board>,
}

impl<S: Service> Replica<S> {
    /// One for each doorbell, going on from `image`. A worker at a barrier spins `spins` times.
    pub(crate) fn assemble(
        image: Image<S>,
        doorbells: &[Arc<Doorbell>],
        spins: u32,
        runner: impl Fn(usize) -> Runner<S>,
    ) -> Vec<Self> {
        let (relay, inboxes) = Relay::new(doorbells, image.cut.all);
        let (board, mut relay) = (relay.board(), Some(relay));
        let groups = image.groups.into_iter().map(|(shard, ledger)| Group::new(shard, ledger));
        let seats = seats(image.shared, groups.zip(doorbells.iter().cloned()));
        let places = seats.into_iter().zip(inboxes).zip(image.cut.groups).zip(doorbells);
        let replicas = places.enumerate().map(|(index, (((seat, inbox), position), bell))| Self {
            executor: Executor::new(seat, inbox, runner(index), position, bell.clone(), spins),
            relay: relay.take(),
            board: board.clone(),
        });
        replicas.collect()
    }
}
