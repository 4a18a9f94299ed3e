//! A node's parts with the type of their service hidden, so that nodes can run different programs.

use std::io;
use std::sync::mpsc::channel;
use std::time::Duration;

use psmr_paxos::Stream;
use psmr_runtime::admin::NodeState;
use psmr_runtime::step::{self, Contact, LogMaintainers, NodeParts, Roster, Setup};
use psmr_runtime::{Cluster, FrontDoor, Service, StorageError};
use psmr_storage::Write;
use psmr_transport::{Event, Network};

use crate::instrumented::{Instrumented, Observation};

type Start<R> =
    dyn FnOnce(&Cluster, usize, Setup, Vec<Box<dyn FrontDoor>>) -> Result<Parts<R>, StorageError>;

/// What one node runs: the service `S`, or an earlier version of it.
pub struct Program<S: Service> {
    pub(crate) version: u32,
    pub(crate) start: Box<Start<S::Reply>>,
}

pub(crate) struct Parts<R> {
    pub(crate) workers: Vec<Box<dyn Worker>>,
    /// By worker, for those that have one.
    pub(crate) doors: Vec<Box<dyn Door>>,
    pub(crate) control: Box<dyn Helper>,
    pub(crate) snapshotter: Box<dyn Helper>,
    pub(crate) maintainers: LogMaintainers,
    /// Takes the next command that the service has run.
    pub(crate) pop_observation: Box<dyn Fn() -> Option<Observation<R>>>,
}

impl<S: Service> Program<S> {
    /// The program of `service`, whose replies must decode as those of `S`.
    pub fn of<T: Service<Reply: Clone>>(service: T) -> Self {
        let as_current = |reply: T::Reply| {
            let bytes = postcard::to_stdvec(&reply).expect("a reply encodes");
            postcard::from_bytes(&bytes).expect("an earlier version's reply decodes in a later one")
        };
        Self::converting(service, as_current)
    }

    pub(crate) fn converting<T: Service<Reply: Clone>>(
        service: T,
        convert: fn(T::Reply) -> S::Reply,
    ) -> Self {
        let start = move |file: &Cluster, me, setup, doors: Vec<_>| {
            let (sender, observations) = channel();
            let instrumented = Instrumented { service, observations: Some(sender) };
            let parts = NodeParts::new(file, me, instrumented, setup)?;
            let doors = doors.into_iter().map(|door| Box::new(parts.attach(door)) as _).collect();
            let NodeParts { workers, control, snapshotter, maintainers, .. } = parts;
            let pop_observation = move || Some(observations.try_recv().ok()?.map(convert));
            Ok(Parts {
                workers: workers.into_iter().map(|worker| Box::new(worker) as _).collect(),
                doors,
                control: Box::new(control),
                snapshotter: Box::new(snapshotter),
                maintainers,
                pop_observation: Box::new(pop_observation),
            })
        };
        Self { version: T::VERSION, start: Box::new(start) }
    }
}

/// Declares a trait whose methods are those of the same names on each `$part`.
macro_rules! any_of {
    ($name:ident for [$($part:ident),*] $methods:tt) => {
        any_of!(@declare $name $methods);
        $(any_of!(@forward $name $part $methods);)*
    };
    (@declare $name:ident {
        $(fn $method:ident(self: $this:ty $(, $argument:ident: $kind:ty)*) $(-> $result:ty)?;)*
    }) => {
        pub(crate) trait $name {
            $(fn $method(self: $this $(, $argument: $kind)*) $(-> $result)?;)*
        }
    };
    (@forward $name:ident $part:ident {
        $(fn $method:ident(self: $this:ty $(, $argument:ident: $kind:ty)*) $(-> $result:ty)?;)*
    }) => {
        impl<S: Service> $name for step::$part<S> {
            $(fn $method(self: $this $(, $argument: $kind)*) $(-> $result)? {
                step::$part::$method(self $(, $argument)*)
            })*
        }
    };
}

any_of!(Helper for [Control, Snapshotter] {
    fn handle(self: &mut Self, network: &mut dyn Network, event: Event<'_>, now: Duration);
    fn turn(self: &mut Self, network: &mut dyn Network, now: Duration) -> Result<Duration, StorageError>;
});

any_of!(Door for [DoorDriver] {
    fn claims(self: &Self, event: &Event<'_>) -> bool;
    fn handle(self: &mut Self, network: &mut dyn Network, event: Event<'_>, now: Duration);
    fn turn(self: &mut Self, network: &mut dyn Network, now: Duration, unix_time: Duration) -> Duration;
});

any_of!(Worker for [Worker] {
    fn handle(self: &mut Self, network: &mut dyn Network, event: Event<'_>, now: Duration);
    fn turn(self: &mut Self, network: &mut dyn Network, now: Duration, unix_time: Duration) -> Duration;
    fn poll_write(self: &mut Self) -> Option<(u64, Write)>;
    fn handle_written(self: &mut Self, token: u64, buffer: Vec<u8>, result: io::Result<()>, now: Duration)
        -> Result<(), StorageError>;
    fn streams(self: &Self) -> [Option<(usize, &Stream)>; 2];
    fn cluster_time(self: &Self, now: Duration) -> Option<Duration>;
    fn node_state(self: &Self) -> NodeState;
    fn applied(self: &Self) -> Option<u64>;
    fn digest(self: &mut Self) -> Option<u128>;
    fn contact(self: &Self) -> &Contact;
    fn cluster_id(self: &Self) -> Option<u64>;
    fn roster(self: &Self) -> Option<Roster>;
    fn handle_proposal(self: &mut Self, next: Roster) -> Option<Result<(), String>>;
    fn partition_map(self: &Self) -> Option<(u64, Vec<u8>)>;
    fn propose_move(self: &mut Self, epoch: u64, owners: &[u8]);
    fn active_version(self: &Self) -> Option<u32>;
    fn propose_upgrade(self: &mut Self);
    fn allow_forming(self: &mut Self);
});
