//! Crashes and power cuts at the worst moments.

use psmr_paxos::Health;
use psmr_sim::{Crash, Reached, Threads};

use crate::registers::{read, write, write_with_ballast};
use crate::*;

fn alone(cluster: &mut Cluster) {
    cluster.nodes.truncate(1);
    cluster.acceptors.fill(vec![A]);
}

fn restart(cluster: &mut Scenario, nodes: &[usize], how: Crash) {
    nodes.iter().for_each(|&node| cluster.crash(node, how));
    nodes.iter().for_each(|&node| cluster.start(node));
}

/// Leaves a command decided in `all` and marked in stream 0, and its marker open in stream 1.
fn strand_between_streams(cluster: &mut Scenario, value: u64) -> usize {
    let marked = |cluster: &Scenario| [0, 1].map(|id| cluster.stream(id, id).decided());
    let [zero, one] = marked(cluster);
    let hosts = [A, B, C].map(|node| Threads::of_worker(node, 1));
    cluster.slow_disk(hosts[0] | hosts[1] | hosts[2], ms(1000));
    let call = cluster.submit(0, write(&[0, 1], value));
    cluster.run(ms(20));
    assert_eq!((marked(cluster), cluster.outcome(call)), ([zero + 1, one], None));
    cluster.heal();
    call
}

#[test]
fn one_node_with_a_slow_disk_keeps_a_write_if_the_power_goes_at_its_reply() {
    tell(alone, |cluster| {
        cluster.slow_disk(node(A), ms(200));
        for (value, registers) in [(1, &[0][..]), (2, &[0, 1])] {
            let sent_at = cluster.now();
            cluster.call(0, write(registers, value)).unwrap();
            restart(cluster, &[A], Crash::PowerCut);
            assert!(cluster.now() >= sent_at + ms(200), "the reply has waited for the sync");
            assert_eq!(cluster.call(1, read(&[0])), Ok(vec![value]));
        }
    });
}

#[test]
fn a_write_on_two_nodes_outlasts_one_losing_power_and_the_other_pausing() {
    tell(plain, |cluster| {
        isolate(cluster, node(C));
        cluster.pause(node(C));
        assert_eq!(cluster.call(0, write(&[0], 1)), Ok(vec![0]));
        isolate(cluster, node(A));
        cluster.crash(B, Crash::PowerCut);
        assert!(cluster.stream(C, 0).decided() < cluster.stream(A, 0).decided());

        cluster.heal();
        isolate(cluster, node(A));
        cluster.pause(node(A));
        cluster.start(B);
        assert_eq!(cluster.stream(B, 0).health(), Health::Whole);
        assert_eq!(cluster.call(1, read(&[0])), Ok(vec![1]));
    });
}

#[test]
fn no_read_is_old_after_all_nodes_stop_with_one_stream_lagging() {
    for how in [Crash::Kill, Crash::PowerCut] {
        tell(small_logs, |cluster| {
            outrun_small_logs(cluster);
            cluster.call(0, write(&[0, 1], 1)).unwrap();
            cluster.run(ms(100));
            strand_between_streams(cluster, 2);
            cluster.pause(Threads::of_client(0));
            restart(cluster, &[A, B, C], how);

            assert_eq!(cluster.call(1, read(&[3])), Ok(vec![7]));
            assert_eq!(cluster.call(1, read(&[0, 1])), Ok(vec![2, 2]));
            assert_eq!(cluster.count(Reached::StartFromCheckpoint), 3);
        });
    }
}

#[test]
fn no_read_is_old_after_the_coordinator_restarts_faster_than_an_election() {
    tell(plain, |cluster| {
        cluster.call(0, write(&[1], 1)).unwrap();
        let stranded = strand_between_streams(cluster, 2);
        let ballot = cluster.stream(B, 1).ballot();
        restart(cluster, &[B], Crash::Kill);
        assert!([A, C].iter().all(|&node| cluster.stream(node, 1).ballot() == ballot));

        assert!(matches!(cluster.call(1, read(&[1])).unwrap()[..], [1 | 2]));
        assert_eq!(cluster.wait_for(stranded), Ok(vec![0, 1]));
        assert!(cluster.stream(B, 1).ballot() > ballot);
    });
}

/// Keeps commands of every kind in flight, until `done`.
fn load_until(cluster: &mut Scenario, done: impl Fn(&Scenario) -> bool) {
    for value in 1..200 {
        let calls = [&[0][..], &[1], &[0, 1], &[2, 3]]
            .map(|registers| cluster.submit(0, write_with_ballast(registers, value, 40_000)));
        let answered = |cluster: &Scenario| calls.iter().all(|&it| cluster.outcome(it).is_some());
        cluster.wait_until(|cluster| done(cluster) || answered(cluster));
        if !answered(cluster) {
            return;
        }
    }
    panic!("the load never brings that about");
}

#[test]
fn replicas_that_are_killed_while_they_checkpoint_end_equal() {
    tell(small_logs, |cluster| {
        // A state that takes the snapshotter several turns to write.
        cluster.call(0, write_with_ballast(&[4, 5], 1, 300_000)).unwrap();
        for (victim, how) in [(A, Crash::Kill), (B, Crash::PowerCut), (C, Crash::PowerCut)] {
            load_until(cluster, |cluster| cluster.is_writing_checkpoint(victim));
            restart(cluster, &[victim], how);
            cluster.wait_until_whole();
        }
        assert_eq!(cluster.count(Reached::CrashInCheckpoint), 3);
    });
}

#[test]
fn a_replica_may_checkpoint_and_be_killed_ahead_of_its_own_log_in_one_stream() {
    tell(small_logs, |cluster| {
        cluster.call(0, write_with_ballast(&[4, 5], 1, 300_000)).unwrap();
        cluster.run(ms(100));
        let synced = cluster.stream(C, 1).decided();
        cluster.slow_disk(Threads::of_worker(C, 1), ms(60_000));
        load_until(cluster, |cluster| cluster.stream(C, 1).checkpoint() > synced + 1);
        load_until(cluster, |cluster| cluster.is_writing_checkpoint(C));
        cluster.heal();
        restart(cluster, &[C], Crash::PowerCut);

        let stored = cluster.stream(C, 1).decided();
        cluster.wait_until(|cluster| cluster.count(Reached::StartFromCheckpoint) == 1);
        cluster.wait_until(|cluster| cluster.stream(C, 1).checkpoint() > stored);
        assert_eq!(cluster.count(Reached::CrashInCheckpoint), 1);
    });
}
