//! What waits for a sync, and what a damaged log counts for.

use psmr_paxos::Health::{self, Rotted, Torn, Whole};
use psmr_paxos::NodeId;

use crate::all_executed;
use crate::net::{A, B, C, Net};

#[test]
fn a_vote_counts_only_once_it_is_synced_the_coordinators_too() {
    for slow in [A, B] {
        let mut net = Net::durable(3);
        net.stop(C);
        net.disk(slow).stalled = true;
        net.propose(A, "x");
        net.run(100);
        assert_eq!((net.at(A).decided(), net.at(B).in_flight()), (0, 1));
        net.disk(slow).stalled = false;
        net.run(10);
        all_executed(&net, &[A, B], "x");
    }
}

#[test]
fn the_followers_decide_without_the_coordinators_disk() {
    let mut net = Net::durable(3);
    net.disk(A).stalled = true;
    net.propose(A, "x");
    net.run(10);
    all_executed(&net, &[A, B, C], "x");
    net.restart(A, Whole);
    assert_eq!((net.at(A).decided(), net.at(A).in_flight()), (0, 0), "it was ahead of its log");
    net.run(2000);
    assert_eq!((net.coordinators(), net.at(A).decided()), (vec![A], 1));
}

#[test]
fn a_coordinator_with_a_stalled_disk_hands_over() {
    let mut net = Net::durable(3);
    net.disk(A).stalled = true;
    net.propose(A, "x");
    net.run(2000);
    assert_eq!(net.coordinators(), [B]);
}

#[test]
fn neither_a_prepare_nor_a_promise_leaves_before_its_sync() {
    let mut net = Net::durable(3);
    let before = net.at(C).ballot();
    net.stop(A);
    [B, C].into_iter().for_each(|node| net.disk(node).stalled = true);
    net.run(420);
    assert!(net.at(B).ballot() > before && net.at(C).ballot() == before);
    net.disk(B).stalled = false;
    net.run(20);
    assert!(net.at(C).ballot() == net.at(B).ballot() && net.coordinators().is_empty());
    net.disk(C).stalled = false;
    net.run(10);
    assert_eq!(net.coordinators(), [B]);
}

#[test]
fn a_chosen_value_stands_against_an_old_accept_that_arrives_after_a_missed_prepare() {
    let mut net = Net::durable(3);
    net.disk(A).stalled = true;
    net.propose(A, "old");
    let (held_back, old) = (net.tick(A), net.at(A).ballot());
    net.restart(A, Whole);
    net.at(A).set_fit(false);
    net.stop(C);
    net.run(2000);
    assert_eq!((net.coordinators(), net.at(C).ballot()), (vec![B], old));

    net.propose(B, "new");
    net.pass(B, C);
    net.pass(C, B);
    assert_eq!([A, B, C].map(|node| net.at(node).decided()), [0, 1, 0], "chosen by B and C");
    // The promise that the accept has raised must be on the disk too.
    net.restart(C, Whole);
    net.deliver(A, C, &held_back);
    net.stop(B);
    net.resume(C);
    net.run(1000);
    all_executed(&net, &[A, C], "new");
}

/// A and B have chosen "x", and all three are down.
fn chosen_by_a_and_b() -> Net {
    let mut net = Net::durable(3);
    net.stop(C);
    net.propose(A, "x");
    net.run(20);
    all_executed(&net, &[A, B], "x");
    [A, B].into_iter().for_each(|node| net.stop(node));
    net
}

fn come_back(net: &mut Net, node: NodeId, found: Health) {
    net.restart(node, found);
    net.resume(node);
}

#[test]
fn a_damaged_acceptor_makes_no_quorum_until_it_is_repaired() {
    for damage in [Torn, Rotted] {
        let mut net = chosen_by_a_and_b();
        net.disk(B).entries.clear();
        come_back(&mut net, B, damage);
        come_back(&mut net, C, Whole);
        net.run(2000);
        // The damage has been cut off, so the next start finds none.
        net.restart(B, Whole);
        net.run(2000);
        assert_eq!((net.coordinators(), net.at(B).health()), (vec![], damage));

        come_back(&mut net, A, Whole);
        net.run(2000);
        all_executed(&net, &[A, B, C], "x");
        net.stop(A);
        net.restart(B, Whole);
        net.run(1000);
        assert_eq!((net.coordinators().len(), net.at(B).health()), (1, Whole));
    }
}

