//! A service whose commands split, also one that breaks its promises.

use std::collections::BTreeMap;
use std::time::Duration;

use psmr_runtime::testing::TestCluster;
use psmr_runtime::{
    Abort, Access, Bound, ClientOptions, Error, Key, NodeError, Pipeline, Reason, Service, State,
};
use serde::{Deserialize, Serialize};

/// Whole commands reply with zeros, against the rules, so that a test can tell which way was taken.
#[derive(Clone)]
struct Counters;

/// A piece on the first of these keys panics, one on the second widens, and one on the third is not bounded.
const PANICS: u64 = 101;
const WIDENS: u64 = 103;
const UNBOUNDED: u64 = 105;

#[derive(Serialize, Deserialize)]
enum Command {
    Raise(Vec<u64>),
    Read(Vec<u64>),
}

impl Command {
    fn keys(&self) -> &[u64] {
        let (Self::Raise(keys) | Self::Read(keys)) = self;
        keys
    }
}

impl Service for Counters {
    const NAME: &'static str = "counters";
    type Command = Command;
    type Reply = Vec<u64>;
    type Shared = ();
    type Partition = BTreeMap<u64, u64>;

    fn new_shared(&self) {}

    fn new_partition(&self, _index: usize, _partitions: usize) -> Self::Partition {
        BTreeMap::new()
    }

    fn access(&self, command: &Command) -> Access {
        let access = Access::keys(command.keys().iter().copied().map(Key)).keys_only();
        if let Command::Read(_) = command { access.read_only() } else { access }
    }

    fn execute(&self, command: Command, state: &mut State<Self>) -> Result<Vec<u64>, Abort> {
        let visit = |&key| {
            assert_ne!(key, PANICS);
            if key == WIDENS {
                state.widen()?;
            }
            if let Command::Raise(_) = command {
                *state.partition_mut(Key(key))?.entry(key).or_default() += 1;
            }
            let count = state.partition(Key(key))?.get(&key).copied();
            Ok(count.filter(|_| command.keys().len() == 1).unwrap_or(0))
        };
        command.keys().iter().map(visit).collect()
    }

    fn split(&self, command: &Command, pieces: &mut Vec<Command>) {
        let piece = if let Command::Read(_) = command { Command::Read } else { Command::Raise };
        pieces.extend(command.keys().iter().map(|&key| piece(vec![key])));
    }

    fn join(&self, _command: &Command, replies: impl Iterator<Item = Vec<u64>>) -> Vec<u64> {
        replies.flatten().collect()
    }

    fn bound(&self, piece: &Command, _state: &mut State<Self>, _grown: u64) -> Option<Bound> {
        (piece.keys() != [UNBOUNDED]).then_some(Bound::reply(16))
    }
}

/// One node, on which keys 0, 1 and 2 have been raised once.
fn start(settings: &str) -> TestCluster<Counters> {
    let nodes = TestCluster::start_with(&format!("workers = 3\n{settings}"), [Counters]);
    for key in 0..3 {
        assert_eq!(nodes.client().call(Command::Raise(vec![key])), Ok(vec![1]));
    }
    nodes
}

#[test]
fn a_command_runs_in_pieces_unless_one_of_them_is_not_bounded() {
    let nodes = start("");
    let client = nodes.client();
    assert_eq!(client.call(Command::Raise(vec![2, 0, 1, 2])), Ok(vec![2, 2, 2, 3]));
    assert_eq!(client.call(Command::Raise(vec![1, 2])), Ok(vec![3, 4]));
    assert_eq!(client.call(Command::Raise(vec![1, UNBOUNDED])), Ok(vec![0, 0]));
    assert_eq!(client.call(Command::Read(vec![0, 1, UNBOUNDED])), Ok(vec![2, 4, 1]));
}

#[test]
fn a_read_whose_piece_panics_fails_alone() {
    for settings in ["", "reads = 'ordered'"] {
        let nodes = start(settings);
        let client = nodes.client();
        let reads = [vec![0, 1], vec![0, PANICS, 1], vec![1, 2]].map(Command::Read);
        let outcomes = reads.map(|read| client.submit(read)).map(|call| call.wait());
        assert_eq!(
            outcomes,
            [Ok(vec![1, 1]), Err(Error::NotDone(Reason::Panicked)), Ok(vec![1, 1])]
        );
    }
}

#[test]
fn a_write_whose_piece_panics_or_widens_stops_the_node_and_is_named() {
    for (key, cause) in [(PANICS, "assertion"), (WIDENS, "the promise of `Service::bound`")] {
        let mut nodes = start("");
        let pipeline = Pipeline::connect(nodes.cluster(), Counters, ClientOptions::default());
        let mut pipeline = pipeline.unwrap();
        pipeline.send(&Command::Raise(vec![0, key]), 0).unwrap();
        while nodes.status().nodes[0].up {
            pipeline.poll(Duration::from_millis(10), |_, reply| panic!("{reply:?}")).unwrap();
        }
        let NodeError::Service(panic) = nodes.wait_for_failure("a") else { panic!("other cause") };
        assert!(panic.id.is_some() && panic.message.contains(cause), "{panic}");
        assert_eq!(panic.command, "`Raise` of 4 bytes");
    }
}
