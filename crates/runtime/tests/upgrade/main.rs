//! Upgrades of a service and of psmr, on real threads, sockets and files.

#[allow(dead_code, reason = "its `main` is not called here")]
#[path = "../../examples/upgrade.rs"]
mod new;

mod mistakes;
mod protocol;
mod variants;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use new::{Command, old};
use psmr_runtime::admin::{self, AdminError};
use psmr_runtime::testing::{PATIENCE, TestCluster};
use psmr_runtime::{Client, Error, Node, NodeError, Reason, Service};
use variants::{Generous, NextSettings, Third};

type Nodes = TestCluster<old::Bank>;

const NAMES: [&str; 3] = ["a", "b", "c"];
const STORAGES: [&str; 2] = ["disk", "memory"];
const WITHDRAW: Command = Command::Withdraw { account: 7, amount: 30 };
const NOT_ACTIVE: Error = Error::NotDone(Reason::VersionNotActive);

/// Nodes of version 1, with logs so short that they checkpoint and send snapshots, and 100 in account 7.
fn start(storage: &str) -> Nodes {
    let settings = format!("storage = '{storage}'\nlog_bytes = '64KiB'\npartitions = 16");
    let nodes = TestCluster::start_with(&settings, vec![old::Bank; 3]);
    assert_eq!(nodes.client().call(old::Command::Deposit { account: 7, amount: 100 }), Ok(Ok(100)));
    nodes
}

fn roll(nodes: &mut Nodes, names: &[&str], service: impl Service + Clone) {
    for name in names {
        nodes.restart_with(name, service.clone());
        nodes.assert_replicas_agree();
    }
}

fn upgrade(nodes: &Nodes) -> Result<(u32, u32), AdminError> {
    admin::upgrade(nodes.cluster(), PATIENCE).map(|it| (it.before.service, it.after.service))
}

fn next_step(nodes: &Nodes) -> String {
    nodes.status().next_step.unwrap_or_default()
}

/// Runs `work` beside an old client, none of whose commands may fail or count twice.
fn under_load(client: &Client<old::Bank>, work: impl FnOnce()) {
    use old::Command::{Deposit, Total, Transfer};
    struct Ending<'a>(&'a AtomicBool);
    impl Drop for Ending<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (is_over, before) = (AtomicBool::new(false), client.call(Total).unwrap().unwrap());
    let load = || {
        let mut deposited = 0;
        while !is_over.load(Relaxed) {
            let commands = (100..150).flat_map(|account| {
                [
                    Deposit { account, amount: 3 },
                    Transfer { from: account, to: account + 1, amount: 2 },
                ]
            });
            for call in Vec::from_iter(commands.map(|command| client.submit(command))) {
                assert!(matches!(call.wait(), Ok(Ok(_))));
            }
            deposited += 150;
        }
        deposited
    };
    let deposited = thread::scope(|scope| {
        let (load, ending) = (scope.spawn(load), Ending(&is_over));
        work();
        drop(ending);
        load.join().unwrap()
    });
    assert_eq!(client.call(Total), Ok(Ok(before + deposited)));
}

#[test]
fn a_service_is_upgraded_node_by_node_under_load() {
    for mut nodes in STORAGES.map(start) {
        let client = nodes.client_of(new::Bank);
        under_load(&nodes.client(), || {
            assert_eq!((upgrade(&nodes).unwrap(), next_step(&nodes)), ((1, 1), String::new()));
            for (name, left) in NAMES.into_iter().zip(["nodes b, c", "node c", "make version 2"]) {
                assert_eq!(client.call(WITHDRAW), Err(NOT_ACTIVE));
                roll(&mut nodes, &[name], new::Bank);
                assert!(next_step(&nodes).contains(left), "{}", next_step(&nodes));
                assert_eq!(client.call(Command::Peak { account: 7 }), Err(NOT_ACTIVE));
            }
            assert_eq!(upgrade(&nodes).unwrap(), (1, 2));
            assert_eq!((upgrade(&nodes).unwrap(), next_step(&nodes)), ((2, 2), String::new()));
            // The replicas came by their peaks in different ways, and must have forgotten that.
            nodes.assert_replicas_agree();
            roll(&mut nodes, &["b"], new::Bank);
        });
        assert_eq!(client.call(WITHDRAW), Ok(Ok(70)));
        assert_eq!(client.call(Command::Peak { account: 7 }), Ok(Ok(100)));
        nodes.assert_replicas_agree();
    }
}