#[test]
fn all_acceptors_together_get_over_torn_logs_but_not_a_rotted_quorum() {
    let cases = [
        ([Torn, Torn, Torn], true),
        ([Torn, Rotted, Torn], true),
        ([Rotted, Rotted, Whole], false),
    ];
    for (found, elects) in cases {
        let mut net = chosen_by_a_and_b();
        for (node, found) in [A, B, C].into_iter().zip(found) {
            net.disk(node).entries.retain(|_| found != Rotted);
            come_back(&mut net, node, found);
        }
        net.run(3000);
        assert_eq!(net.coordinators().len(), usize::from(elects), "{found:?}");
        all_executed(&net, &[A, B, C], if elects { "x" } else { "" });
    }
}

#[test]
fn a_hole_among_the_entries_counts_as_rot() {
    let mut net = Net::durable(3);
    net.stop(C);
    ["x", "y"].into_iter().for_each(|batch| net.propose(A, batch));
    net.run(20);
    net.disk(B).entries.remove(0);
    net.restart(B, Whole);
    assert_eq!(net.at(B).health(), Rotted);
    net.run(200);
    assert_eq!(net.at(B).health(), Whole);
    all_executed(&net, &[A, B], "x y");
}

#[test]
fn a_follower_whose_disk_hangs_holds_only_so_much_and_rejoins() {
    let mut net = Net::durable(3);
    net.disk(C).stalled = true;
    let batch = "x".repeat(256 << 10);
    for _ in 0..200 {
        net.propose(A, &batch);
        net.run(10);
    }
    assert!(net.at(C).is_disk_stuck() && net.at(A).decided() == 200);
    let written = net.disk(C).entries.len();
    net.disk(C).stalled = false;
    net.tick(C);
    let held_bytes: usize = net.disk(C).entries[written..].iter().map(Vec::len).sum();
    assert!((39 << 20..41 << 20).contains(&held_bytes), "{held_bytes}");

    net.stop(B);
    net.propose(A, "y");
    net.run(200);
    assert!(!net.at(C).is_disk_stuck() && net.at(A).decided() == 201);
}

fn come_back_outdated(net: &mut Net, node: NodeId) {
    come_back(net, node, Whole);
    net.at(node).set_outdated();
}

#[test]
fn outdated_acceptors_need_all_the_others_and_no_more() {
    let mut net = chosen_by_a_and_b();
    net.disk(B).entries.clear();
    [B, C].into_iter().for_each(|node| come_back_outdated(&mut net, node));
    net.run(2000);
    assert_eq!((net.coordinators(), net.at(B).health()), (vec![], Health::Outdated));

    come_back_outdated(&mut net, A);
    net.run(2000);
    all_executed(&net, &[A, B, C], "x");
    assert!([A, B, C].into_iter().all(|node| net.at(node).is_repaired()));
}

#[test]
fn an_outdated_acceptor_does_not_follow_a_coordinator_that_it_has_deposed() {
    let mut net = Net::durable(3);
    let copy = net.disk(B).clone();
    net.propose(A, "old");
    let accept = net.tick(A);
    net.stop(A);
    net.run(2000);
    net.propose(net.coordinators()[0], "new");
    net.run(20);
    all_executed(&net, &[B, C], "new");

    net.stop(C);
    *net.disk(B) = copy;
    come_back_outdated(&mut net, B);
    net.resume(A);
    net.deliver(A, B, &accept);
    net.run(2000);
    assert_eq!([A, B].map(|node| net.at(node).decided()), [0, 0]);
    net.resume(C);
    net.run(2000);
    all_executed(&net, &[A, B, C], "new");
}

#[test]
fn an_outdated_acceptor_waits_for_the_last_of_five_which_may_hold_its_promise() {
    let mut net = Net::durable(5);
    net.stop(4);
    come_back_outdated(&mut net, B);
    net.propose(A, "x");
    net.run(2000);
    assert_eq!(net.at(B).health(), Health::Outdated);
    net.stop(3);
    net.propose(A, "y");
    net.run(2000);
    assert_eq!(net.at(C).decided(), 1, "its vote has made a quorum");
    net.heal();
    net.run(2000);
    all_executed(&net, &[A, B, C, 3, 4], "x y");
    assert!(net.at(B).is_repaired());
}
