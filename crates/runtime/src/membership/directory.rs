//! What a node knows of the others. Only the roster is replicated; the rest is hearsay, and decides
//! nothing but whom to dial.

use std::collections::BTreeMap;

use psmr_transport::ConnectionId;

use super::{Contact, Roster};
use crate::limits::NODES_MAX;
use crate::wire::Frame;

#[derive(Clone, Default)]
pub(crate) struct Directory {
    /// The latest that is known as decided.
    pub(crate) roster: Option<Roster>,
    /// On the coordinator of `all`: the roster that it is trying to have decided.
    pub(crate) goal: Option<Roster>,
    /// What running nodes say of themselves, by the connection that they say it on. Among them are
    /// nodes that have moved, that want to join, and that have been removed but still owe a vote.
    announced: BTreeMap<ConnectionId, Contact>,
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

    /// Returns whether `contact`, or with `None` the end of the connection, is news.
    pub(crate) fn announce(&mut self, connection: ConnectionId, contact: Option<Contact>) -> bool {
        let before = self.announced.remove(&connection);
        let contact = contact.filter(|_| self.announced.len() < 4 * NODES_MAX);
        self.announced.extend(contact.clone().map(|contact| (connection, contact)));
        before != contact
    }

    pub(crate) fn announced(&self) -> impl Iterator<Item = &Contact> {
        self.announced.values()
    }

    /// Tells a client of the members.
    pub(crate) fn frame(&self) -> Frame {
        let version = self.roster.as_ref().map_or(0, |roster| roster.version);
        Frame::Nodes { version, nodes: self.members() }
    }

    /// The roster's nodes, each where it last said that it is.
    pub(crate) fn members(&self) -> Vec<Contact> {
        let latest = |node| self.announced().filter(|c| c.id == node).last();
        let nodes = self.roster.iter().flat_map(|roster| &roster.nodes);
        nodes.map(|node| latest(node.id).unwrap_or(node).clone()).collect()
    }

    /// The members, and whoever else has announced itself.
    pub(crate) fn contacts(&self) -> Vec<Contact> {
        let mut contacts = self.members();
        for contact in self.announced() {
            if contacts.iter().all(|known| known.id != contact.id) {
                contacts.push(contact.clone());
            }
        }
        contacts
    }
}
