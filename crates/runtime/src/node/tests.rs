//! Whom a node's workers go on dealing with.

use std::sync::Arc;
use std::time::Duration;

use psmr_transport::{Address, ConnectionId};

use super::{NodeParts, Setup};
use crate::Cluster;
use crate::membership::{Contact, Dials, Phase, Roster};
use crate::multicast::Multicast;

/// Whether worker 1 of a node that joined at `version` dials a node that the next roster has removed.
/// Its stream has these `acceptors`, among which 0 is the node itself.
fn dials_the_removed(version: u64, acceptors: &[usize]) -> bool {
    let text =
        "storage = 'memory'\ntls.dir = 'tls'\n[[node]]\nname = 'a'\naddress = '127.0.0.1:100'";
    let cluster = Cluster::parse(text, ".".as_ref()).unwrap();
    let setup =
        Setup { seed: 1, disk: None, spins: 0, linger: Duration::ZERO, wake: Arc::new(drop) };
    let NodeParts { mut workers, commons, .. } =
        NodeParts::new(&cluster, 0, Multicast::default(), setup).unwrap();
    let contact = |(id, name): (u64, &str)| {
        let address: Address = format!("127.0.0.1:{}", 100 * id).parse().unwrap();
        Contact { id, name: name.into(), addresses: address.into(), replica: id > 1 }
    };
    let nodes = Vec::from_iter((1..).zip(["a", "b", "x"]).map(contact));
    let roster = Roster { version, nodes, acceptors: vec![vec![0, 1], acceptors.into(), vec![1]] };
    let (next, removed) = (roster.removing("x").unwrap(), roster.nodes[2].clone());

    commons.enter(Phase::Formed { cluster: 1, roster, goal: None });
    commons.learn(&next);
    commons.change_directory(|it| it.announce(ConnectionId::from_raw(1), Some(removed)));
    let mut dials = Dials::default();
    workers[1].turn(&mut dials, Duration::ZERO, Duration::ZERO);
    assert!(dials.0.contains(&201));
    dials.0.contains(&301)
}

#[test]
fn a_removed_node_is_waited_for_only_in_a_stream_that_this_one_has_a_part_in() {
    for version in [0, 1] {
        assert!(dials_the_removed(version, &[0, 1]));
        assert!(!dials_the_removed(version, &[1]));
    }
}
