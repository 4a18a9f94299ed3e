//! Faults that have broken other replicated stores, each as a short story about a whole cluster.
//!
//! Each ends with the faults healed and every checker run. `PSMR_TRACE=1` prints what happens.

mod across;
mod clocks;
mod damage;
mod links;
mod members;
mod partitions;
mod power;
mod registers;

use std::time::Duration;

use psmr_paxos::plant::{Bug, plant};
use psmr_runtime::Cluster;
use psmr_sim::{Property, Report, Threads, Trace};
use registers::Registers;

type Scenario = psmr_sim::Scenario<Registers>;

/// Each is the first coordinator of the stream with its number.
const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
/// The stream of the commands that span both groups.
const ALL: usize = 2;

/// Each story is told under so many seeds, which vary the timing and the damage.
const SEEDS: u64 = 6;

fn tell(edit: fn(&mut Cluster), story: impl Fn(&mut Scenario)) {
    for seed in 0..SEEDS {
        let report = tell_once(seed, edit, &story);
        assert!(report.violations.is_empty(), "{report}");
    }
}

/// The story is one in which `bug` violates `property`.
fn catch(bug: Bug, property: Property, edit: fn(&mut Cluster), story: impl Fn(&mut Scenario)) {
    plant(Some(bug));
    let mut violations = (0..SEEDS).flat_map(|seed| tell_once(seed, edit, &story).violations);
    let is_caught = violations.any(|each| each.property == property);
    plant(None);
    assert!(is_caught, "{bug:?} never violated {property:?}");
}

fn tell_once(seed: u64, edit: fn(&mut Cluster), story: impl Fn(&mut Scenario)) -> Report {
    println!("seed {seed}");
    let trace = if std::env::var_os("PSMR_TRACE").is_some() { Trace::Events } else { Trace::Off };
    let mut scenario = Scenario::new(seed, trace, Registers, edit);
    // A lane's first command opens its session, which no story is about.
    for (client, registers) in [&[0][..], &[1], &[0, 1]].repeat(2).into_iter().enumerate() {
        scenario.call(client % 2, registers::write(registers, 0)).unwrap();
    }
    scenario.run(ms(100));
    story(&mut scenario);
    scenario.finish()
}

fn plain(_: &mut Cluster) {}

fn small_logs(cluster: &mut Cluster) {
    cluster.log_bytes = 64 << 10;
}

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn node(node: usize) -> Threads {
    Threads::of_node(node)
}

fn isolate(scenario: &mut Scenario, side: Threads) {
    scenario.cut(side, !side);
}

/// Writes several times as much as a small log holds, in both groups and in `all`.
fn outrun_small_logs(scenario: &mut Scenario) {
    for registers in [&[2][..], &[3], &[2, 3]].repeat(30) {
        scenario.call(1, registers::write_with_ballast(registers, 7, 6000)).unwrap();
    }
}