#[test]
fn the_old_program_can_be_put_back_until_the_upgrade() {
    for mut nodes in STORAGES.map(start) {
        under_load(&nodes.client(), || {
            roll(&mut nodes, &NAMES, new::Bank);
            assert_eq!(nodes.client_of(new::Bank).call(WITHDRAW), Err(NOT_ACTIVE));
            roll(&mut nodes, &NAMES, old::Bank);
        });
        assert_eq!(nodes.client().call(old::Command::Balance { account: 7 }), Ok(Ok(100)));
    }
}

#[test]
fn an_upgrade_waits_for_every_member() {
    let mut nodes = start("disk");
    roll(&mut nodes, &["a", "b"], new::Bank);
    let refusal = |nodes: &Nodes| match upgrade(nodes) {
        Err(AdminError::Refused(cause)) => cause,
        other => panic!("{other:?}"),
    };
    assert!(refusal(&nodes).contains("first restart node c"));
    nodes.stop("c");
    assert!(refusal(&nodes).contains("node c does not answer"));
    assert!(next_step(&nodes).starts_with("Start node c on the new program"));
    assert_eq!(nodes.status().version.unwrap().service, 1);
}

#[test]
fn after_the_upgrade_the_old_program_is_refused_by_name() {
    for storage in STORAGES {
        let mut nodes = start(storage);
        roll(&mut nodes, &NAMES, new::Bank);
        upgrade(&nodes).unwrap();
        nodes.stop("c");
        let error = Node::start(nodes.cluster(), "c", old::Bank).and_then(Node::wait).unwrap_err();
        assert!(matches!(error, NodeError::Folder { .. } | NodeError::Version(_)), "{error}");
        let expected = "version 2 of the service, and this program is version 1";
        assert!(error.is_configuration() && error.to_string().contains(expected), "{error}");
        roll(&mut nodes, &["c"], new::Bank);
    }
}

#[test]
fn a_command_that_was_not_done_stays_so_when_the_log_is_replayed() {
    let mut nodes = start("disk");
    let client = nodes.client_of(new::Bank);
    assert_eq!(client.call(WITHDRAW), Err(NOT_ACTIVE));
    roll(&mut nodes, &NAMES, new::Bank);
    // One refusal among others holds none of them up.
    let pair =
        |_| [WITHDRAW, Command::Deposit { account: 7, amount: 1 }].map(|it| client.submit(it));
    for (balance, [refused, deposit]) in (101..).zip(Vec::from_iter((0..500).map(pair))) {
        assert_eq!((refused.wait(), deposit.wait()), (Err(NOT_ACTIVE), Ok(Ok(balance))));
    }
    upgrade(&nodes).unwrap();
    nodes.restart_all();
    assert_eq!(client.call(Command::Balance { account: 7 }), Ok(Ok(600)));
    nodes.assert_replicas_agree();
}

#[test]
fn a_backup_restores_into_a_later_version_and_not_into_an_earlier_one() {
    let (folder, mut nodes) = (tempfile::tempdir().unwrap(), start("disk"));
    let [first, mixed, offline, second] = ["1", "m", "o", "2"].map(|it| folder.path().join(it));
    admin::backup(nodes.cluster(), &first, PATIENCE, |_| ()).unwrap();
    roll(&mut nodes, &NAMES, new::Bank);
    admin::backup(nodes.cluster(), &mixed, PATIENCE, |_| ()).unwrap();
    nodes.stop("a");
    admin::backup_offline(nodes.cluster(), "a", new::Bank, &offline).unwrap();

    for (path, storage) in [(&first, "disk"), (&offline, "memory")] {
        let settings = format!("storage = '{storage}'\npartitions = 16");
        let fresh = TestCluster::start_with(&settings, vec![new::Bank; 3]);
        admin::restore(fresh.cluster(), path, PATIENCE, |_| ()).unwrap();
        assert_eq!(fresh.client().call(WITHDRAW), Ok(Ok(70)));
        assert_eq!(fresh.client().call(Command::Peak { account: 7 }), Ok(Ok(100)));
        fresh.assert_replicas_agree();
        let _ = std::fs::remove_file(&second);
        admin::backup(fresh.cluster(), &second, PATIENCE, |_| ()).unwrap();
    }

    let mut fresh = TestCluster::start_with("partitions = 16", [old::Bank]);
    let refusal = |fresh: &Nodes| admin::restore(fresh.cluster(), &second, PATIENCE, |_| ());
    assert!(refusal(&fresh).unwrap_err().to_string().contains("this program is version 1"));
    admin::restore(fresh.cluster(), &mixed, PATIENCE, |_| ()).unwrap();
    assert_eq!(fresh.client().call(old::Command::Total), Ok(Ok(100)));
    roll(&mut fresh, &["a"], new::Bank);
    assert!(refusal(&fresh).unwrap_err().to_string().contains("upgrade it first"));
}

