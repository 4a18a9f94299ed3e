//! What a node knows of the others. Only the roster is replicated; the rest is hearsay, and decides
//! nothing but whom to talk to.

use std::collections::BTreeMap;

use psmr_transport::ConnectionId;

use super::{Allowlist, Contact, Roster};
use crate::limits::NODES_MAX;

#[derive(Clone, Default)]
pub(crate) struct Directory {
    /// The latest that is known as decided.
    pub(crate) roster: Option<Roster>,
    /// On the coordinator of `all`: the roster that it is trying to have decided.
    pub(crate) goal: Option<Roster>,
    /// The goal of another node. Its newcomers may need this one's log or state before it is decided.
    pub(crate) heard_goal: Option<Roster>,
    /// What running nodes say of themselves, by the connection that they say it on. Among them are
    /// nodes that have moved, that want to join, and that have been removed but still owe a vote.
    announced: BTreeMap<ConnectionId, Contact>,
    /// By worker: the members of its streams that the roster has dropped.
    owing: BTreeMap<usize, Vec<Contact>>,
}

impl Directory {
    /// Returns whether `roster` is news.
    pub(crate) fn learn(&mut self, roster: &Roster) -> bool {
        let news = self.roster.as_ref().is_none_or(|known| known.version < roster.version);
        if news {
            self.roster = Some(roster.clone());
        }
        news
    }

    /// Returns whether `goal` is news.
    pub(crate) fn hear_goal(&mut self, goal: Option<&Roster>) -> bool {
        std::mem::replace(&mut self.heard_goal, goal.cloned()).as_ref() != goal
    }

    /// Returns whether `contact`, or with `None` the end of the connection, is news.
    pub(crate) fn announce(&mut self, connection: ConnectionId, contact: Option<Contact>) -> bool {
        let before = self.announced.remove(&connection);
        let contact = contact.filter(|_| self.announced.len() < 4 * NODES_MAX);
        self.announced.extend(contact.clone().map(|contact| (connection, contact)));
        before != contact
    }

    /// Takes in the rosters that the streams of `worker` are still in, and returns whether that is news.
    pub(crate) fn note_streams(&mut self, worker: usize, rosters: &[Roster]) -> bool {
        let is_dropped =
            |node: &&Contact| self.roster.as_ref().is_some_and(|it| !it.includes(node.id));
        let nodes = rosters.iter().flat_map(|roster| &roster.nodes);
        let owing = Vec::from_iter(nodes.filter(is_dropped).cloned());
        self.owing.insert(worker, owing.clone()).unwrap_or_default() != owing
    }

    /// Those who must hear where this node is: the members, and removed ones that still owe a vote.
    pub(crate) fn audience(&self) -> Vec<Contact> {
        self.members().into_iter().chain(self.owing.values().flatten().cloned()).collect()
    }

    pub(crate) fn announced(&self) -> impl Iterator<Item = &Contact> {
        self.announced.values()
    }

    /// The roster's nodes, each where it last said that it is.
    pub(crate) fn members(&self) -> Vec<Contact> {
        let latest = |node: &Contact| {
            let is_it = |c: &&Contact| c.id == node.id && c.name.eq_ignore_ascii_case(&node.name);
            self.announced().filter(is_it).last()
        };
        let nodes = self.roster.iter().flat_map(|roster| &roster.nodes);
        nodes.map(|node| latest(node).unwrap_or(node).clone()).collect()
    }

    /// The members, and whoever else of the `allowlist` has announced itself.
    pub(crate) fn contacts(&self, allowlist: &Allowlist) -> Vec<Contact> {
        let mut contacts = self.members();
        for contact in self.announced().filter(|contact| allowlist.includes(&contact.name)) {
            if contacts.iter().all(|known| known.id != contact.id) {
                contacts.push(contact.clone());
            }
        }
        contacts
    }
}
