//! Races and failures, each as a short story. The simulator tries the ones that nobody thought of.

mod disk;
mod durability;
mod members;
mod net;
mod thrift;

use net::{A, B, C, LOG_BYTES, Net};

fn all_executed(net: &Net, nodes: &[u64], expected: &str) {
    for &node in nodes {
        assert_eq!(net.executed(node).as_deref(), Some(expected), "at node {node}");
    }
}

#[test]
fn acceptors_and_learners_execute_a_pipeline_in_order() {
    let mut net = Net::new(3, 2);
    ["x", "y", "z"].into_iter().for_each(|batch| net.propose(A, batch));
    assert_eq!(net.at(A).in_flight(), 3);
    net.settle();
    all_executed(&net, &[0, 1, 2, 3, 4], "x y z");
}

#[test]
fn learners_make_no_quorum() {
    let mut net = Net::new(3, 2);
    net.stop(B);
    net.stop(C);
    net.propose(A, "x");
    net.run(1000);
    all_executed(&net, &[A, 3, 4], "");
    assert_eq!(net.coordinators(), []);
}

#[test]
fn a_lost_accept_is_sent_again() {
    let mut net = Net::new(3, 0);
    net.propose(A, "x");
    drop(net.tick(A));
    net.run(60);
    all_executed(&net, &[A, B, C], "x");
}

#[test]
fn a_value_chosen_by_a_dead_coordinator_survives_a_successor_that_never_saw_it() {
    let mut net = Net::new(3, 0);
    net.propose(A, "x");
    net.pass(A, C);
    assert_eq!((net.at(B).decided(), net.at(C).decided()), (0, 1));
    net.stop(A);
    net.run(500);
    assert_eq!(net.coordinators(), [B]);
    net.propose(B, "y");
    net.settle();
    all_executed(&net, &[B, C], "x y");
}

#[test]
fn a_new_coordinator_proposes_reported_votes_again() {
    let mut net = Net::new(5, 0);
    net.propose(A, "x");
    let accepts = net.tick(A);
    net.deliver(A, 3, &accepts);
    net.deliver(A, 4, &accepts);
    assert!((0..5).all(|node| net.at(node).decided() == 0), "chosen, and nobody knows");
    net.stop(A);
    net.stop(4);
    net.run(500);
    assert_eq!(net.coordinators(), [B]);
    all_executed(&net, &[B, C, 3], "x");
}

#[test]
fn an_accept_raises_the_promise_of_an_acceptor_that_missed_the_prepare() {
    let mut net = Net::new(3, 0);
    net.propose(A, "old");
    let held_back = net.tick(A);
    // A and B hold an election of which C hears nothing.
    net.cut(B, C);
    net.stop(A);
    net.stop(C);
    net.run(1000);
    net.resume(A);
    net.run(600);
    let successor = net.coordinators()[0];
    let before = net.at(C).ballot();
    net.propose(successor, "new");
    net.skip(50);
    net.pass(successor, C);
    assert!(net.at(C).ballot() > before && net.at(C).ballot() == net.at(successor).ballot());

    net.deliver(A, C, &held_back);
    assert_eq!((net.at(C).decided(), net.at(C).in_flight()), (0, 0), "the old accept was taken");
    net.heal();
    net.run(1000);
    all_executed(&net, &[A, B, C], "old new");
}

#[test]
fn an_old_coordinator_cannot_count_on_slots_that_a_follower_fetched() {
    let mut net = Net::new(5, 0);
    net.propose(A, "stale");
    net.pass(A, 4);
    net.pass(4, A);
    net.stop(A);
    net.stop(4);
    net.run(500);
    net.propose(B, "chosen");
    net.settle();
    // Node 4 learns the decision from a peer, having heard nothing of the new coordinator.
    net.cut(B, 4);
    net.resume(4);
    net.run(300);
    all_executed(&net, &[4], "chosen");
    assert_eq!(net.at(4).ballot(), net.at(B).ballot());
    net.heal();
    net.run(300);
    all_executed(&net, &[A, B, C, 3, 4], "chosen");
}

