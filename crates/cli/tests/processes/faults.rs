//! Nodes that die, stall and come back.

use crate::load::Load;
use crate::support::{Run, Running, wait_until};

#[test]
fn killing_any_node_under_load_loses_and_repeats_nothing() {
    for victim in ["a", "b", "c"] {
        let mut running = Running::start();
        let mut load = Load::new(&running);
        load.run(200);
        running.local.kill(victim).unwrap();
        load.run(200);
        load.verify(&running);

        assert_eq!(running.node_status(victim)["up"], false);
        running.psmr("check").fails(3, "2 of 3 replicas answered, and they agree");
    }
}

#[test]
fn a_stalled_node_is_passed_over_and_catches_up() {
    let mut running = Running::start();
    let mut load = Load::new(&running);
    load.run(50);
    running.local.pause("a").unwrap();
    load.run(50);
    running.local.resume("a").unwrap();
    load.run(50);
    load.verify(&running);
    running.assert_healthy();
}

#[test]
fn a_restarted_node_does_not_vote() {
    let mut running = Running::start();
    running.psmr("kv insert key value").succeeds();
    running.local.restart("a").unwrap();
    wait_until("it is up again", || running.node_status("a")["up"] == true);
    running.psmr("kv update key newer").succeeds();
    assert_eq!(running.node_status("a")["voting"], false);
    assert!(running.psmr("status").succeeds().contains("not voting"));

    running.local.kill("b").unwrap();
    running.psmr("kv update key lost --timeout 3").exits(3);
    running.psmr("kv read key --timeout 1").exits(3);
    assert_eq!(running.node_status("a")["voting"], false);
}

#[test]
fn nodes_restarted_at_once_get_their_ports_back_and_form_anew() {
    let mut running = Running::start();
    for _ in 0..5 {
        running.psmr("kv insert key value").succeeds();
        for name in ["a", "b", "c"] {
            running.local.kill(name).unwrap();
        }
        for name in ["c", "b", "a"] {
            running.local.restart(name).unwrap();
        }
        running.assert_healthy();
    }
}

#[test]
fn without_a_quorum_commands_give_up() {
    let mut running = Running::start();
    running.psmr("kv insert key value").succeeds();
    running.local.kill("a").unwrap();
    running.local.kill("b").unwrap();
    for words in ["kv update key newer", "kv read key", "check"] {
        running.psmr(&format!("{words} --timeout 1")).exits(3);
    }
    wait_until("no stream has a coordinator", || {
        let status = running.psmr("status --json").json();
        status["streams"].as_array().unwrap().iter().all(|stream| stream["coordinator"].is_null())
    });

    running.local.kill("c").unwrap();
    running.psmr("kv update key newer --timeout 1").fails(3, "not done");
    running.psmr("status --timeout 1").fails(3, "no node answers");
}
