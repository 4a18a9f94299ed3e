//! The store's client in C, against three real nodes.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use psmr_kvstore::{Command, KvStore, Reply, redis};
use psmr_runtime::Node;
use psmr_runtime::testing::TestCluster;

use crate::installed::Installed;
use crate::support::{Authority, Running, errors, output};

/// A cluster, and the path of its file.
fn start(installed: &Installed, settings: &str) -> (TestCluster<KvStore>, String) {
    let mut text = format!("storage = 'memory'\n{settings}\n");
    let cluster = TestCluster::start_with(&text, vec![KvStore::default(); 3]);
    for node in &cluster.cluster().nodes {
        text += &format!("[[node]]\nname = '{}'\naddress = '{}'\n", node.name, node.address);
    }
    let file = installed.path("cluster.toml");
    fs::write(&file, text).unwrap();
    (cluster, file.display().to_string())
}

#[test]
fn the_store_example_puts_what_rust_reads_and_goes_on_without_a_node() {
    let Some(installed) = Installed::new() else { return };
    let store = installed.build("examples/store.c");
    let (mut cluster, file) = start(&installed, "");
    assert!(errors(&mut store.with([&*file, "read", "1", "1"])).contains("not found"));
    output(&mut store.with([&*file, "put", "5000", "256"]));

    let (client, key) = (cluster.client(), 4999_u64.to_ne_bytes());
    let square = (4999_u64 * 4999).to_ne_bytes();
    assert_eq!(client.call(Command::read(key)), Ok(Ok(Reply::Value(square.into()))));

    cluster.stop("a");
    for [kind, count, window] in [["read", "5000", "256"], ["put", "50", "1"], ["read", "50", "1"]]
    {
        let said = output(&mut store.with([&*file, kind, count, window]));
        assert!(said.ends_with(&format!(" {kind}s a second\n")), "{said}");
    }
    client.call(Command::put(key, "another")).unwrap().unwrap();
    assert!(errors(&mut store.with([&*file, "read", "5000", "256"])).contains("another value"));
}

#[test]
fn every_command_has_its_reply_and_every_failure_its_status() {
    let Some(installed) = Installed::new() else { return };
    let [commands, misuse, outcomes] = ["commands", "misuse", "outcomes"]
        .map(|name| installed.build(&format!("tests/library/programs/kv_{name}.c")));
    let (mut cluster, file) = start(&installed, "");
    output(&mut commands.with([&file]));

    let other = installed.path("netfs.toml").display().to_string();
    fs::write(&other, "service = 'netfs'\n".to_owned() + &fs::read_to_string(&file).unwrap())
        .unwrap();
    output(&mut misuse.with([&file, &other]));

    let mut outcomes = Running::start(&mut outcomes.with([&file]));
    assert_eq!(outcomes.line(), "done");
    ["a", "b", "c"].into_iter().for_each(|node| cluster.stop(node));
    outcomes.finish();
}

#[test]
fn a_key_of_another_type_has_its_own_status() {
    let Some(installed) = Installed::new() else { return };
    let program = installed.build("tests/library/programs/kv_wrong_type.c");
    let (mut cluster, file) = start(&installed, "");

    // The first node comes back with a door for Redis clients, on its own loopback address.
    cluster.stop("a");
    let (mut with_door, store) = (cluster.cluster().clone(), KvStore::default());
    let own = with_door.nodes[0].address.to_string();
    let address = format!("{}:27399", own.rsplit_once(':').unwrap().0);
    with_door.nodes[0].redis = Some(address.parse().unwrap());
    let doors = redis::front_doors(&with_door, 0, &store).unwrap();
    let _node = Node::start_with_doors(&with_door, "a", store, doors).unwrap();
    let door = TcpStream::connect(address).unwrap();
    let mut replies = BufReader::new(&door).lines();
    // It may have to wait for an election.
    assert!((0..40).any(|_| {
        (&door).write_all(b"rpush list x\r\n").unwrap();
        replies.next().unwrap().unwrap().starts_with(':')
    }));

    output(&mut program.with([&file]));
}

#[test]
fn a_client_shows_the_certificate_that_it_is_given() {
    let Some(installed) = Installed::new() else { return };
    let commands = installed.build("tests/library/programs/kv_commands.c");
    let (authority, folder) = (Authority::new(), installed.path("tls"));
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("ca.pem"), authority.pem()).unwrap();
    for node in ["a", "b", "c"] {
        let certificate = authority.issue(&format!("{node}.node.psmr"));
        fs::write(folder.join(format!("node-{node}.pem")), certificate).unwrap();
    }
    fs::write(folder.join("admin.pem"), authority.issue("default.admin.psmr")).unwrap();
    let (_cluster, file) = start(&installed, &format!("[tls]\ndir = '{}'", folder.display()));

    let identity = installed.path("elsewhere.pem");
    fs::rename(folder.join("admin.pem"), &identity).unwrap();
    assert!(errors(&mut commands.with([&file])).contains("client.pem: it is missing"));
    output(commands.with([&file]).arg(identity));
}
