//! Changes of a stream's members. What a member has executed shows each as `|`.

use psmr_paxos::{Health, Members, NodeId};

use crate::net::{A, B, C, Net};

fn members(acceptors: &[NodeId]) -> Option<Members> {
    let (acceptors, replicas) = (acceptors.into(), acceptors.into());
    Some(Members { acceptors, replicas, ..Members::default() })
}

/// Three members and two more nodes. C has been away, so the log is kept from its start.
fn with_two_newcomers() -> (Net, [NodeId; 2]) {
    let mut net = Net::durable(3);
    let newcomers = [net.add_node(), net.add_node()];
    net.stop(C);
    net.propose(A, "x");
    net.run(20);
    (net, newcomers)
}

#[test]
fn members_with_no_node_in_common_take_over_the_whole_log() {
    let (mut net, [d, e]) = with_two_newcomers();
    net.at(A).set_goal(members(&[d, e]));
    while net.at(A).epoch() == 1 {
        net.run(10);
    }
    [A, B].into_iter().for_each(|node| net.stop(node));
    net.run(1000);
    assert_eq!(net.coordinators(), [d]);
    net.propose(d, "y");
    net.run(20);
    crate::all_executed(&net, &[d, e], "x | y");
}

#[test]
fn a_change_waits_until_a_quorum_of_the_new_acceptors_has_synced_the_log() {
    let (mut net, [d, e]) = with_two_newcomers();
    [d, e].into_iter().for_each(|node| net.disk(node).stalled = true);
    net.at(A).set_goal(members(&[A, d, e]));
    net.run(200);
    assert!(!net.at(A).is_open(), "the stream has halted for the change");
    net.run(400);
    assert!(net.at(A).is_open() && net.at(A).epoch() == 1, "it serves again meanwhile");
    net.disk(d).stalled = false;
    net.run(100);
    assert_eq!(net.at(A).epoch(), 2);
}

/// A has voted for changing to `acceptors`, and its accepts are returned undelivered.
fn propose_change(net: &mut Net, acceptors: &[NodeId]) -> Vec<psmr_paxos::Envelope> {
    net.run(100);
    net.at(A).set_goal(members(acceptors));
    let accepts = net.tick(A);
    assert!(net.at(A).in_flight() == 1 && !net.at(A).is_open());
    accepts
}

#[test]
fn a_successor_finishes_a_change_that_may_have_been_chosen() {
    let mut net = Net::durable(3);
    let accepts = propose_change(&mut net, &[B, C]);
    net.deliver(A, C, &accepts);
    net.stop(A);
    net.run(1000);
    assert_eq!((net.at(B).epoch(), net.coordinators()), (2, vec![B]));
    net.resume(A);
    net.run(100);
    assert_eq!((net.at(A).epoch(), net.coordinators()), (2, vec![B]));
}

#[test]
fn a_coordinator_that_is_cut_off_cannot_make_itself_the_only_member() {
    let mut net = Net::durable(3);
    drop(propose_change(&mut net, &[A]));
    [B, C].into_iter().for_each(|node| net.cut(A, node));
    net.run(1000);
    net.propose(B, "x");
    net.run(100);
    net.restart(A, Health::Whole);
    net.heal();
    net.run(3000);
    assert_eq!([A, B, C].map(|node| net.at(node).epoch()), [1; 3]);
    crate::all_executed(&net, &[A, B, C], "x");
}

#[test]
fn old_members_that_missed_a_change_decide_nothing_after_it() {
    let mut net = Net::durable(3);
    let accepts = propose_change(&mut net, &[A]);
    net.deliver(A, B, &accepts);
    net.pass(B, A);
    assert_eq!([A, B, C].map(|node| net.at(node).epoch()), [2, 1, 1]);
    [B, C].into_iter().for_each(|node| net.cut(A, node));
    net.run(2000);
    assert_eq!([A, B, C].map(|node| net.at(node).epoch()), [2; 3]);
    assert_eq!(net.coordinators(), [A]);
}
