//! Batches that only their coordinator waits for.

use crate::all_executed;
use crate::net::{A, B, C, LOG_BYTES, Net};

/// Each member has just heard from the coordinator, so what follows may gather.
fn after_a_first_batch(mut net: Net) -> Net {
    net.propose(A, "w");
    net.settle();
    net
}

fn propose_thriftily(net: &mut Net, batch: &str) {
    net.at(A).propose_thriftily(batch.as_bytes());
    net.settle();
}

#[test]
fn a_quorum_decides_at_once_and_the_others_follow_within_the_delay() {
    for net in [Net::new(3, 0), Net::durable(3)] {
        let mut net = after_a_first_batch(net);
        propose_thriftily(&mut net, "x");
        propose_thriftily(&mut net, "y");
        all_executed(&net, &[A], "w x y");
        all_executed(&net, &[C], "w");
        assert!(net.at(A).next_tick() <= net.now() + std::time::Duration::from_millis(5));
        net.skip(5);
        net.settle();
        all_executed(&net, &[A, B, C], "w x y");
    }
}

#[test]
fn an_urgent_batch_takes_the_earlier_ones_along() {
    let mut net = after_a_first_batch(Net::new(3, 1));
    propose_thriftily(&mut net, "x");
    all_executed(&net, &[C, 3], "w");
    net.propose(A, "y");
    propose_thriftily(&mut net, "z");
    all_executed(&net, &[A, B, C, 3], "w x y z");
}

#[test]
fn an_acceptor_that_falls_silent_costs_one_delay() {
    let mut net = after_a_first_batch(Net::new(3, 0));
    net.stop(B);
    propose_thriftily(&mut net, "x");
    all_executed(&net, &[A], "w");
    net.skip(5);
    net.settle();
    propose_thriftily(&mut net, "y");
    all_executed(&net, &[A, C], "w x y");
}

#[test]
fn a_slow_disk_on_the_coordinator_costs_one_delay() {
    let mut net = after_a_first_batch(Net::durable(3));
    net.disk(A).stalled = true;
    propose_thriftily(&mut net, "x");
    all_executed(&net, &[A], "w");
    net.skip(5);
    net.settle();
    propose_thriftily(&mut net, "y");
    all_executed(&net, &[A], "w x y");
}

#[test]
fn hurrying_sends_what_was_held_back() {
    let mut net = after_a_first_batch(Net::durable(3));
    propose_thriftily(&mut net, "x");
    all_executed(&net, &[B, C], "w");
    net.at(A).hurry();
    net.settle();
    all_executed(&net, &[B, C], "w x");
}

#[test]
fn what_is_held_back_never_fills_a_short_log() {
    for (net, share) in [(Net::new(3, 0), 40), (Net::durable(3), 40), (Net::durable(3), 3)] {
        let mut net = after_a_first_batch(net);
        for _ in 0..50 {
            assert!(net.at(A).has_room());
            propose_thriftily(&mut net, &"x".repeat(LOG_BYTES as usize / share));
        }
    }
}
