//! Counters whose commands on many keys split, so that each group runs its own share.

use std::collections::BTreeMap;
use std::error::Error;

use psmr_runtime::testing::TestCluster;
use psmr_runtime::{Abort, Access, Bound, Key, Service, State};
use serde::{Deserialize, Serialize};

#[derive(Clone)]
struct Counters;

/// Adds to each of the counters, all at once, and replies with their values.
#[derive(Serialize, Deserialize)]
struct Add {
    counters: Vec<u64>,
    amount: u64,
}

impl Service for Counters {
    const NAME: &'static str = "counters";
    type Command = Add;
    type Reply = Vec<u64>;
    type Shared = ();
    type Partition = BTreeMap<u64, u64>;

    fn new_shared(&self) {}

    fn new_partition(&self, _index: usize, _partitions: usize) -> Self::Partition {
        BTreeMap::new()
    }

    fn access(&self, add: &Add) -> Access {
        let access = Access::keys(add.counters.iter().copied().map(Key)).keys_only();
        if add.amount == 0 { access.read_only() } else { access }
    }

    fn execute(&self, add: Add, state: &mut State<Self>) -> Result<Vec<u64>, Abort> {
        let add_to = |counter| {
            let old = state.partition(Key(counter))?.get(&counter).copied().unwrap_or(0);
            let new = old.saturating_add(add.amount);
            if new != old {
                state.partition_mut(Key(counter))?.insert(counter, new);
            }
            Ok(new)
        };
        add.counters.into_iter().map(add_to).collect()
    }

    fn split(&self, add: &Add, pieces: &mut Vec<Add>) {
        let piece = |&counter| Add { counters: vec![counter], amount: add.amount };
        pieces.extend(add.counters.iter().map(piece));
    }

    fn join(&self, _add: &Add, replies: impl Iterator<Item = Vec<u64>>) -> Vec<u64> {
        replies.flatten().collect()
    }

    fn bound(&self, _piece: &Add, _state: &mut State<Self>, _grown: u64) -> Option<Bound> {
        Some(Bound::reply(16))
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let nodes = TestCluster::start(Counters);
    let (writer, reader) = (nodes.client(), nodes.client());
    let add = |amount| Add { counters: (0..10).collect(), amount };

    // Even and odd counters are in different groups.
    let writes = Vec::from_iter((0..1000).map(|_| writer.submit(add(1))));
    for write in writes {
        let values = reader.call(add(0))?;
        assert!(values.iter().all(|&value| value == values[0]), "half a write: {values:?}");
        write.wait()?;
    }
    assert_eq!(reader.call(add(0))?, [1000; 10]);
    nodes.assert_replicas_agree();
    println!("1000 writes and reads of ten counters each, and no read saw half a write");
    Ok(())
}
