//! What a replica does with decided batches: merges, executes and answers.

mod cursor;
mod decoding;
pub(crate) mod executor;
mod fences;
mod frozen_slice;
mod group;
mod job_queue;
mod loader;
mod markers;
mod moves;
mod outbox;
mod panics;
mod parked;
mod pieces;
mod reads;
mod recent_writes;
pub(crate) mod relay;
mod restore;
mod run_context;
pub(crate) mod runner;
mod sessions;
mod snapshot;
mod system;
#[cfg(test)]
mod tests;
mod timers;
mod upgrade;
mod written;

use std::sync::Arc;

pub(crate) use decoding::decode_of_version;
pub(crate) use executor::{Executor, Slots, Strategy};
pub(crate) use frozen_slice::FrozenSlice;
pub(crate) use group::GroupMetadata;
pub(crate) use job_queue::{ChunkReceiver, ChunkSender, Job, JobQueue};
pub(crate) use loader::{LoadError, Loader};
pub(crate) use markers::{Markers, WantedMarkers};
pub use panics::ServicePanic;
pub(crate) use parked::ReadId;
pub(crate) use relay::{Relay, SharedProgress};
pub(crate) use runner::Runner;
pub(crate) use snapshot::{Cut, Manifest, NEXT_PART, Pieces, Share, Snapshot};

use crate::service::{Attachments, Service};
use crate::sync::{Doorbell, MeetingRules, participants};
use group::Group;
use pieces::PieceRunner;

/// One worker's share of a replica. A replica that takes on a snapshot gets new ones throughout, so
/// its workers need not agree on when to switch.
pub(crate) struct Replica<S: Service> {
    pub(crate) executor: Executor<S>,
    /// On worker 0.
    pub(crate) relay: Option<Relay<S>>,
    pub(crate) progress: Arc<SharedProgress>,
}

impl<S: Service> Replica<S> {
    /// One for each doorbell, going on from `snapshot`.
    pub(crate) fn assemble(
        snapshot: Snapshot<S>,
        doorbells: &[Arc<Doorbell>],
        MeetingRules { spins, leader_rank }: MeetingRules,
        runner: impl Fn(usize) -> Runner<S>,
    ) -> Vec<Self> {
        let (relay, inboxes) = Relay::new(doorbells, snapshot.cut.all);
        let (progress, mut relay) = (relay.progress(), Some(relay));
        let (map, attachments) = (snapshot.map(), Arc::<Attachments>::default());
        let runner = |index| runner(index).with_attachments(attachments.clone());
        let groups = snapshot.groups.into_iter().zip(&snapshot.cut.groups);
        let groups = groups.map(|(state, &position)| Group::new(state, map.clone(), position));
        let participants =
            participants(snapshot.shared, groups.zip(doorbells.iter().cloned()), leader_rank);
        let links = participants.into_iter().zip(inboxes).zip(PieceRunner::for_workers(doorbells));
        let places = links.zip(snapshot.cut.groups).zip(doorbells);
        let replicas = places.enumerate().map(
            |(index, ((((participant, inbox), pieces), position), bell))| Self {
                executor: Executor::new(
                    participant,
                    inbox,
                    (runner(index), pieces),
                    position,
                    bell.clone(),
                    spins,
                ),
                relay: relay.take(),
                progress: progress.clone(),
            },
        );
        replicas.collect()
    }
}
