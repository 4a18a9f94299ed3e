//! Partitions move between groups while clients work.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use psmr_runtime::admin::{self, AdminError, Moves};
use psmr_runtime::testing::{PATIENCE, TestCluster};

use crate::pipelined_commands_keep_each_keys_order;
use crate::probe::{Command, Probe, start};

/// Repeats `background` for as long as `work` takes.
fn beside<T>(mut background: impl FnMut() + Send, work: impl FnOnce() -> T) -> T {
    struct Over<'a>(&'a AtomicBool);
    impl Drop for Over<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let over = AtomicBool::new(false);
    thread::scope(|scope| {
        let _over = Over(&over);
        scope.spawn(|| {
            while !over.load(Relaxed) {
                background();
            }
        });
        work()
    })
}

/// Reads of six partitions, which all start in group 0 of three.
fn skewed_load(nodes: &TestCluster<Probe>) -> impl FnMut() + Send + use<> {
    let client = nodes.client();
    move || {
        let calls = Vec::from_iter((0..600).map(|n| client.submit(Command::Read(n % 6 * 3))));
        calls.into_iter().for_each(|call| assert_eq!(call.wait(), Ok(vec![])));
    }
}

fn displaced(nodes: &TestCluster<Probe>) -> Vec<usize> {
    admin::plan_rebalance(nodes.cluster(), Moves::Reset, PATIENCE).unwrap().moved
}

#[test]
fn each_keys_order_holds_while_its_partition_keeps_moving() {
    let (nodes, mut rng) = (start(""), fastrand::Rng::with_seed(3));
    let cluster = nodes.cluster();
    let shuffle = || {
        let moves = Vec::from_iter((0..40).map(|partition| (partition, rng.usize(..3))));
        admin::rebalance(cluster, Moves::ByHand(&moves), PATIENCE).unwrap();
    };
    beside(shuffle, || pipelined_commands_keep_each_keys_order(&nodes));
    assert!(!displaced(&nodes).is_empty());
}

#[test]
fn measured_load_is_spread_and_clients_then_go_straight_to_the_new_groups() {
    let nodes = start("");
    let by_load = |halves: u32| {
        let span = Duration::from_millis(500) * halves;
        admin::rebalance(nodes.cluster(), Moves::ByLoad(span), PATIENCE)
    };
    assert!(matches!(by_load(1), Err(AdminError::Refused(why)) if why.contains("too little load")));

    let mut load = skewed_load(&nodes);
    let outcome = beside(&mut load, || (1..15).map(by_load).find_map(Result::ok));
    let outcome = outcome.unwrap();
    assert_eq!((outcome.before.busiest, outcome.moved.len()), (Some(3.0), 4));

    let counts = || {
        let nodes = nodes.status().nodes;
        let workers = |index: usize| nodes.iter().map(move |node| node.workers[index].clone());
        [0, 1, 2].map(|i| workers(i).map(|it| it.commands - it.barrier_commands).sum::<u64>())
    };
    load();
    let before = counts();
    load();
    assert!(counts().iter().zip(before).all(|(after, before)| after - before >= 200));
}

#[test]
fn the_automatic_mode_spreads_a_lasting_skew() {
    let nodes = start("rebalance = 'auto'");
    beside(skewed_load(&nodes), || nodes.wait_until(|_| displaced(&nodes).len() == 4));
    nodes.assert_replicas_agree();
}
