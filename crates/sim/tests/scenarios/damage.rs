//! Disks that rot, fail, fill up and vanish.

use psmr_paxos::Health;
use psmr_runtime::admin::NodeState;
use psmr_sim::{Crash, DiskFault, Reached};

use crate::registers::{read, write, write_with_ballast};
use crate::*;

/// Writes 1 to both registers on A and B alone, and stops those two with another write in flight.
fn write_on_a_and_b(cluster: &mut Scenario) {
    cluster.call(0, write(&[0, 1], 1)).unwrap();
    cluster.submit(0, write(&[2, 3], 2));
    let decided = cluster.stream(A, ALL).decided();
    cluster.wait_until(|cluster| cluster.stream(A, ALL).decided() > decided);
    [A, B].into_iter().for_each(|node| cluster.crash(node, Crash::Kill));
}

fn b_and_c_wait_for_a(cluster: &mut Scenario, meanwhile: impl FnOnce(&Scenario)) {
    [B, C].into_iter().for_each(|node| cluster.start(node));
    assert!(cluster.call(1, read(&[0, 1])).is_err());
    meanwhile(cluster);
    cluster.start(A);
    cluster.wait_until_whole();
    assert_eq!(cluster.call(1, read(&[0, 1])), Ok(vec![1, 1]));
}

#[test]
fn a_flipped_bit_in_one_log_stops_that_stream_until_the_other_witness_is_back() {
    for (damaged, name) in [(0, "0"), (1, "1"), (ALL, "all")] {
        tell(plain, |cluster| {
            cluster.crash(C, Crash::Kill);
            write_on_a_and_b(cluster);
            cluster.flip_bit(B, &format!("stream-{name}.0000000001.log"));
            b_and_c_wait_for_a(cluster, |cluster| {
                for id in [0, 1, ALL] {
                    assert_eq!(cluster.stream(B, id).health() != Health::Whole, id == damaged);
                    assert_eq!(cluster.coordinator(id).is_none(), id == damaged);
                }
            });
            assert_eq!(cluster.count(Reached::RepairedLog), 1);
        });
    }
}

#[test]
fn a_flipped_bit_in_a_checkpoint_stops_service_until_another_replica_is_back() {
    tell(small_logs, |cluster| {
        cluster.crash(C, Crash::Kill);
        outrun_small_logs(cluster);
        cluster.run(ms(200));
        write_on_a_and_b(cluster);
        cluster.flip_bit(B, "checkpoint");
        b_and_c_wait_for_a(cluster, |cluster| assert_eq!(cluster.count(Reached::LeftBehind), 2));
        assert_eq!(cluster.count(Reached::Snapshot), 2);
    });
}

#[test]
fn a_node_that_has_lost_its_folder_makes_no_quorum() {
    tell(plain, |cluster| {
        cluster.crash(C, Crash::Kill);
        write_on_a_and_b(cluster);
        cluster.crash(B, Crash::Wipe);
        b_and_c_wait_for_a(cluster, |cluster| {
            assert_eq!(cluster.state(B), Some(NodeState::Stranger));
            assert_eq!([0, 1, ALL].map(|id| cluster.coordinator(id)), [None; 3]);
        });
    });
}

#[test]
fn a_copy_that_is_put_back_makes_no_quorum() {
    tell(plain, |cluster| {
        cluster.crash(C, Crash::Kill);
        cluster.take_snapshot(B);
        write_on_a_and_b(cluster);
        cluster.crash(B, Crash::PutBack);
        b_and_c_wait_for_a(cluster, |cluster| {
            assert_eq!([0, 1, ALL].map(|id| cluster.stream(B, id).health()), [Health::Outdated; 3]);
        });
    });
}

