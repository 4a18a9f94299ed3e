//! Nodes that die, stall and come back.

use std::thread;
use std::time::{Duration, Instant};

use psmr_kvstore::Command;
use psmr_runtime::{Client, ClientOptions, Error, Storage};

use crate::load::Load;
use crate::support::{NODES, PATIENCE, Run, Running, STORAGES, wait_until};

const STREAMS: usize = 3;

#[test]
fn killing_each_coordinator_under_load_loses_repeats_and_confuses_nothing() {
    let mut running = Running::start();
    let mut load = Load::new(&running);
    for stream in 0..STREAMS {
        let victim = running.coordinator(stream);
        load.run(50);
        running.kill(&[&victim]);
        load.run(50);
        load.verify(&running);

        assert_eq!(running.node_status(&victim)["up"], false);
        running.psmr("check").fails(3, "2 of 3 replicas answered, and they agree");
        running.restart(&[&victim]);
        running.assert_healthy();
    }
}

#[test]
fn after_all_nodes_are_killed_the_first_reads_are_current() {
    let mut running = Running::with_small_logs(Storage::Disk);
    let mut load = Load::new(&running);
    for rounds in [1, 100, 5] {
        load.run(rounds);
        load.finish();
        running.kill(&NODES);
        running.restart(&NODES);
        load.verify(&running);
        running.assert_healthy();
    }
}

#[test]
fn commands_in_flight_when_all_nodes_are_killed_take_effect_once() {
    let mut running = Running::with_small_logs(Storage::Disk);
    let mut load = Load::new(&running);
    for _ in 0..3 {
        load.run(50);
        running.kill(&NODES);
        running.restart(&NODES);
    }
    load.verify(&running);
    running.assert_healthy();
}

#[test]
fn a_coordinator_that_is_back_at_once_serves_no_old_read() {
    let mut running = Running::start();
    let mut load = Load::new(&running);
    for stream in 0..STREAMS {
        let coordinator = running.coordinator(stream);
        load.run(20);
        load.finish();
        running.restart(&[&coordinator]);
        load.verify(&running);
    }
    running.assert_healthy();
}

#[test]
fn replicas_killed_inside_a_checkpoint_end_up_equal() {
    let mut running = Running::with_small_logs(Storage::Disk);
    let mut load = Load::new(&running);
    for victim in NODES {
        load.during(|| kill_inside_checkpoint(&mut running, victim));
        running.restart(&[victim]);
        running.wait_ready();
    }
    load.verify(&running);
    running.assert_healthy();
}

/// Tries until the half-written file is left behind.
fn kill_inside_checkpoint(running: &mut Running, name: &str) {
    let (draft, started) = (running.folder(name).join("checkpoint.tmp"), Instant::now());
    loop {
        assert!(started.elapsed() < PATIENCE, "node {name} was never caught in a checkpoint");
        if draft.exists() {
            running.kill(&[name]);
            if draft.exists() {
                return;
            }
            running.restart(&[name]);
        }
        thread::sleep(Duration::from_micros(200));
    }
}

#[test]
fn a_rolling_restart_under_load_loses_nothing() {
    for storage in STORAGES {
        let mut running = Running::with_small_logs(storage);
        let mut load = Load::new(&running);
        load.during(|| {
            for name in NODES {
                running.restart(&[name]);
                running.wait_ready();
            }
        });
        load.verify(&running);
        running.assert_healthy();
    }
}

#[test]
fn a_wiped_node_takes_its_old_place_under_load() {
    let mut running = Running::with_small_logs(Storage::Disk);
    let mut load = Load::new(&running);
    load.run(100);
    load.during(|| {
        for name in NODES {
            running.local.wipe(name).unwrap();
            running.restart(&[name]);
            running.wait_ready();
        }
    });
    load.finish();
    running.kill(&NODES);
    running.restart(&NODES);
    load.verify(&running);
    running.assert_healthy();
}

#[test]
fn a_stalled_node_is_passed_over_and_catches_up() {
    let mut running = Running::start();
    let mut load = Load::new(&running);
    load.run(50);
    running.pause("a");
    load.run(50);
    running.local.resume("a").unwrap();
    load.run(50);
    load.verify(&running);
    running.assert_healthy();
}

#[test]
fn a_node_that_is_far_behind_catches_up_by_snapshot() {
    for storage in STORAGES {
        let mut running = Running::with_small_logs(storage);
        let mut load = Load::new(&running);
        running.pause("b");
        load.run(300);
        running.local.resume("b").unwrap();
        load.during(|| running.wait_for_log("b", "took on a snapshot"));
        load.verify(&running);
        running.assert_healthy();
    }
}

#[test]
fn nodes_in_memory_that_restart_together_form_anew() {
    let mut running = Running::start_with(|options| options.storage = Storage::Memory);
    for _ in 0..3 {
        running.psmr("kv insert key value").succeeds();
        running.kill(&NODES);
        running.restart(&["c", "b", "a"]);
        running.assert_healthy();
    }
}

#[test]
fn two_nodes_that_come_back_empty_cannot_outvote_the_third() {
    let mut running = Running::start_with(|options| options.storage = Storage::Memory);
    running.psmr("kv insert key value").succeeds();
    running.kill(&["a", "b"]);
    running.restart(&["a", "b"]);
    for name in ["a", "b"] {
        running.wait_for_state(name, "stranger");
    }
    running.psmr("kv read key --timeout 2").exits(3);
    assert_eq!(running.psmr("status").succeeds().matches("stranger").count(), 2);
}

#[test]
fn followers_may_die_in_turn_and_when_all_nodes_do_the_outcome_is_unknown() {
    let mut running = Running::start_with(|options| options.workers = 1);
    let mut load = Load::new(&running);
    let coordinator = running.coordinator(0);
    for follower in NODES.into_iter().filter(|&name| name != coordinator) {
        load.during(|| running.kill(&[follower]));
        load.run(20);
        load.verify(&running);
        running.restart(&[follower]);
        running.wait_ready();
    }

    let options = ClientOptions::default().with_timeout(Duration::from_secs(5));
    let client = Client::connect(running.local.cluster(), running.store(), options).unwrap();
    client.call(Command::insert("last", "sure")).unwrap().unwrap();
    NODES.iter().for_each(|name| running.pause(name));
    let outcome = client.call(Command::update("last", "unsure"));
    assert!(matches!(outcome, Err(Error::Unknown(_))), "{outcome:?}");
    running.kill(&NODES);
    running.psmr("kv update last never --timeout 1").fails(3, "not done");

    running.restart(&NODES);
    load.verify(&running);
    assert!(running.psmr("kv read last --timeout 60").succeeds().ends_with("sure\n"));
    running.assert_healthy();
}

#[test]
fn without_a_quorum_commands_give_up() {
    let mut running = Running::start();
    running.psmr("kv insert key value").succeeds();
    running.kill(&["a", "b"]);
    for words in ["kv update key newer", "kv read key", "check", "backup file"] {
        running.psmr(&format!("{words} --timeout 1")).exits(3);
    }
    running.psmr("member remove a").fails(1, "has no quorum");
    assert!(!running.home.path().join("file").exists());
    wait_until("no stream has a coordinator", || {
        let status = running.status();
        status["streams"].as_array().unwrap().iter().all(|stream| stream["coordinator"].is_null())
    });

    running.kill(&["c"]);
    running.psmr("status --timeout 1").fails(3, "no node answers");
}
