//! Links that are cut, long or narrow, around a quorum that is healthy. Times are simulated ones.

use psmr_runtime::{ClientOptions, Storage};
use psmr_sim::{Crash, Reached, Threads};

use crate::registers::{read, write, write_with_ballast};
use crate::*;

const KB: usize = 1000;
const MB: usize = 1000 * KB;
/// Ten gigabits a second.
const WIDE: u64 = 1250 * MB as u64;

/// For stories that move so many bytes that one seed has to do.
fn tell_heavy(edit: fn(&mut Cluster), story: impl Fn(&mut Scenario)) {
    let report = tell_once(0, edit, story);
    assert!(report.violations.is_empty(), "{report}");
}

fn in_memory(cluster: &mut Cluster) {
    cluster.storage = Storage::Memory;
}

fn spread_out(cluster: &mut Scenario, delay: Duration, bytes_per_second: u64) {
    cluster.link(node(A), node(B) | node(C), delay, bytes_per_second);
    cluster.link(node(B), node(C), delay, bytes_per_second);
}

/// Writes and reads in each stream, and returns the longest that a command has taken.
fn use_every_stream(cluster: &mut Scenario, client: usize, value: u64) -> Duration {
    let mut longest = Duration::ZERO;
    for registers in [&[0][..], &[1], &[0, 1]] {
        let start = cluster.now();
        cluster.call(client, write(registers, value)).unwrap();
        let written = cluster.now();
        assert_eq!(cluster.call(client, read(registers)), Ok(vec![value; registers.len()]));
        longest = longest.max(written - start).max(cluster.now() - written);
    }
    longest
}

struct Measured {
    bytes_per_second: u64,
    /// How often each value went into a log.
    times_logged: f64,
}

/// So many `clients` each keep `window` writes of `bytes` under way, until `count` have succeeded.
fn load(
    cluster: &mut Scenario,
    clients: usize,
    window: usize,
    count: usize,
    bytes: usize,
) -> Measured {
    let options = ClientOptions::default().with_window(window);
    let clients: Vec<_> = (0..clients).map(|_| cluster.add_client(options)).collect();
    let (start, logged) = (cluster.now(), cluster.logged_bytes());
    let elections = cluster.count(Reached::Reelection);
    let (mut idle, mut calls, mut sent) = (clients.repeat(window), Vec::new(), 0);
    while sent < count || !calls.is_empty() {
        for client in idle.drain(..).take(count - sent) {
            let command = write_with_ballast(&[sent as u64 % 2], 1, bytes);
            calls.push((client, cluster.submit(client, command)));
            sent += 1;
        }
        cluster.run(ms(1));
        for (client, call) in calls.extract_if(.., |(_, call)| cluster.outcome(*call).is_some()) {
            assert_eq!(cluster.outcome(call).unwrap().as_ref().err(), None);
            idle.push(client);
        }
    }
    let bytes_per_second = ((count * bytes) as f64 / (cluster.now() - start).as_secs_f64()) as u64;
    // A command that was sent twice may still be on its way.
    cluster.run(ms(1000));
    let times_logged = (cluster.logged_bytes() - logged) as f64 / (count * bytes) as f64;
    println!("{bytes_per_second} bytes a second, each logged {times_logged:.2} times");
    assert_eq!(cluster.count(Reached::Reelection), elections);
    assert_eq!(cluster.count(Reached::LeftBehind), 0);
    Measured { bytes_per_second, times_logged }
}

#[test]
fn clients_on_both_sides_of_a_cut_link_are_served_in_every_stream() {
    for edit in [plain, in_memory] {
        tell(edit, |cluster| {
            // As the doors of the two nodes are placed.
            cluster.cut(node(A) | Threads::of_client(0), node(B) | Threads::of_client(1));
            for client in [0, 1] {
                assert!(use_every_stream(cluster, client, 1) < ms(700));
            }
            // Both before the connections across the cut have timed out, and after.
            for value in 2..10 {
                cluster.run(ms(1000));
                for client in [0, 1] {
                    assert!(use_every_stream(cluster, client, value) < ms(10));
                }
            }
            assert_eq!(cluster.count(Reached::Reelection), 0);
        });
    }
}

#[test]
fn a_client_that_reaches_one_node_is_served_even_if_that_lacks_a_link_itself() {
    tell(plain, |cluster| {
        cluster.cut(node(A), node(B));
        cluster.cut(Threads::CLIENTS, node(B) | node(C));
        let newcomer = cluster.add_client(ClientOptions::default());
        for client in [0, newcomer] {
            use_every_stream(cluster, client, 1);
            assert!(use_every_stream(cluster, client, 2) < ms(10));
        }
        let logged = cluster.logged_bytes();
        assert_eq!(cluster.call(0, read(&[1])), Ok(vec![2]));
        assert_eq!(cluster.logged_bytes(), logged, "a read needs no log entry");
    });
}

#[test]
fn a_client_that_goes_round_a_cut_follows_an_election() {
    tell(plain, |cluster| {
        cluster.cut(Threads::of_client(0), node(A) | node(B));
        use_every_stream(cluster, 0, 1);
        cluster.crash(A, Crash::Kill);
        assert!(use_every_stream(cluster, 0, 2) < ms(200));
    });
}