#[test]
fn a_read_covers_a_slot_that_only_a_follower_knows_as_decided() {
    let mut net = Net::new(3, 0);
    net.propose(A, "x");
    net.pass(A, B);
    assert_eq!((net.at(A).decided(), net.at(B).decided()), (0, 1));
    let read = net.at(A).read_index().unwrap();
    assert_eq!(read.slot, 1);
    assert!(!net.at(A).is_confirmed(read));
    net.settle();
    assert!(net.at(A).is_confirmed(read));
}

#[test]
fn a_deposed_coordinator_confirms_no_read() {
    let mut net = Net::new(3, 0);
    net.stop(A);
    net.run(500);
    assert_eq!(net.coordinators(), [B]);
    let read = net.at(A).read_index().expect("A still takes itself for the coordinator");
    assert!(!net.at(A).is_confirmed(read));
    net.heal();
    net.run(3000);
    assert_eq!(net.coordinators(), [A]);
    assert!(!net.at(A).is_confirmed(read) && !net.at(A).may_confirm(read));
}

#[test]
fn a_member_cut_off_from_the_coordinator_learns_through_a_peer_and_disturbs_nobody() {
    let mut net = Net::new(3, 0);
    let ballot = net.at(A).ballot();
    net.cut(A, C);
    net.propose(A, "x");
    net.run(3000);
    all_executed(&net, &[A, B, C], "x");
    assert!(net.at(C).is_learning() && net.at(C).coordinator().is_none());
    assert_eq!(net.at(B).ballot(), ballot);
}

#[test]
fn the_only_acceptor_that_reaches_a_quorum_wins_though_it_is_behind() {
    let mut net = Net::new(5, 0);
    net.stop(4);
    net.propose(A, "x");
    net.settle();
    (0..4).for_each(|one| (0..one).for_each(|other| net.cut(one, other)));
    net.resume(4);
    net.run(2000);
    assert_eq!(net.coordinators(), [4]);
    net.propose(4, "y");
    net.settle();
    all_executed(&net, &[A, B, C, 3, 4], "x y");
}

#[test]
fn a_broken_link_brings_the_election_forward() {
    let mut net = Net::new(3, 0);
    net.stop(A);
    let now = net.now();
    [B, C].into_iter().for_each(|node| net.at(node).handle_disconnect(A, now));
    net.run(10);
    assert_eq!(net.coordinators(), [B]);
}

#[test]
fn vouching_keeps_a_silent_coordinator_in_the_lead() {
    let mut net = Net::new(3, 0);
    net.stop(A);
    for _ in 0..30 {
        net.run(100);
        let now = net.now();
        [B, C].into_iter().for_each(|node| net.at(node).handle_vouch(A, now));
    }
    assert_eq!(net.coordinators(), []);
    net.run(500);
    assert_eq!(net.coordinators(), [B]);
}

#[test]
fn an_unfit_coordinator_hands_over_only_to_a_fit_one() {
    let mut net = Net::new(3, 0);
    [A, B, C].into_iter().for_each(|node| net.at(node).set_fit(false));
    net.run(3000);
    assert_eq!(net.coordinators(), [A]);
    net.at(C).set_fit(true);
    net.run(1200);
    assert_eq!(net.coordinators(), [C]);
    net.at(A).set_fit(true);
    net.run(1200);
    assert_eq!(net.coordinators(), [A]);
}

#[test]
fn a_coordinator_hands_over_to_its_favourite_if_that_is_fit() {
    let mut net = Net::new(3, 0);
    [A, C].into_iter().for_each(|node| net.at(node).set_favourite(Some(C)));
    net.at(C).set_fit(false);
    net.run(3000);
    assert_eq!(net.coordinators(), [A]);
    net.at(C).set_fit(true);
    net.run(3000);
    assert_eq!(net.coordinators(), [C]);
    net.at(C).set_favourite(None);
    net.run(1200);
    assert_eq!(net.coordinators(), [A]);
}