#[test]
fn a_version_may_have_other_settings() {
    let mut nodes = start("disk");
    let old_client = nodes.client();
    roll(&mut nodes, &NAMES, NextSettings("fee = 1"));
    upgrade(&nodes).unwrap();
    nodes.restart_all();
    assert_eq!(old_client.call(old::Command::Total), Ok(Ok(100)));

    let refused = nodes.client_of(NextSettings("fee = 2")).call(old::Command::Total);
    assert!(matches!(refused, Err(Error::NotDone(Reason::Refused(_)))), "{refused:?}");
    nodes.stop("a");
    let error = Node::start(nodes.cluster(), "a", NextSettings("fee = 2")).err().unwrap();
    assert!(error.to_string().contains(r#"set-up is "fee = 1" there"#), "{error}");
}

#[test]
fn a_log_is_replayed_from_the_state_that_its_cluster_started_with() {
    let mut nodes = start("disk");
    roll(&mut nodes, &NAMES, Generous);
    assert_eq!(nodes.client().call(old::Command::Total), Ok(Ok(100)));
    let fresh = TestCluster::start_with("partitions = 16", [Generous]);
    assert_eq!(fresh.client().call(old::Command::Total), Ok(Ok(5)));
}

#[test]
fn a_restored_backup_does_not_keep_its_version_needed() {
    let (folder, nodes) = (tempfile::tempdir().unwrap(), start("memory"));
    let path = folder.path().join("backup");
    admin::backup(nodes.cluster(), &path, PATIENCE, |_| ()).unwrap();
    let mut fresh = TestCluster::start_with("partitions = 16", [new::Bank]);
    admin::restore(fresh.cluster(), &path, PATIENCE, |_| ()).unwrap();
    let checkpoint = fresh.cluster().nodes[0].dir.join("checkpoint");
    fresh.wait_until(|_| checkpoint.exists());
    fresh.restart_with("a", Third);
    assert_eq!(fresh.client().call(WITHDRAW), Ok(Ok(70)));
}

#[test]
fn a_program_may_drop_a_version_once_the_cluster_has_left_it() {
    for mut nodes in STORAGES.map(start) {
        roll(&mut nodes, &NAMES, new::Bank);
        nodes.stop("a");
        let error = Node::start(nodes.cluster(), "a", Third).and_then(Node::wait).unwrap_err();
        assert!(error.to_string().contains("not among this program's"), "{error}");
        roll(&mut nodes, &["a"], new::Bank);

        upgrade(&nodes).unwrap();
        roll(&mut nodes, &NAMES, Third);
        assert_eq!(upgrade(&nodes).unwrap(), (2, 3));
        assert_eq!(nodes.client_of(new::Bank).call(WITHDRAW), Ok(Ok(70)));
        let refused = nodes.client().call(old::Command::Total).unwrap_err();
        assert!(refused.to_string().contains("version 3 of the service"), "{refused}");
    }
}

#[test]
fn nodes_of_different_versions_form_at_the_one_that_all_know() {
    let mut nodes = TestCluster::start_with("storage = 'memory'", vec![new::Bank; 3]);
    assert_eq!(nodes.status().version.unwrap().service, 2);
    NAMES.iter().for_each(|name| nodes.stop(name));
    nodes.restart_with("b", old::Bank);
    nodes.restart_all();
    assert_eq!(nodes.status().version.unwrap().service, 1);
    assert_eq!(nodes.client().call(Command::Deposit { account: 1, amount: 1 }), Ok(Ok(1)));
    nodes.assert_replicas_agree();
}
