//! Where clients are sent. Any node that serves takes any command, but a client library wants one master.
//!
//! That is the node which has been fit for longest. So the nodes agree without a vote, and one that comes
//! back takes no clients from another.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use psmr_runtime::{Cluster, DoorStanding, NodeView};

use super::login::{hex, sha256};
use crate::store::channels::Message;

#[derive(Default)]
pub(crate) struct Topology {
    /// This node's is the first.
    pub(super) doors: Vec<DoorStanding>,
    pub(super) quorum: usize,
    is_consulted: Arc<AtomicBool>,
    /// It stays while there is no other.
    last_master: Option<DoorStanding>,
}

impl Topology {
    /// Returns the events that a Sentinel for the master `name` would publish.
    pub(crate) fn observe(&mut self, node: &NodeView, name: &str) -> Vec<Message> {
        (self.quorum, self.is_consulted) = (node.quorum, node.is_consulted.clone());
        if self.doors == node.doors {
            return Vec::new();
        }
        let before = std::mem::replace(&mut self.doors, node.doors.clone());
        let (mut events, place) = (Vec::new(), |door: &DoorStanding| {
            format!("{} {}", door.address.host(), door.address.port())
        });
        let old = self.last_master.clone();
        self.last_master = self.master().cloned().or(old.clone());
        let (Some(old), Some(new)) = (old, &self.last_master) else { return Vec::new() };
        for door in &self.doors {
            let served = before.iter().any(|it| it.node == door.node && serves(it));
            let who = match door.node == old.node {
                _ if served == serves(door) => continue,
                true => format!("master {name} {}", place(door)),
                false => format!("slave {} {} @ {name} {}", door.address, place(door), place(&old)),
            };
            events.push((if served { "+sdown" } else { "-sdown" }, who));
        }
        if old.address != new.address {
            events.push(("+switch-master", format!("{name} {} {}", place(&old), place(new))));
        }
        let message = |(channel, text): (&str, String)| Message {
            is_sharded: false,
            channel: channel.into(),
            payload: text.into(),
        };
        events.into_iter().map(message).collect()
    }

    /// Whether this node is unfit, in a cluster that has clients who could go elsewhere.
    pub(crate) fn wants_clients_gone(&self) -> bool {
        self.is_consulted.load(Relaxed) && self.doors.first().is_some_and(|own| !serves(own))
    }

    pub(super) fn master(&self) -> Option<&DoorStanding> {
        self.doors.iter().filter(|door| serves(door)).min_by_key(|it| (it.serves_since, &it.node))
    }

    /// The master, for a client that will go there.
    pub(super) fn consult(&self) -> Option<&DoorStanding> {
        self.is_consulted.store(true, Relaxed);
        self.master()
    }

    pub(super) fn all_but<'a>(
        &'a self,
        one: &'a DoorStanding,
    ) -> impl Iterator<Item = &'a DoorStanding> {
        self.doors.iter().filter(|door| door.node != one.node)
    }
}

pub(super) const NO_MASTER: &str = "neither this node nor any that it hears is fit for clients";

pub(super) fn serves(door: &DoorStanding) -> bool {
    door.serves_since.is_some()
}

/// It rises with each new master.
pub(super) fn epoch(master: &DoorStanding) -> u64 {
    master.serves_since.map_or(0, |since| since.as_millis() as u64)
}

/// In the form of Redis's ids. Every node gives a node the same, and a restart keeps it.
pub(super) fn node_id(cluster: &Cluster, node: &str) -> String {
    hex(&sha256(format!("{} {}", cluster.name, node.to_ascii_lowercase()).as_bytes())[..20])
}
