//! A service that is not deterministic, or that panics.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;
use std::time::{Duration, Instant};

use psmr_runtime::testing::{PATIENCE, TestCluster};
use psmr_runtime::{Client, ClientOptions, Cluster, Error, Node, NodeError, Reason, admin};

use crate::probe::{Command, Probe, start, start_each};

#[test]
fn a_check_finds_a_replica_that_differs() {
    let nodes = start_each("", [0, 0, 1].map(|drift| Probe { drift, sleeps: false }));
    nodes.client().call(Command::Append(vec![200], 1)).unwrap();
    let report = admin::check(nodes.cluster(), PATIENCE).unwrap();
    assert!(report.complete() && !report.agree(), "{report:?}");
    assert_eq!(report.replicas[0].digest, report.replicas[1].digest);
    assert!(catch_unwind(AssertUnwindSafe(|| nodes.assert_replicas_agree())).is_err());
}

#[test]
fn replicas_find_out_by_themselves_which_of_them_differs() {
    let nodes = start_each("", [1, 0, 0].map(|drift| Probe { drift, sleeps: false }));
    nodes.client().call(Command::Append(vec![3], 1)).unwrap();
    nodes.wait_until(|status| {
        let findings = status.problems.iter().map(|it| format!("{}: {}", it.subject, it.finding));
        findings.eq([("a", "b, c"), ("b", "a"), ("c", "a")]
            .map(|(node, others)| format!("node {node}: ITS STATE DIFFERS from that of {others}")))
    });
    assert!(nodes.status().problems[0].advice.contains("wipe it"));

    // Node a coordinates the group of key 0, and so would be asked first.
    nodes.wait_until(|status| status.streams[0].coordinator.as_deref() == Some("a"));
    let client = nodes.client();
    client.call(Command::Append(vec![0], 5)).unwrap();
    let started = Instant::now();
    while client.call(Command::Read(0)) != Ok(vec![5]) {
        assert!(started.elapsed() < PATIENCE, "the outvoted replica goes on answering");
    }
    (0..20).for_each(|_| assert_eq!(nodes.client().call(Command::Read(0)), Ok(vec![5])));

    let (folder, fresh) = (tempfile::tempdir().unwrap(), start(""));
    let path = folder.path().join("backup");
    admin::backup(nodes.cluster(), &path, PATIENCE, |_| ()).unwrap();
    admin::restore(fresh.cluster(), &path, PATIENCE, |_| ()).unwrap();
    assert_eq!(fresh.client().call(Command::Read(3)), Ok(vec![1]));
}

#[test]
fn a_read_that_panics_fails_alone() {
    for settings in ["", "reads = 'ordered'"] {
        let nodes = start(settings);
        let client = nodes.client();
        assert_eq!(client.call(Command::Append(vec![1], 7)), Ok(vec![1]));
        for keys in [vec![1], vec![1, 2]] {
            let commands = [Command::Read(1), Command::PanicInRead(keys), Command::Read(1)];
            let outcomes = commands.map(|command| client.submit(command)).map(|call| call.wait());
            assert_eq!(outcomes, [Ok(vec![7]), Err(Error::NotDone(Reason::Panicked)), Ok(vec![7])]);
        }
        nodes.assert_replicas_agree();
    }
}

#[test]
fn a_command_that_panics_stops_every_replica_again_until_it_is_skipped() {
    let mut nodes = TestCluster::start(Probe::default());
    let client = nodes.client();
    assert_eq!(client.call(Command::Append(vec![1], 7)), Ok(vec![1]));
    let poison = client.submit(Command::Panic);
    let behind = client.submit(Command::Append(vec![1], 8));

    // One node may lose its quorum before it learns of the command.
    nodes.wait_until(|status| status.nodes.iter().any(|node| !node.up));
    let first = nodes.status().nodes.into_iter().find(|node| !node.up).unwrap().name;
    let NodeError::Service(panic) = nodes.wait_for_failure(&first) else { panic!("other cause") };
    let (id, text) = (panic.id.unwrap(), panic.to_string());
    assert!(text.contains("(the service has a bug) on a command `Panic` of 1 bytes"), "{text}");
    assert!(text.contains(&format!("skip = [\"{id}\"]")), "{text}");

    let names = ["a", "b", "c"];
    names.iter().for_each(|name| nodes.stop(name));
    let start_all =
        |cluster| names.map(|name| Node::start(cluster, name, Probe::default()).unwrap());
    let again = thread::scope(|scope| {
        let (running, (sender, failures)) =
            (start_all(nodes.cluster()), std::sync::mpsc::channel());
        let handles = running.each_ref().map(Node::handle);
        for node in running {
            let sender = sender.clone();
            scope.spawn(move || sender.send(node.wait()));
        }
        let failure = failures.recv_timeout(PATIENCE);
        handles.iter().for_each(|handle| handle.shut_down());
        failure
    });
    assert!(matches!(again, Ok(Err(NodeError::Service(again))) if again.id == Some(id)));

    let mut mended = nodes.cluster().clone();
    let node = "[[node]]\nname = 'a'\naddress = 'localhost:1'";
    mended.skip = Cluster::parse(&format!("skip = ['{id}']\n{node}"), ".".as_ref()).unwrap().skip;
    let _running = start_all(&mended);
    assert_eq!(poison.wait(), Err(Error::NotDone(Reason::Skipped)));
    assert_eq!(behind.wait(), Ok(vec![2]));
    assert_eq!(client.call(Command::Read(1)), Ok(vec![7, 8]));
    nodes.assert_replicas_agree();
}

#[test]
fn an_offline_backup_names_the_command_and_skips_it_too() {
    let mut nodes = TestCluster::start_with("", [Probe::default()]);
    let options = ClientOptions::default().with_timeout(Duration::from_secs(1));
    let client = Client::connect(nodes.cluster(), Probe::default(), options).unwrap();
    while nodes.status().nodes[0].up {
        assert!(client.call(Command::Panic).is_err());
    }
    let NodeError::Service(panic) = nodes.wait_for_failure("a") else { panic!("other cause") };

    let (mut cluster, folder) = (nodes.cluster().clone(), tempfile::tempdir().unwrap());
    let path = folder.path().join("backup");
    let back_up = |cluster: &Cluster| admin::backup_offline(cluster, "a", Probe::default(), &path);
    assert_eq!(back_up(&cluster).unwrap_err().to_string(), panic.to_string());
    cluster.skip.extend(panic.id);
    // A slow host may have let the client log a second one.
    assert!(back_up(&cluster).err().is_none_or(|error| error.to_string() != panic.to_string()));
}
