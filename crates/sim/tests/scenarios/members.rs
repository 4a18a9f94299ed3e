//! Nodes that come, go and move.

use psmr_runtime::Storage;
use psmr_runtime::admin::NodeState;
use psmr_sim::{Change, Crash, Reached};

use crate::registers::{read, write};
use crate::*;

fn in_memory(cluster: &mut Cluster) {
    small_logs(cluster);
    cluster.storage = Storage::Memory;
}

#[test]
fn the_state_outlasts_wiping_each_node_in_turn() {
    for edit in [small_logs, in_memory] {
        tell(edit, |cluster| {
            for (value, node) in (1..).zip([A, B, C]) {
                cluster.call(0, write(&[0, 1], value)).unwrap();
                outrun_small_logs(cluster);
                cluster.crash(node, Crash::Wipe);
                cluster.start(node);
                cluster.wait_until_whole();
                assert_eq!(cluster.call(1, read(&[0, 1])), Ok(vec![value; 2]));
            }
            assert_eq!(cluster.count(Reached::Snapshot), 3);
        });
    }
}

#[test]
fn the_state_and_the_clients_outlast_replacing_every_node() {
    tell(small_logs, |cluster| {
        cluster.call(0, write(&[0, 1], 1)).unwrap();
        for (node, lost) in [(A, false), (B, true), (C, false)] {
            cluster.change(Change::Replace { node, lost });
            outrun_small_logs(cluster);
            cluster.wait_until_whole();
            cluster.run(ms(100));
        }
        assert_eq!(cluster.count(Reached::Replaced), 3);
        [A, B, C].into_iter().for_each(|node| cluster.crash(node, Crash::Wipe));
        assert_eq!(cluster.call(0, read(&[0, 1])), Ok(vec![1, 1]));
    });
}

#[test]
fn a_change_that_is_decided_in_all_resumes_after_a_power_cut() {
    tell(plain, |cluster| {
        cluster.change(Change::Add);
        cluster.wait_until(|cluster| cluster.stream(C, ALL).epoch() == 2);
        assert_eq!(cluster.stream(B, 1).epoch(), 1);
        (0..4).for_each(|node| cluster.crash(node, Crash::PowerCut));
        (0..4).for_each(|node| cluster.start(node));
        cluster.wait_until_whole();
        assert_eq!((cluster.stream(B, 1).epoch(), cluster.count(Reached::Added)), (2, 1));
    });
}

#[test]
fn no_client_waits_for_a_removed_replica_that_still_runs() {
    /// B coordinates without state, so clients turn to the next replica, which is C.
    fn b_only_votes(cluster: &mut Cluster) {
        cluster.nodes[B].replica = false;
    }
    tell(b_only_votes, |cluster| {
        cluster.change(Change::Remove { node: C });
        cluster.wait_until(|cluster| cluster.state(C) == Some(NodeState::Stranger));
        cluster.run(ms(2000));
        let sent_at = cluster.now();
        assert_eq!(
            (cluster.coordinator(1), cluster.call(0, write(&[1], 1))),
            (Some(B), Ok(vec![0]))
        );
        assert!(cluster.now() < sent_at + ms(20));
    });
}

#[test]
fn a_node_that_moves_with_its_folder_rejoins() {
    tell(plain, |cluster| {
        cluster.change(Change::Move { node: A });
        cluster.wait_until(|cluster| cluster.stream(B, 1).epoch() == 2);
        cluster.crash(B, Crash::Kill);
        assert_eq!(cluster.call(0, write(&[0, 1], 1)), Ok(vec![0, 0]));
        assert_eq!(cluster.count(Reached::Stranger), 0);
    });
}

#[test]
fn a_node_that_moves_finds_a_removed_one_that_still_owes_its_vote() {
    tell(plain, |cluster| {
        cluster.change(Change::Remove { node: A });
        cluster.wait_until_whole();
        cluster.pause(Threads::of_worker(C, 1));
        cluster.change(Change::Remove { node: C });
        cluster.wait_until(|cluster| cluster.state(C) == Some(NodeState::Stranger));
        cluster.change(Change::Move { node: B });
        cluster.run(ms(1000));
        assert_eq!(cluster.stream(B, 1).members().acceptors.len(), 2);
        cluster.resume(Threads::of_worker(C, 1));
        cluster.wait_until_whole();
    });
}

#[test]
fn two_nodes_that_move_while_the_third_is_down_find_each_other() {
    tell(plain, |cluster| {
        cluster.crash(C, Crash::Kill);
        [A, B].into_iter().for_each(|node| cluster.change(Change::Move { node }));
        cluster.wait_until_whole();
        assert_eq!(cluster.count(Reached::Moved), 2);
    });
}
