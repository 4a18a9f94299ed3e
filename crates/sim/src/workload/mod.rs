//! Services to simulate, and the commands that clients send them.

mod accounts;
mod feeds;
mod kv;
mod mounts;
mod netfs;
pub(crate) mod probe;
mod redis;

use std::fmt::Debug;

use fastrand::Rng;
use psmr_kvstore::KvStore;
use psmr_runtime::{Service, Standalone};

use crate::{Program, Reached};
pub(crate) use accounts::Accounts;
pub(crate) use feeds::Feeds;
pub(crate) use kv::KvWorkload;
pub(crate) use netfs::NetFsWorkload;
pub(crate) use redis::RedisWorkload;

/// A service, and the commands to try it with. The checkers need nothing more: the service itself,
/// run in one thread, is their model.
///
/// The model gives each write the time that it had. It has its own randomness, and its own time for
/// reads, so these must not show in a reply.
pub trait Workload: Debug {
    /// The service under test.
    type Service: Service<Command: Clone + Debug, Reply: Clone + Debug + PartialEq>;

    /// The service, for one node or client.
    fn service(&self) -> Self::Service;

    /// The program that the cluster is upgraded from, if it is. Nodes then change between the two at
    /// random moments, and clients send the commands of the later one all along.
    fn earlier_program(&self) -> Option<Program<Self::Service>> {
        None
    }

    /// Draws a command. No other gets the same `id`, so a value made from it tells who wrote it.
    fn command(&self, rng: &mut Rng, id: u64) -> <Self::Service as Service>::Command;

    /// Whether clients make parked reads and subscriptions of some of the reads, and a run waits at its
    /// end for those and for the timers.
    fn waits(&self) -> bool {
        false
    }

    /// Says what is wrong if a write that gave `reply` has broken a grant. `model` has just run it.
    #[doc(hidden)]
    fn check_grants(
        &self,
        _command: &Command<Self>,
        _reply: &Reply<Self>,
        _model: &mut Standalone<Self::Service>,
    ) -> Result<(), String> {
        Ok(())
    }

    /// What a reply shows the run to have reached.
    #[doc(hidden)]
    fn reaches(&self, _reply: &Reply<Self>) -> Option<Reached> {
        None
    }

    /// The service again, if the nodes are to have Redis front doors, with clients.
    #[doc(hidden)]
    fn redis_store(&self) -> Option<KvStore> {
        None
    }
}

pub(crate) type Command<W> = <<W as Workload>::Service as Service>::Command;
pub(crate) type Reply<W> = <<W as Workload>::Service as Service>::Reply;

/// How a workload's two programs stand to each other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Programs {
    /// There is only one.
    One,
    Versioned,
    /// The later has more commands, and its author has forgotten the version.
    Unversioned,
}

impl Programs {
    pub(crate) fn of<W: Workload>(workload: &W) -> Self {
        match workload.earlier_program() {
            None => Self::One,
            Some(earlier) if earlier.version < W::Service::VERSION => Self::Versioned,
            Some(_) => Self::Unversioned,
        }
    }
}

/// One of `keys`. Commands that are close in time often get the same, and so have a race to lose.
fn draw_key(rng: &mut Rng, keys: u64, id: u64) -> u64 {
    if rng.bool() { id / 16 % keys } else { rng.u64(..keys) }
}

/// A random few of `kinds`, some more than once, so that runs differ in what they stress.
fn draw_mix<T: Copy>(rng: &mut Rng, kinds: &[T]) -> Vec<T> {
    kinds.iter().flat_map(|&kind| vec![kind; [0, 1, 1, 4][rng.usize(..4)]]).collect()
}
