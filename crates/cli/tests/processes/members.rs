//! Nodes that join, leave and move.

use psmr_local::Role;
use psmr_runtime::Storage;

use crate::load::{Load, listing};
use crate::support::{NODES, Run, Running, STORAGES, wait_until};

/// Puts the node `name` in the cluster file, and starts it.
fn start_new_node(running: &mut Running, name: &str, number: usize) {
    let address = running.spare_address(number);
    let table = format!("\n[[node]]\nname = \"{name}\"\naddress = \"{address}\"\n");
    running.home.write("cluster.toml", &(running.file() + &table));
    running.start_guest(name, "cluster.toml");
}

/// The names in `psmr status`, and each stream's acceptors.
fn layout(running: &Running) -> (String, Vec<String>) {
    let status = running.status();
    let joined = |names: Vec<&serde_json::Value>| {
        let mut names: Vec<_> = names.iter().map(|name| name.as_str().unwrap()).collect();
        names.sort_unstable();
        names.concat()
    };
    let nodes = status["nodes"].as_array().unwrap().iter().map(|node| &node["name"]);
    let streams = status["streams"].as_array().unwrap().iter();
    let acceptors =
        streams.map(|each| joined(each["acceptors"].as_array().unwrap().iter().collect()));
    (joined(nodes.collect()), acceptors.collect())
}

#[test]
fn under_load_every_node_can_give_way_to_a_new_one() {
    for storage in STORAGES {
        let mut running = Running::with_small_logs(storage);
        let mut load = Load::new(&running);
        load.run(100);
        load.during(|| {
            start_new_node(&mut running, "d", 0);
            running.wait_for_state("d", "stranger");
            running.psmr("member add d").succeeds();
            assert_eq!(layout(&running).1, ["abc", "bcd", "acd"]);

            running.psmr("member remove a").succeeds();
            running.kill(&["a"]);
            assert_eq!(layout(&running), ("bcd".into(), vec!["bcd".into(); 3]));

            start_new_node(&mut running, "e", 1);
            running.psmr("member replace b e").succeeds();
            running.kill(&["b", "c"]);
            start_new_node(&mut running, "f", 2);
            running.psmr("member replace c f").succeeds();
            assert_eq!(layout(&running), ("def".into(), vec!["def".into(); 3]));
        });
        // The load's client has followed the cluster, although its file names none of these nodes.
        let steps = load.finish();
        let listed = running.psmr("kv range key kez --timeout 60").succeeds();
        assert!(listed == listing(steps));
        assert!(running.psmr("check").succeeds().contains("3 of 3 replicas"));
    }
}

#[test]
fn one_node_grows_to_three_which_come_back_from_their_disks() {
    let mut running = Running::start_with(|options| options.nodes = 1);
    let mut load = Load::new(&running);
    load.during(|| {
        for (number, name) in ["b", "c"].into_iter().enumerate() {
            start_new_node(&mut running, name, number);
            running.psmr(&format!("member add {name}")).succeeds();
        }
    });
    running.psmr("member add c").succeeds();
    assert_eq!(layout(&running).1, ["abc"; 3]);

    let steps = load.finish();
    running.kill(&NODES);
    ["b", "c"].iter().for_each(|name| running.start_guest(name, "cluster.toml"));
    assert!(running.psmr("kv range key kez --timeout 60").succeeds() == listing(steps));
    running.restart(&["a"]);
    running.assert_healthy();
}

#[test]
fn five_nodes_go_on_without_any_two_whether_formed_so_or_grown() {
    for (storage, founders) in [(Storage::Memory, 5), (Storage::Disk, 3)] {
        let mut running =
            Running::start_with(|options| (options.storage, options.nodes) = (storage, founders));
        for (number, name) in ["d", "e"].into_iter().enumerate().skip(founders - 3) {
            start_new_node(&mut running, name, number);
            running.psmr(&format!("member add {name}")).succeeds();
        }
        assert_eq!(layout(&running).1, ["abcde"; 3]);
        let mut load = Load::new(&running);
        load.run(5);
        for (name, left) in [("b", "1 more"), ("c", "no more")] {
            running.kill(&[name]);
            let line = format!("survives: the failure of any 2 nodes; as things stand, {left}\n");
            wait_until("the status counts it", || {
                running.psmr("status").succeeds().contains(&line)
            });
        }
        load.run(5);
        load.verify(&running);
    }
}

