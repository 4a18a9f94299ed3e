//! A pipelined load whose replies and final state show any command that is lost, repeated or given
//! another's reply.
//!
//! Each step inserts a new key, which would answer "exists" if it ran twice, and reads its unique
//! value back. It also raises two counters by compare-and-set, which would fail if an earlier step
//! were lost or overtaken. The counters are long, so that the logs grow much faster than the state.

use std::thread;
use std::time::Duration;

use psmr_kvstore::{Bytes, Command, Comparison, KvStore, Operation, Reply, Transaction};
use psmr_runtime::{ClientOptions, Pipeline};

use crate::support::{PATIENCE, Run, Running};

/// Enough that some pairs lie in one group, and some span two.
const PAIRS: u64 = 16;
const WINDOW: usize = 256;
const COMMANDS_PER_STEP: u64 = 3;

/// Between the rounds of a load that runs beside something else, whose cores it must not take.
const ROUND_PAUSE: Duration = Duration::from_millis(5);

pub(crate) struct Load {
    pipeline: Pipeline<KvStore>,
    steps: u64,
}

impl Load {
    pub(crate) fn new(running: &Running) -> Load {
        let options = ClientOptions::default().with_timeout(PATIENCE).with_window(WINDOW);
        let pipeline = Pipeline::connect(running.local.cluster(), running.store(), options);
        Load { pipeline: pipeline.unwrap(), steps: 0 }
    }

    /// Raises every pair `rounds` times, and returns while the last commands are in flight.
    pub(crate) fn run(&mut self, rounds: u64) {
        let end = self.steps + rounds * PAIRS;
        for tag in self.steps * COMMANDS_PER_STEP..end * COMMANDS_PER_STEP {
            self.wait_for_replies(WINDOW - 1);
            self.pipeline.send(&exchange(tag).0, tag).unwrap();
        }
        self.steps = end;
        self.poll(Duration::ZERO);
    }

    /// Keeps running for as long as `work` takes.
    pub(crate) fn during<T: Send>(&mut self, work: impl FnOnce() -> T + Send) -> T {
        self.run(1);
        thread::scope(|scope| {
            let work = scope.spawn(work);
            while !work.is_finished() {
                self.run(1);
                thread::sleep(ROUND_PAUSE);
            }
            work.join().unwrap()
        })
    }

    /// Waits for every reply, and returns how many steps are done.
    pub(crate) fn finish(&mut self) -> u64 {
        self.wait_for_replies(0);
        self.steps
    }

    /// Waits for every reply, and checks that the store holds just what they promised.
    pub(crate) fn verify(&mut self, running: &Running) {
        assert_holds(running, self.finish());
    }

    fn wait_for_replies(&mut self, unanswered_max: usize) {
        while self.pipeline.unanswered() > unanswered_max {
            self.poll(Duration::from_millis(100));
        }
    }

    fn poll(&mut self, timeout: Duration) {
        let check = |tag, reply| assert_eq!(reply, Ok(Ok(exchange(tag).1)), "command {tag}");
        self.pipeline.poll(timeout, check).unwrap();
    }
}

/// Checks, by reads alone, that the store holds just what so many `steps` leave.
pub(crate) fn assert_holds(running: &Running, steps: u64) {
    let client = running.client();
    for counter in (0..PAIRS).flat_map(counters) {
        let found = client.call(Command::read(counter)).unwrap();
        assert_eq!(found, Ok(Reply::Value(count(steps / PAIRS))));
    }
    let listed = running.psmr("kv range key kez --timeout 60").succeeds();
    assert!(listed == listing(steps), "{} keys for {steps} steps", listed.lines().count());
}

/// What `psmr kv range key kez` prints after so many `steps`.
pub(crate) fn listing(steps: u64) -> String {
    (0..steps).map(|step| format!("{}\t{}\n", key(step), value(step))).collect()
}

pub(crate) fn key(step: u64) -> String {
    format!("key-{step:08}")
}

pub(crate) fn value(step: u64) -> String {
    format!("value-{step:08}")
}

/// The command with this tag, and the only reply that is right for it.
fn exchange(tag: u64) -> (Command, Reply) {
    let step = tag / COMMANDS_PER_STEP;
    match tag % COMMANDS_PER_STEP {
        0 => (Command::insert(key(step), value(step)), Reply::Done),
        1 => (Command::read(key(step)), Reply::Value(value(step).into())),
        _ => raise(step % PAIRS, step / PAIRS),
    }
}

fn counters(pair: u64) -> [Bytes; 2] {
    ["left", "right"].map(|side| format!("counter {pair} {side}").into())
}

fn count(number: u64) -> Bytes {
    format!("{number:0200}").into()
}

fn raise(pair: u64, from: u64) -> (Command, Reply) {
    let comparisons = counters(pair).map(|key| match from {
        0 => Comparison::Absent { key },
        _ => Comparison::Equal { key, value: count(from) },
    });
    let puts = counters(pair).map(|key| Operation::Put { key, value: count(from + 1) });
    let [left, _] = counters(pair);
    let then = puts.into_iter().chain([Operation::Read { key: left }]).collect();
    let transaction = Transaction::new(comparisons.into(), then, Vec::new());
    let reply = Reply::Transaction { held: true, reads: vec![Some(count(from + 1))] };
    (Command::Transaction(Box::new(transaction)), reply)
}