#[test]
fn values_that_go_round_a_cut_are_logged_once() {
    tell_heavy(plain, |cluster| {
        cluster.cut(Threads::CLIENTS, node(A) | node(B));
        assert!(load(cluster, 8, 4, 64, MB).times_logged < 1.01);
    });
}

#[test]
fn a_far_replica_takes_what_its_link_carries() {
    tell_heavy(plain, |cluster| {
        let rate = 40 * MB as u64;
        cluster.link(node(C), !node(C), ms(50), rate);
        let outcome = load(cluster, 2, 200, 20_000, 10 * KB);
        // Each of the two groups has a connection of its own.
        assert!(outcome.bytes_per_second > 2 * rate * 3 / 4 && outcome.times_logged < 1.02);
    });
}

#[test]
fn large_values_between_far_nodes_are_logged_once() {
    for edit in [plain, in_memory] {
        tell_heavy(edit, |cluster| {
            spread_out(cluster, ms(50), WIDE);
            let outcome = load(cluster, 32, 1, 160, MB);
            assert!(outcome.times_logged < 1.01 && outcome.bytes_per_second > 60 * MB as u64);
        });
    }
}

#[test]
fn a_value_that_takes_seconds_to_cross_a_link_is_logged_once_and_causes_no_election() {
    tell_heavy(plain, |cluster| {
        spread_out(cluster, ms(20), MB as u64);
        cluster.link(Threads::CLIENTS, !Threads::CLIENTS, ms(20), 2 * MB as u64);
        assert!(load(cluster, 2, 1, 4, 3 * MB).times_logged < 1.01);
    });
}

#[test]
fn a_replica_that_learns_through_a_far_peer_takes_what_that_link_carries() {
    tell_heavy(plain, |cluster| {
        let rate = 40 * MB as u64;
        cluster.cut(node(A), node(B));
        cluster.link(node(C), node(B), ms(50), rate);
        cluster.run(ms(1000));
        let start = cluster.now();
        for _ in 0..100 {
            cluster.call(0, write_with_ballast(&[0], 1, MB)).unwrap();
        }
        cluster.wait_until(|it| it.stream(B, 0).decided() == it.stream(A, 0).decided());
        assert!(cluster.now() - start < ms(4000), "{:?}", cluster.now() - start);
        assert_eq!(cluster.count(Reached::LeftBehind), 0);
    });
}

#[test]
fn nodes_that_are_further_apart_than_the_election_timeout_elect_and_serve() {
    tell(plain, |cluster| {
        spread_out(cluster, ms(300), WIDE);
        cluster.run(ms(3000));
        let client = cluster.add_client(ClientOptions::default());
        cluster.crash(A, Crash::Kill);
        let elections = cluster.count(Reached::Reelection);
        for value in 1..3 {
            use_every_stream(cluster, client, value);
        }
        assert_eq!(cluster.count(Reached::Reelection), elections + 1);
    });
}

#[test]
fn an_election_outlasts_a_report_that_takes_seconds_to_cross_a_link() {
    tell_heavy(plain, |cluster| {
        let client = cluster.add_client(ClientOptions::default().with_timeout(ms(19_000)));
        cluster.call(client, write(&[0], 1)).unwrap();
        cluster.link(node(B), node(C), ms(1), MB as u64);
        cluster.slow_disk(node(B) | node(C), ms(10));
        cluster.submit(0, write_with_ballast(&[0], 2, 2 * MB));
        cluster.wait_until(|it| [B, C].iter().all(|&node| it.stream(node, 0).in_flight() > 0));
        cluster.crash(A, Crash::Kill);
        cluster.call(client, write(&[2], 3)).unwrap();
    });
}

#[test]
fn a_snapshot_that_trickles_in_is_not_given_up() {
    tell_heavy(small_logs, |cluster| {
        cluster.crash(C, Crash::Kill);
        cluster.call(0, write_with_ballast(&[0], 1, 500 * KB)).unwrap();
        outrun_small_logs(cluster);
        cluster.link(node(C), !node(C), ms(1), 100 * KB as u64);
        cluster.start(C);
        cluster.wait_until(|cluster| cluster.count(Reached::LeftBehind) > 0);
        let start = cluster.now();
        cluster.wait_until(|cluster| cluster.count(Reached::Snapshot) > 0);
        assert!(cluster.now() - start < ms(6500), "its bytes take 5 s");
    });
}

#[test]
fn a_client_with_a_short_timeout_asks_again_for_a_session_whose_request_was_lost() {
    tell(plain, |cluster| {
        cluster.cut(node(A), !(node(A) | node(B) | node(C)));
        let client = cluster.add_client(ClientOptions::default().with_timeout(ms(20)));
        cluster.run(ms(300));
        cluster.lose(node(A), node(B) | node(C));
        assert!(cluster.call(client, write(&[0], 1)).is_err());
        cluster.heal();
        cluster.run(ms(3000));
        cluster.call(client, write(&[0], 2)).unwrap();
    });
}