/// What the status finds that `psmr member apply` would mend.
fn differences(running: &Running) -> Vec<String> {
    let status = running.status();
    let problems = status["problems"].as_array().unwrap().iter();
    let problems = problems.filter(|it| it["advice"].as_str().unwrap().contains("member apply"));
    problems.map(|problem| problem["finding"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn the_acceptors_of_the_cluster_file_can_be_applied_under_load() {
    let tables =
        "stream = [{ name = 0, acceptors = ['a', 'b', 'c'] }, { name = 'all', acceptors = ['c'] }]";
    let mut running = Running::start_with(|options| {
        (options.nodes, options.extra_lines) = (5, vec![tables.into()]);
    });
    let mut load = Load::new(&running);
    load.during(|| {
        assert!(running.psmr("member apply").succeeds().starts_with("nothing was changed"));
        assert_eq!(running.status()["failures_survived"], 0);
        running.edit_file("['c']", "['d', 'e', 'a']");
        assert_eq!(
            differences(&running),
            ["its acceptors are c, and by this cluster file d, e, a"]
        );
        running.psmr("member apply").succeeds();
        assert_eq!(layout(&running).1, ["abc", "abcde", "ade"]);

        running.edit_file(&tables.replace("['c']", "['d', 'e', 'a']"), "");
        assert_eq!(differences(&running).len(), 2);
        running.psmr("member apply").succeeds();
        assert!(differences(&running).is_empty() && running.status()["failures_survived"] == 2);
        assert_eq!(layout(&running).1, ["abcde"; 3]);
    });
    running.kill(&["a", "b"]);
    load.run(5);
    load.verify(&running);

    running.edit_file("name = \"e\"", "name = 'z'");
    running.psmr("member apply").fails(1, "node e is a member, but not in the cluster file");
}

#[test]
fn a_change_that_would_lose_the_quorum_is_refused() {
    let mut running = Running::start();
    running.psmr("kv insert key value").succeeds();
    running.kill(&["c"]);
    running.psmr("member remove b").fails(1, "would have no quorum");
    running.psmr("member remove z").fails(1, "no node \"z\"");
    running.psmr("member add z").fails(2, "unknown node `z`");
    assert_eq!(layout(&running).1, ["abc"; 3]);

    running.psmr("member remove c").succeeds();
    running.psmr("member remove b").succeeds();
    running.kill(&["b"]);
    running.psmr("member remove a").fails(1, "last acceptor");
    running.psmr("member add b").fails(3, "start node b first");
    assert_eq!(running.psmr("kv read key --timeout 60").succeeds(), "value\n");
}

#[test]
fn the_last_running_replica_is_not_removed() {
    let mut running = Running::start_with(|options| options.roles = vec![Role::Acceptor]);
    running.kill(&["c"]);
    running.psmr("member remove b").fails(1, "no running replica");
}

#[test]
fn a_removed_node_that_comes_back_takes_no_part_until_it_is_added() {
    let mut running = Running::with_small_logs(Storage::Disk);
    let mut load = Load::new(&running);
    load.run(10);
    running.kill(&["c"]);
    running.psmr("member remove c").succeeds();
    load.run(100);
    running.restart(&["c"]);
    running.wait_for_state("c", "stranger");
    load.verify(&running);

    running.psmr("member add c").succeeds();
    running.assert_healthy();
    running.kill(&["a"]);
    load.run(10);
    load.verify(&running);
}

#[test]
fn a_node_changes_its_role_by_leaving_and_joining() {
    let mut running = Running::with_small_logs(Storage::Disk);
    let mut load = Load::new(&running);
    load.run(100);
    load.during(|| {
        running.psmr("member remove c").succeeds();
        running.local.wipe("c").unwrap();
        running.edit_file("\"c\"", "'c'\nrole = 'acceptor'");
        running.restart(&["c"]);
        running.wait_for_state("c", "stranger");
        running.psmr("member add c").succeeds();
    });
    assert!(running.psmr("check").succeeds().contains("2 of 2 replicas"));
    running.kill(&["a"]);
    load.run(10);
    load.verify(&running);
}

#[test]
fn a_node_with_its_folder_may_change_its_address() {
    let mut running = Running::start();
    let mut load = Load::new(&running);
    let moved = running.spare_address(0);
    load.during(|| {
        running.edit_file(&running.address("b"), &moved);
        running.restart(&["b"]);
        running.wait_ready();
    });
    running.kill(&["a"]);
    load.run(20);
    load.verify(&running);
    assert_eq!(running.node_status("b")["address"], moved);
}

#[test]
fn all_nodes_may_change_their_addresses_at_once() {
    let mut running = Running::start();
    running.psmr("kv insert key value").succeeds();
    running.kill(&NODES);
    for (number, name) in NODES.into_iter().enumerate() {
        running.edit_file(&running.address(name), &running.spare_address(number));
    }
    running.restart(&NODES);
    assert_eq!(running.psmr("kv read key --timeout 60").succeeds(), "value\n");
    wait_until("every move is in every stream's log", || {
        running.status()["streams"].as_array().unwrap().iter().all(|stream| stream["roster"] == 3)
    });
}

#[test]
fn an_empty_node_at_a_new_address_waits_for_the_operator() {
    let mut running = Running::start();
    running.psmr("kv insert key value").succeeds();
    running.local.wipe("b").unwrap();
    running.edit_file(&running.address("b"), &running.spare_address(0));
    running.restart(&["b"]);
    running.wait_for_log("b", "`psmr member replace b` admits it");
    running.psmr("member add b").fails(1, "has a node b already");

    assert!(running.psmr("member replace b").succeeds().contains("has the place"));
    for words in ["member replace b", "member add b", "member replace typo b"] {
        assert!(running.psmr(words).succeeds().starts_with("nothing was changed"), "{words}");
    }
    running.assert_healthy();
    running.kill(&["a"]);
    assert_eq!(running.psmr("kv read key --timeout 60").succeeds(), "value\n");
}
