//! A pipelined load whose replies and final state show any command that is lost or repeated.
//!
//! Each step inserts a new key, which would answer "exists" if it ran twice, and raises two
//! counters by compare-and-set, which would fail if an earlier step were lost or overtaken.

use std::time::Duration;

use psmr_kvstore::{Bytes, Command, Comparison, KvStore, Operation, Reply, Transaction};
use psmr_runtime::{ClientOptions, Pipeline};

use crate::support::{PATIENCE, Run, Running};

/// Enough that some pairs lie in one group, and some span two.
const PAIRS: u64 = 16;
const WINDOW: usize = 256;

const INSERT: u64 = 0;
const RAISE: u64 = 1;

pub(crate) struct Load {
    pipeline: Pipeline<KvStore>,
    steps: u64,
}

impl Load {
    pub(crate) fn new(running: &Running) -> Load {
        let options = ClientOptions { timeout: PATIENCE, window: WINDOW };
        let pipeline = Pipeline::connect(running.local.cluster(), running.store(), options);
        Load { pipeline: pipeline.unwrap(), steps: 0 }
    }

    /// Raises every pair `rounds` times, and returns while the last commands are in flight.
    pub(crate) fn run(&mut self, rounds: u64) {
        for step in self.steps..self.steps + rounds * PAIRS {
            self.wait_for_replies(WINDOW - 2);
            self.pipeline.send(&Command::insert(key(step), "v"), INSERT).unwrap();
            self.pipeline.send(&raise(step % PAIRS, step / PAIRS), RAISE).unwrap();
        }
        self.steps += rounds * PAIRS;
        self.poll(Duration::ZERO);
    }

    /// Waits for every reply, and checks that the store holds just what they promised.
    pub(crate) fn verify(mut self, running: &Running) {
        self.wait_for_replies(0);
        let inserted: String = (0..self.steps).map(|step| key(step) + "\tv\n").collect();
        assert!(running.psmr("kv range key kez").succeeds() == inserted, "keys are missing");

        let client = running.client();
        let count = Bytes::from((self.steps / PAIRS).to_string());
        for counter in (0..PAIRS).flat_map(counters) {
            assert_eq!(
                client.call(Command::read(counter)).unwrap(),
                Ok(Reply::Value(count.clone()))
            );
        }
    }

    fn wait_for_replies(&mut self, unanswered_max: usize) {
        while self.pipeline.unanswered() > unanswered_max {
            self.poll(Duration::from_millis(100));
        }
    }

    fn poll(&mut self, timeout: Duration) {
        let polled = self.pipeline.poll(timeout, |tag, reply| match (tag, reply) {
            (INSERT, Ok(Ok(Reply::Done))) => {}
            (RAISE, Ok(Ok(Reply::Transaction { held: true, .. }))) => {}
            (_, reply) => panic!("a command was lost or repeated: {reply:?}"),
        });
        polled.unwrap();
    }
}

fn key(step: u64) -> String {
    format!("key {step:08}")
}

fn counters(pair: u64) -> [Bytes; 2] {
    ["left", "right"].map(|side| format!("counter {pair} {side}").into())
}

fn raise(pair: u64, from: u64) -> Command {
    let comparisons = counters(pair).map(|key| match from {
        0 => Comparison::Absent { key },
        _ => Comparison::Equal { key, value: from.to_string().into() },
    });
    let then =
        counters(pair).map(|key| Operation::Put { key, value: (from + 1).to_string().into() });
    let (comparisons, then) = (comparisons.into(), then.into());
    Command::Transaction(Box::new(Transaction { comparisons, then, otherwise: Vec::new() }))
}
