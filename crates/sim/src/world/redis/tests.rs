//! What a door promises in time, which only a simulated clock can show exactly.

use fastrand::Rng;
use psmr_kvstore::KvStore;
use psmr_runtime::Service;

use crate::action::Action;
use crate::coverage::Reached;
use crate::network::{Effect, Obstacle};
use crate::random::ms;
use crate::setup::Setup;
use crate::thread::Threads;
use crate::trace::Trace;
use crate::workload::RedisWorkload;
use crate::world::World;

/// Strikes a cluster whose clocks keep time with a `fault` of 8 s that leaves its doors running.
fn assert_answered_before_jedis_gives_up(fault: impl Fn(std::time::Duration) -> Vec<Action>) {
    let mut unknown = 0;
    for seed in 0..5 {
        let setup = Setup { fault_free: true, ..Setup::plain(KvStore::NAME) };
        let mut world =
            World::new(setup, RedisWorkload::default(), Rng::with_seed(seed), Trace::Off);
        world.start_all();
        world.run_until(ms(2000)).unwrap();
        world.context.setup.fault_free = false;
        fault(ms(10_000)).into_iter().for_each(|action| world.act(action));
        world.run_until(ms(10_000)).unwrap();
        world.heal();
        let verdict = world.recover_and_check();

        let silence = world.redis_clients.iter().map(|client| client.silence_max).max().unwrap();
        assert!((ms(1000)..ms(1900)).contains(&silence), "seed {seed}: {silence:?}");
        let report = world.report(seed, verdict);
        assert!(report.violations.is_empty(), "{report}");
        unknown += report.coverage.count(Reached::RedisUnknown);
    }
    assert!(unknown > 0);
}

#[test]
fn without_a_quorum_a_write_is_answered_within_two_seconds() {
    assert_answered_before_jedis_gives_up(|until| {
        let cut = |(one, other)| {
            let (from, to) = (Threads::of_node(one), Threads::of_node(other));
            Action::Obstruct(Obstacle { from, to, both_ways: true, effect: Effect::Cut, until })
        };
        [(0, 1), (0, 2), (1, 2)].map(cut).into()
    });
}

#[test]
fn while_every_disk_stalls_a_write_is_answered_within_two_seconds() {
    assert_answered_before_jedis_gives_up(|until| {
        vec![Action::SlowDisk { threads: !Threads::CLIENTS, delay: ms(4000), until }]
    });
}
