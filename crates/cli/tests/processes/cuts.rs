//! Nodes and clients in network namespaces, with some of the links between them cut for good.

use std::sync::Arc;

use psmr_local::Network;
use redis::Commands as _;

use crate::support::{NODES, Run, Running, can_make_networks, wait_until};

/// The namespace after those of the nodes.
const CLIENT: usize = NODES.len();

/// Runs `test` at the hub, once a and b each coordinate a group and have lost the link between them.
fn with_a_cut_from_b(top: &str, doors: bool, test: impl FnOnce(&Network, &Running) + Send) {
    if !can_make_networks() {
        return;
    }
    let network = Arc::new(Network::with_links(CLIENT + 1, 1, 1).unwrap());
    let mut file = format!("workers = 2\n{top}\n");
    for (node, name) in NODES.iter().enumerate() {
        let host = Network::address_on(0, node);
        file += &format!("[[node]]\nname = '{name}'\naddress = '{host}:7400'\n");
        if doors {
            file += &format!("redis = '{host}:6379'\n");
        }
    }
    let inside = || {
        let running = Running::start_on(&network, &file);
        wait_until("the coordinators are spread", || {
            [0, 1].map(|stream| running.coordinator(stream)) == ["a", "b"]
        });
        cut(&network, 0, 1);
        test(&network, &running);
        running.assert_replicas_agree();
        Ok(())
    };
    network.hub().run(inside).unwrap();
}

fn cut(network: &Network, one: usize, other: usize) {
    network.cut(one, other).unwrap();
    network.cut(other, one).unwrap();
}

#[test]
fn the_doors_on_both_sides_of_a_cut_link_serve_every_key() {
    with_a_cut_from_b("insecure = true", true, |_, _| {
        let keys = Vec::from_iter(0..16);
        for node in 0..NODES.len() {
            let host = Network::address_on(0, node).to_string();
            let mut door = redis::Client::open((host, 6379)).unwrap().get_connection().unwrap();
            for key in &keys {
                wait_until("the key is written", || door.set::<_, _, ()>(key, node).is_ok());
                wait_until("it is read", || door.get(key).is_ok_and(|value: usize| value == node));
            }
            wait_until("all keys are read at once", || {
                door.mget(&keys).is_ok_and(|values: Vec<usize>| values == [node; 16])
            });
        }
    });
}

#[test]
fn a_client_that_reaches_only_one_side_of_a_cut_link_is_served_every_key_under_tls() {
    with_a_cut_from_b("tls.dir = 'tls'", false, |network, running| {
        cut(network, CLIENT, 1);
        cut(network, CLIENT, 2);
        let at_client = || {
            for key in 0..12 {
                running.psmr(&format!("kv insert {key} v{key} --timeout 60")).succeeds();
                let value = running.psmr(&format!("kv read {key} --timeout 60")).succeeds();
                assert_eq!(value, format!("v{key}\n"));
            }
            Ok(())
        };
        network.node(CLIENT).run(at_client).unwrap();
    });
}