#[test]
fn a_snapshot_that_is_rolled_back_shows_to_a_peer_that_has_seen_later_writes() {
    tell(plain, |cluster| {
        cluster.take_snapshot(B);
        cluster.call(0, write(&[2], 1)).unwrap();
        cluster.run(ms(2500));
        cluster.crash(C, Crash::PowerCut);
        write_on_a_and_b(cluster);
        cluster.roll_back(B);
        [B, C].into_iter().for_each(|node| cluster.start(node));
        cluster.wait_until(|cluster| cluster.stream(B, 0).health() == Health::Outdated);
        cluster.run(ms(500));
        // By now C has let go of what it knew, and B has to remember.
        [B, C].into_iter().for_each(|node| cluster.crash(node, Crash::Kill));
        b_and_c_wait_for_a(cluster, |cluster| {
            assert_eq!([0, 1, ALL].map(|id| cluster.coordinator(id)), [None; 3]);
        });
    });
}

#[test]
fn no_crash_passes_for_a_folder_that_was_put_back() {
    tell(plain, |cluster| {
        for round in 0..9 {
            cluster.call(0, write(&[0, 1], round)).unwrap();
            cluster.run(ms(333 * round));
            cluster.crash(round as usize % 3, Crash::PowerCut);
            cluster.start(round as usize % 3);
            cluster.wait_until_whole();
        }
        assert_eq!(cluster.count(Reached::OutdatedLog), 0);
    });
}

#[test]
fn a_node_whose_disk_fails_stops_and_acknowledges_nothing() {
    for fault in [DiskFault::Sync, DiskFault::Write] {
        tell(plain, |cluster| {
            isolate(cluster, node(C));
            cluster.fail_disk(B, fault);
            let decided = cluster.stream(A, 0).decided();
            assert!(cluster.call(0, write(&[0], 1)).is_err());
            assert_eq!((cluster.state(B), cluster.stream(A, 0).decided()), (None, decided));
            let message = cluster.last_failure().unwrap();
            assert!(message.contains("stream-0") && message.contains("Input/output"), "{message}");

            cluster.heal();
            cluster.start(B);
            cluster.wait_until_whole();
        });
    }
}

#[test]
fn a_node_whose_disk_is_full_stops_and_starts_again_once_there_is_room() {
    tell(small_logs, |cluster| {
        cluster.fail_disk(B, DiskFault::Full);
        cluster.call(0, write_with_ballast(&[0], 1, 50_000)).unwrap();
        cluster.wait_until(|cluster| cluster.state(B).is_none());
        let message = cluster.last_failure().unwrap();
        assert!(message.contains("No space left"), "{message}");
        cluster.start(B);
        assert_eq!((cluster.state(B), cluster.count(Reached::DiskFailure)), (None, 2));

        cluster.heal();
        cluster.start(B);
        cluster.wait_until_whole();
    });
}

#[test]
fn a_wiped_or_damaged_node_that_voted_would_lose_a_write() {
    let story = |harm: fn(&mut Scenario)| {
        move |cluster: &mut Scenario| {
            cluster.crash(C, Crash::Kill);
            write_on_a_and_b(cluster);
            harm(cluster);
            [B, C].into_iter().for_each(|node| cluster.start(node));
            cluster.submit(1, read(&[0, 1]));
            cluster.run(ms(3000));
        }
    };
    let wiped = story(|cluster| cluster.crash(B, Crash::Wipe));
    catch(Bug::RestartedNodeVotes, Property::Linearizability, plain, wiped);
    let rotted = story(|cluster| cluster.flip_bit(B, "stream-all.0000000001.log"));
    catch(Bug::DamagedLogVotes, Property::Agreement, plain, rotted);
}

#[test]
fn nodes_that_have_all_lost_their_folders_form_no_cluster_by_themselves() {
    tell(plain, |scenario| {
        [A, B, C].into_iter().for_each(|node| scenario.crash(node, Crash::Wipe));
        [A, B, C].into_iter().for_each(|node| scenario.start(node));
        scenario.run(ms(10_000));
        assert_eq!([A, B, C].map(|node| scenario.state(node)), [Some(NodeState::Forming); 3]);
    });
}
