//! One pipelining client whose commands declare their two keys, against one whose commands declare
//! everything. Both clusters are in this process, and take turns.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use psmr_runtime::testing::TestCluster;
use psmr_runtime::{Abort, Access, ClientOptions, Key, Pipeline, Service, State};

const ROUNDS: usize = 5;
const ROUND_TIME: Duration = Duration::from_millis(500);

/// Moves one unit between two accounts.
#[derive(Clone, Copy)]
struct Transfers {
    declares_keys: bool,
}

impl Service for Transfers {
    const NAME: &'static str = "transfers";
    type Command = [u64; 2];
    type Reply = ();
    type Shared = ();
    type Partition = BTreeMap<u64, i64>;

    fn new_shared(&self) {}

    fn new_partition(&self, _index: usize, _partitions: usize) -> Self::Partition {
        BTreeMap::new()
    }

    fn access(&self, accounts: &[u64; 2]) -> Access {
        if self.declares_keys { Access::keys(accounts.map(Key)) } else { Access::all() }
    }

    fn execute(&self, accounts: [u64; 2], state: &mut State<Self>) -> Result<(), Abort> {
        for (account, amount) in accounts.into_iter().zip([-1, 1]) {
            *state.partition_mut(Key(account))?.entry(account).or_default() += amount;
        }
        Ok(())
    }
}

/// Commands a second, with the default window kept full.
fn rate(pipeline: &mut Pipeline<Transfers>, accounts: u64) -> f64 {
    let (start, mut answered) = (Instant::now(), 0);
    while start.elapsed() < ROUND_TIME || pipeline.unanswered() > 0 {
        if start.elapsed() < ROUND_TIME {
            while pipeline.has_room() {
                let command = [(); 2].map(|()| fastrand::u64(..accounts));
                pipeline.send(&command, 0).expect("the window has room");
            }
        }
        let count = |_, outcome: Result<(), _>| answered += u32::from(outcome.is_ok());
        pipeline.poll(ROUND_TIME, count).expect("the transport works");
    }
    f64::from(answered) / start.elapsed().as_secs_f64()
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn main() {
    let mut sides = [true, false].map(|declares_keys| {
        let service = Transfers { declares_keys };
        let nodes = TestCluster::start_with("storage = 'memory'", [service; 3]);
        let pipeline = Pipeline::connect(nodes.cluster(), service, ClientOptions::default());
        (pipeline.expect("the cluster is valid"), nodes)
    });
    println!("{:>9}{:>12}{:>12}{:>8}", "accounts", "keys/s", "all/s", "ratio");
    for accounts in [10, 1000, 100_000, 1_000_000] {
        let mut round = || sides.each_mut().map(|(pipeline, _)| rate(pipeline, accounts));
        round();
        let rounds = [(); ROUNDS].map(|()| round());
        let [keys, all] = [0, 1].map(|side| median(rounds.map(|rates| rates[side]).into()));
        let ratio = median(rounds.map(|[keys, all]| keys / all).into());
        println!("{accounts:>9}{keys:>12.0}{all:>12.0}{ratio:>8.2}");
    }
}
