//! A service that does whatever a test needs, mistakes included, and nodes to run it on.

use std::net::TcpListener;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use psmr_runtime::{
    Abort, Access, Client, ClientOptions, Cluster, Key, Node, Service, State, admin,
};
use serde::{Deserialize, Serialize};

pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// Each partition, and the shared value, is a list of numbers.
#[derive(Clone, Default)]
pub(crate) struct Probe {
    /// Makes this node's replica differ from the others.
    pub(crate) drift: u64,
    /// Makes this node take its time over `Sleep`.
    pub(crate) sleeps: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    /// Appends to each list, and answers with their new lengths.
    Append(Vec<u64>, u64),
    Read(u64),
    AppendShared(u64),
    ReadShared,
    /// Appends to one list, having widened its access, and answers with the shared list's length.
    AppendWidely(u64, u64),
    /// A read of the time and a random number.
    Time,
    /// Declares the first key, and reads the second.
    Stray(u64, u64),
    WriteInARead(u64),
    /// A read that answers with so many numbers of nine bytes.
    Large(u64, usize),
    Sleep(u64, Duration),
    Panic,
}

impl Service for Probe {
    const NAME: &'static str = "probe";
    type Command = Command;
    type Reply = Vec<u64>;
    type Shared = Vec<u64>;
    type Partition = Vec<u64>;

    fn new_shared(&self) -> Vec<u64> {
        Vec::new()
    }

    fn new_partition(&self, _index: usize, _partitions: usize) -> Vec<u64> {
        Vec::new()
    }

    fn access(&self, command: &Command) -> Access {
        use Command::*;
        match *command {
            Append(ref keys, _) => Access::keys(keys.iter().copied().map(Key)),
            AppendWidely(key, _) | Stray(key, _) | Sleep(key, _) => Access::key(Key(key)),
            Read(key) | WriteInARead(key) | Large(key, _) => Access::key(Key(key)).read_only(),
            AppendShared(_) | Panic => Access::all(),
            ReadShared | Time => Access::any(),
        }
    }

    fn execute(&self, command: Command, state: &mut State<'_, Self>) -> Result<Vec<u64>, Abort> {
        let append = |list: &mut Vec<u64>, number| {
            list.push(number + self.drift);
            list.len() as u64
        };
        Ok(match command {
            Command::Append(keys, number) => {
                let append = |&key| Ok(append(state.partition_mut(Key(key))?, number));
                keys.iter().map(append).collect::<Result<_, Abort>>()?
            }
            Command::Read(key) | Command::Stray(_, key) => state.partition(Key(key))?.clone(),
            Command::AppendShared(number) => vec![append(state.shared_mut()?, number)],
            Command::ReadShared => state.shared().clone(),
            Command::AppendWidely(key, number) => {
                state.widen()?;
                append(state.partition_mut(Key(key))?, number);
                vec![append(state.shared_mut()?, number)]
            }
            Command::Time => vec![state.time_us()?, state.random()?],
            Command::WriteInARead(key) => vec![append(state.partition_mut(Key(key))?, 0)],
            Command::Large(_, count) => vec![1 << 60; count],
            Command::Sleep(_, time) => {
                std::thread::sleep(if self.sleeps { time } else { Duration::ZERO });
                Vec::new()
            }
            Command::Panic => panic!("the service has a bug"),
        })
    }
}

/// Three nodes of three workers, in this process.
pub(crate) struct Nodes {
    pub(crate) cluster: Cluster,
    pub(crate) nodes: Vec<Node>,
}

impl Nodes {
    pub(crate) fn start(settings: &str) -> Self {
        Self::start_with(settings, Default::default())
    }

    pub(crate) fn start_with(settings: &str, services: [Probe; 3]) -> Self {
        let host = own_loopback_address();
        let mut text = format!("service = 'probe'\nworkers = 3\nstorage = 'memory'\n{settings}\n");
        for (name, port) in [("a", 7400), ("b", 7410), ("c", 7420)] {
            text += &format!("[[node]]\nname = '{name}'\naddress = '{host}:{port}'\n");
        }
        let cluster = Cluster::parse(&text, Path::new(".")).unwrap();
        let mut nodes = Self { cluster, nodes: Vec::new() };
        nodes.restart(services);
        nodes
    }

    /// Stops every node, starts each anew, and waits until each stream has its preferred coordinator.
    pub(crate) fn restart(&mut self, services: [Probe; 3]) {
        self.nodes.clear();
        for (config, service) in self.cluster.nodes.iter().zip(services) {
            self.nodes.push(Node::start(&self.cluster, &config.name, service).unwrap());
        }
        let deadline = Instant::now() + PATIENCE;
        let preferred = ["a", "b", "c", "a"].map(|name| Some(name.to_owned()));
        while !self.status().streams.into_iter().map(|s| s.coordinator).eq(preferred.clone()) {
            assert!(Instant::now() < deadline, "never ready: {:?}", self.status());
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    pub(crate) fn status(&self) -> admin::ClusterStatus {
        admin::status(&self.cluster, PATIENCE).unwrap()
    }

    pub(crate) fn client(&self) -> Client<Probe> {
        let options = ClientOptions { timeout: PATIENCE, ..ClientOptions::default() };
        Client::connect(&self.cluster, Probe::default(), options).unwrap()
    }
}

/// An address in 127/8 that no other test has, in this process or another, so no port is fought over.
fn own_loopback_address() -> String {
    static CLUSTERS: AtomicU32 = AtomicU32::new(1);
    let [low, high, ..] = std::process::id().to_le_bytes();
    let host = format!("127.{}.{high}.{low}", CLUSTERS.fetch_add(1, Ordering::Relaxed));
    TcpListener::bind((host.as_str(), 0)).expect("all of 127/8 is loopback");
    host
}
