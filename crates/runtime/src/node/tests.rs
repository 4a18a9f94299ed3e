//! Whom a node dials while the roster changes.

use std::sync::Arc;
use std::time::Duration;

use psmr_transport::{Address, ConnectionId};

use super::{NodeParts, Setup};
use crate::cluster::Cluster;
use crate::membership::{Contact, Phase, Roster};
use crate::multicast::Multicast;
use crate::wire::FakeNetwork;

/// Node `a`, which has the id 1 and listens at port 100.
fn parts() -> NodeParts<Multicast> {
    let text =
        "storage = 'memory'\ntls.dir = 'tls'\n[[node]]\nname = 'a'\naddress = '127.0.0.1:100'";
    let cluster = Cluster::parse(text, ".".as_ref()).unwrap();
    let setup =
        Setup { seed: 1, disk: None, spins: 0, linger: Duration::ZERO, wake: Arc::new(drop) };
    NodeParts::new(&cluster, 0, Multicast::default(), setup).unwrap()
}

/// A node that listens at port `100 * id`.
fn contact((id, name): (u64, &str)) -> Contact {
    let address: Address = format!("127.0.0.1:{}", 100 * id).parse().unwrap();
    Contact { id, name: name.into(), addresses: address.into(), replica: id > 1 }
}

/// Whether worker 1 of a node that joined at `version` dials a node that the next roster has removed.
/// Its stream has these `acceptors`, among which 0 is the node itself.
fn dials_the_removed(version: u64, acceptors: &[usize]) -> bool {
    let NodeParts { mut workers, context, .. } = parts();
    let nodes = Vec::from_iter((1..).zip(["a", "b", "x"]).map(contact));
    let roster =
        Roster { version, ..Roster::first(nodes, vec![vec![0, 1], acceptors.into(), vec![1]]) };
    let (next, removed) = (roster.removing("x").unwrap(), roster.nodes[2].clone());

    context.enter(Phase::Formed {
        cluster: 1,
        roster,
        goal: None,
        founding: crate::version::Founding::first(),
    });
    context.learn(&next);
    context.change_directory(|it| it.announce(ConnectionId::from_raw(1), Some(removed)));
    let mut network = FakeNetwork::default();
    workers[1].turn(&mut network, Duration::ZERO, Duration::ZERO);
    assert!(network.0.contains(&201));
    network.0.contains(&301)
}

#[test]
fn a_removed_node_is_waited_for_only_in_a_stream_that_this_one_has_a_part_in() {
    for version in [0, 1] {
        assert!(dials_the_removed(version, &[0, 1]));
        assert!(!dials_the_removed(version, &[1]));
    }
}

/// Whether the control thread or a worker dials its own node, whose entry in the roster has had this `edit`.
fn dials_itself(edit: impl FnOnce(&mut Contact)) -> bool {
    let NodeParts { mut control, mut workers, context, .. } = parts();
    let mut nodes = vec![context.contact.clone(), contact((2, "b"))];
    edit(&mut nodes[0]);
    let roster = Roster::first(nodes, vec![vec![0, 1]; 3]);

    context.enter(Phase::Formed {
        cluster: 1,
        roster,
        goal: None,
        founding: crate::version::Founding::first(),
    });
    let mut network = FakeNetwork::default();
    control.turn(&mut network, Duration::ZERO).unwrap();
    workers.iter_mut().for_each(|it| _ = it.turn(&mut network, Duration::ZERO, Duration::ZERO));
    assert!(network.0.contains(&200) && network.0.contains(&201));
    network.0.contains(&100) || network.0.contains(&101)
}

#[test]
fn only_a_member_that_has_moved_dials_itself() {
    assert!(dials_itself(|moved| moved.addresses = contact((3, "a")).addresses));
    assert!(!dials_itself(|predecessor| predecessor.id = 3));
    assert!(!dials_itself(|replaced| (replaced.id, replaced.name) = (3, "x".into())));
    assert!(!dials_itself(|_| {}));
}
