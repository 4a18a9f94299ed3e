//! An author who forgets the version gets a refusal or a stop, and never replicas that differ.

use psmr_runtime::admin::{ClusterStatus, NodeState};
use psmr_runtime::{Error, Node, Reason};

use crate::new::{Command, old};
use crate::variants::{UndeclaredCommand, UndeclaredField};
use crate::{NAMES, Nodes, STORAGES, WITHDRAW, roll, start};

const BALANCE: Command = Command::Balance { account: 7 };

fn stopped(status: &ClusterStatus) -> Vec<&str> {
    let nodes = status.nodes.iter().filter(|node| node.state == Some(NodeState::Stopped));
    nodes.map(|node| &*node.name).collect()
}

/// Account 7 is in group 1, whose stream prefers node b.
fn wait_until_b_coordinates(nodes: &Nodes) {
    nodes.wait_until(|status| status.streams[1].coordinator.as_deref() == Some("b"));
}

#[test]
fn a_command_that_no_node_knows_is_not_done_for_good() {
    let mut nodes = start("disk");
    let client = nodes.client_of(UndeclaredCommand);
    assert_eq!(client.call(WITHDRAW), Err(Error::NotDone(Reason::Malformed)));
    nodes.assert_replicas_agree();
    roll(&mut nodes, &NAMES, UndeclaredCommand);
    assert_eq!(client.call(BALANCE), Ok(Ok(100)));
    assert_eq!(client.call(WITHDRAW), Ok(Ok(70)));
}

#[test]
fn a_replica_stops_at_a_command_that_only_newer_ones_know() {
    for storage in STORAGES {
        for (newer, older) in [(&["a", "b"][..], &["c"][..]), (&["b"], &["a", "c"])] {
            let mut nodes = start(storage);
            roll(&mut nodes, newer, UndeclaredCommand);
            let client = nodes.client_of(UndeclaredCommand);
            // On a busy machine an old node may coordinate for a moment, and refuse it.
            let withdraw = || {
                wait_until_b_coordinates(&nodes);
                client.call(WITHDRAW)
            };
            let is_news = |outcome: &_| *outcome != Err(Error::NotDone(Reason::Malformed));
            assert_eq!(std::iter::repeat_with(withdraw).take(100).find(is_news), Some(Ok(Ok(70))));

            nodes.wait_until(|status| stopped(status) == older);
            let problems = nodes.status().problems;
            for name in older {
                let problem =
                    problems.iter().find(|it| it.subject == format!("node {name}")).unwrap();
                assert!(problem.finding.contains("this program cannot decode"), "{problem:?}");
            }
            assert!(!problems.iter().any(|it| it.advice.contains("wipe")), "{problems:?}");
            assert_eq!(client.call(BALANCE), Ok(Ok(70)));

            for name in older {
                nodes.restart_with(name, UndeclaredCommand);
                nodes.wait_until(|status| {
                    status.nodes.iter().any(|it| it.name == *name && it.voting)
                });
            }
            nodes.assert_replicas_agree();
            assert_eq!(client.call(BALANCE), Ok(Ok(70)));
        }
    }
}

#[test]
fn state_that_does_not_decode_is_named_and_left_alone() {
    let expected = "does not decode as version 1 of the service";
    let mut nodes = start("disk");
    let client = nodes.client();
    while !nodes.cluster().nodes[0].dir.join("checkpoint").exists() {
        client.call(old::Command::Deposit { account: 1, amount: 1 }).unwrap().unwrap();
    }
    nodes.stop("a");
    let error = Node::start(nodes.cluster(), "a", UndeclaredField).err().unwrap();
    assert!(error.to_string().contains(expected), "{error}");
    roll(&mut nodes, &["a"], old::Bank);

    let mut nodes = start("memory");
    let client = nodes.client();
    // More than the logs keep, so that only a snapshot can refill a node.
    let deposit = |_| client.submit(old::Command::Deposit { account: 1, amount: u64::MAX });
    Vec::from_iter((0..20_000).map(deposit)).into_iter().for_each(|it| drop(it.wait().unwrap()));
    nodes.restart_with("a", UndeclaredField);
    nodes.wait_until(|status| stopped(status) == ["a"]);
    assert!(nodes.status().problems[0].finding.contains(expected));
    roll(&mut nodes, &["a"], old::Bank);
}