#[test]
fn a_coordinator_that_resigns_passes_over_a_replica_with_much_to_execute() {
    for (busy, successor) in [(None, B), (Some(B), C)] {
        let mut net = Net::new(3, 0);
        net.busy = busy;
        net.propose(A, &"x".repeat(2 << 20));
        net.run(60);
        net.at(A).resign();
        net.run(60);
        assert_eq!(net.coordinators(), [successor]);
    }
}

#[test]
fn the_log_stays_bounded_for_a_dead_member_which_later_votes_without_executing() {
    let mut net = Net::new(3, 0);
    net.stop(C);
    net.run(200);
    let batch = "x".repeat(1000);
    for _ in 0..500 {
        assert!(net.at(A).has_room());
        net.propose(A, &batch);
        net.settle();
        assert!((net.at(A).decided() - net.at(A).first()) * 1000 <= LOG_BYTES);
    }
    net.resume(C);
    net.stop(B);
    net.propose(A, "last");
    net.run(200);
    assert_eq!(net.executed(C), None);
    assert_eq!(net.at(A).decided(), 501);
}

#[test]
fn the_log_is_dropped_once_everybody_has_executed_it() {
    let mut net = Net::new(3, 1);
    net.propose(A, "x");
    net.run(200);
    assert!((0..4).all(|node| net.at(node).first() == 1));
}

#[test]
fn the_stream_waits_for_a_slow_replica_but_not_for_a_still_one() {
    let mut net = Net::new(3, 0);
    net.propose(A, "first");
    net.run(60);
    net.stop(C);
    let batch = "x".repeat(1000);
    while net.at(A).has_room() {
        net.propose(A, &batch);
        net.settle();
    }
    assert!(net.at(A).decided() * 1000 < LOG_BYTES / 4);
    net.run(110);
    assert!(net.at(A).has_room());
}

#[test]
fn a_burst_does_not_overrun_a_replica_that_was_idle() {
    let mut net = Net::new(3, 0);
    net.run(2000);
    net.stop(C);
    let batch = "x".repeat(1000);
    for _ in 0..LOG_BYTES / 4000 {
        net.propose(A, &batch);
        net.settle();
    }
    assert!(!net.at(A).has_room());
}

#[test]
fn a_coordinator_trims_for_replicas_that_it_hears_of_only_through_a_peer() {
    let mut net = Net::new(3, 4);
    (3..7).for_each(|learner| net.cut(A, learner));
    net.propose(A, "x");
    net.run(1000);
    assert_eq!(net.at(A).first(), 1);
}

#[test]
fn other_traffic_from_a_leader_that_has_stepped_down_holds_up_no_follower() {
    let mut net = Net::new(3, 1);
    let learner = 3;
    net.cut(A, B);
    net.cut(A, C);
    net.cut(B, learner);
    for _ in 0..40 {
        net.run(50);
        let now = net.now();
        net.at(learner).handle_vouch(A, now);
    }
    net.propose(B, "x");
    net.settle();
    all_executed(&net, &[learner], "x");
}

#[test]
fn a_fetched_slot_is_sent_once_unless_it_is_lost() {
    let mut net = Net::new(3, 0);
    net.cut(A, C);
    net.run(1000);
    net.propose(A, "x");
    net.pass(A, B);
    let slots_sent = |net: &mut Net| net.tick(B).iter().filter(|it| it.batch.is_some()).count();
    assert_eq!(slots_sent(&mut net), 1);
    net.skip(50);
    net.pass(C, B);
    assert_eq!(slots_sent(&mut net), 0, "it may still be on its way");
    net.run(150);
    all_executed(&net, &[C], "x");
}
