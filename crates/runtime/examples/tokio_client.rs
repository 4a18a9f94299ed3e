//! The client inside a Tokio program: a hundred tasks share one, and none of them blocks.

use std::collections::BTreeMap;
use std::error::Error;

use psmr_runtime::testing::TestCluster;
use psmr_runtime::{Abort, Access, Client, ClientOptions, Key, Service, State};
use tokio::task::JoinSet;

#[derive(Clone)]
struct Counters;

impl Service for Counters {
    const NAME: &'static str = "counters";
    type Command = (u64, i64); // a counter, and what to add
    type Reply = i64;
    type Shared = ();
    type Partition = BTreeMap<u64, i64>;

    fn new_shared(&self) {}

    fn new_partition(&self, _index: usize, _partitions: usize) -> Self::Partition {
        BTreeMap::new()
    }

    fn access(&self, &(counter, _): &(u64, i64)) -> Access {
        Access::key(Key(counter))
    }

    fn execute(&self, (counter, add): (u64, i64), state: &mut State<Self>) -> Result<i64, Abort> {
        let value = state.partition_mut(Key(counter))?.entry(counter).or_default();
        *value = value.saturating_add(add);
        Ok(*value)
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    // With nodes that run elsewhere, the cluster comes from `Cluster::load`.
    let nodes = TestCluster::start(Counters);
    let cluster = nodes.cluster();

    let client = Client::connect(cluster, Counters, ClientOptions::default())?;
    let mut tasks = JoinSet::new();
    for task in 0..100 {
        let client = client.clone();
        tasks.spawn(async move { client.submit((task % 4, 1)).await });
    }
    while let Some(joined) = tasks.join_next().await {
        joined??;
    }

    for counter in 0..4 {
        let value = client.submit((counter, 0)).await?;
        println!("counter {counter} is {value}");
        assert_eq!(value, 25);
    }
    Ok(())
}
