//! The roster that follows from a change of nodes or acceptors, and whether it is safe.

use psmr_paxos::NodeId;

use super::{Contact, Roster};
use crate::cluster::{Cluster, NodeConfig};
use crate::limits::NODES_MAX;
use crate::security::Revocations;

impl Roster {
    /// With `node` added. The streams' acceptors become those in the cluster `file`, which names it.
    pub fn adding(&self, node: Contact, file: &Cluster) -> Result<Self, String> {
        if self.position(&node.name).is_some() {
            return Err(format!("the cluster has a node {} already", node.name));
        }
        if self.nodes.len() == NODES_MAX {
            return Err(format!("a cluster has at most {NODES_MAX} nodes"));
        }
        let mut next = self.next();
        next.nodes.push(node);
        for (stream, named) in file.acceptors.iter().enumerate() {
            let members = named.iter().filter_map(|&node| next.position(&file.nodes[node].name));
            let mut acceptors: Vec<_> = members.collect();
            // Today's acceptors stand in for those in the file that are still to be added.
            let stand_ins = self.acceptors[stream].iter().filter(|node| !acceptors.contains(node));
            let stand_ins: Vec<_> = stand_ins.take(named.len() - acceptors.len()).collect();
            acceptors.extend(stand_ins);
            next.acceptors[stream] = acceptors;
        }
        Ok(next)
    }

    /// With the streams' acceptors of the cluster `file`, which has these very nodes. `None` if they
    /// are the same.
    pub(crate) fn applying(&self, file: &Cluster) -> Result<Option<Self>, String> {
        if let Some(Contact { name, .. }) = self.nodes.iter().find(|n| file.node(&n.name).is_err())
        {
            return Err(format!(
                "node {name} is a member, but not in the cluster file: put it there, or remove it"
            ));
        }
        let place = |node: &NodeConfig| {
            let name = &node.name;
            self.position(name).ok_or_else(|| {
                format!("node {name} is in the cluster file, but no member: delete it, or add it")
            })
        };
        let places = file.nodes.iter().map(place).collect::<Result<Vec<_>, _>>()?;
        let translate = |named: &Vec<usize>| named.iter().map(|&node| places[node]).collect();
        let next =
            Self { acceptors: file.acceptors.iter().map(translate).collect(), ..self.next() };
        let is_same = |(old, new): (&Vec<usize>, &Vec<usize>)| {
            old.len() == new.len() && old.iter().all(|node| new.contains(node))
        };
        Ok((!self.acceptors.iter().zip(&next.acceptors).all(is_same)).then_some(next))
    }

    /// Without the node `name`. Another acceptor takes its place in each stream, if one is free.
    pub fn removing(&self, name: &str) -> Result<Self, String> {
        let gone = self.find(name)?;
        let mut next = self.next();
        for stream in (0..self.acceptors.len()).filter(|&s| self.acceptors[s].contains(&gone)) {
            let streams_of = |node| next.acceptors.iter().filter(|s| s.contains(&node)).count();
            let free = (0..self.nodes.len()).filter(|node| !self.acceptors[stream].contains(node));
            let heir = free.filter(|&node| streams_of(node) > 0).min_by_key(|&n| streams_of(n));
            next.acceptors[stream].retain(|&node| node != gone);
            next.acceptors[stream].extend(heir);
        }
        if next.acceptors.iter().any(Vec::is_empty) {
            return Err(format!("node {name} is the last acceptor"));
        }
        next.nodes.remove(gone);
        next.acceptors.iter_mut().flatten().for_each(|node| *node -= usize::from(*node > gone));
        Ok(next)
    }

    /// With `node` in the place of the one called `name`, which may be itself at a new address.
    pub fn replacing(&self, name: &str, node: Contact) -> Result<Self, String> {
        let place = self.find(name)?;
        if self.position(&node.name).is_some_and(|other| other != place) {
            return Err(format!("the cluster has a node {} already", node.name));
        }
        let mut next = self.next();
        next.nodes[place] = node;
        Ok(next)
    }

    /// With other `revocations`.
    pub(crate) fn revoking(&self, revocations: Revocations) -> Self {
        Self { revocations, ..self.next() }
    }

    /// What a node asks for by itself: its old place if it has come back empty at the same address,
    /// or its new address if it has moved with its storage. Anything else is for an operator to say.
    pub(crate) fn wish_of(&self, me: &Contact) -> Option<Self> {
        let held = &self.nodes[self.position(&me.name)?];
        let differs_in_one = (held.id == me.id) != (held.addresses == me.addresses);
        let is_wish = differs_in_one && held.replica == me.replica;
        is_wish.then(|| self.replacing(&me.name, me.clone()).ok())?
    }

    /// Refuses a change to `next` that the nodes which are `up` could not finish or live with.
    pub(crate) fn check_change(
        &self,
        next: &Self,
        up: impl Fn(NodeId) -> bool,
    ) -> Result<(), String> {
        if next.version != self.version + 1 {
            return Err("the cluster has changed meanwhile".into());
        }
        if let Some(new) = next.nodes.iter().find(|node| !self.includes(node.id) && !up(node.id)) {
            return Err(format!("node {} does not reach the cluster", new.name));
        }
        if !next.nodes.iter().any(|node| node.replica && self.includes(node.id) && up(node.id)) {
            return Err("no running replica would be left to hold the state".into());
        }
        for (roster, tense) in [(self, "has"), (next, "would have")] {
            for acceptors in &roster.acceptors {
                let nodes = acceptors.iter().map(|&node| &roster.nodes[node]);
                let down: Vec<_> = nodes.filter(|node| !up(node.id)).map(|n| &*n.name).collect();
                if 2 * down.len() >= acceptors.len() {
                    let (count, down) = (acceptors.len(), down.join(", "));
                    return Err(format!(
                        "a stream {tense} no quorum: of its {count} acceptors, {down} would not answer"
                    ));
                }
            }
        }
        Ok(())
    }

    fn find(&self, name: &str) -> Result<usize, String> {
        self.position(name).ok_or_else(|| format!("the cluster has no node {name:?}"))
    }

    fn next(&self) -> Self {
        Self { version: self.version.saturating_add(1), ..self.clone() }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use std::path::Path;

    use super::*;

    /// Node `a` has the id 0 and the port 7400, and so on.
    pub(in crate::membership) fn contact(name: char) -> Contact {
        let id = name as u64 - 'a' as u64;
        let address: crate::Address = format!("127.0.0.1:{}", 7400 + 10 * id).parse().unwrap();
        Contact { id, name: name.into(), addresses: address.into(), replica: true }
    }

    fn file(names: &str) -> Cluster {
        let table = |name| {
            let address = contact(name).addresses.of_worker(0);
            format!("[[node]]\nname = '{name}'\naddress = '{address}'\n")
        };
        Cluster::parse(&names.chars().map(table).collect::<String>(), Path::new(".")).unwrap()
    }

    pub(in crate::membership) fn roster(names: &str) -> Roster {
        Roster::first(names.chars().map(contact).collect(), file(names).acceptors)
    }

    fn streams(roster: &Roster) -> Vec<String> {
        assert!(roster.is_valid(2));
        let names = |nodes: &Vec<usize>| nodes.iter().map(|&n| &*roster.nodes[n].name).collect();
        roster.acceptors.iter().map(names).collect()
    }

    #[test]
    fn any_minority_may_fail_while_a_cluster_grows_and_shrinks() {
        let four = roster("abc").adding(contact('d'), &file("abcde")).unwrap();
        assert_eq!(streams(&four), ["abcd"; 3]);
        let five = four.adding(contact('e'), &file("abcde")).unwrap();
        assert_eq!(streams(&five), ["abcde"; 3]);
        assert_eq!(streams(&five.removing("c").unwrap()), ["abde"; 3]);
        let six = five.adding(contact('f'), &file("abcdef")).unwrap();
        assert_eq!(streams(&six), ["abcde", "bcdef", "cdefa"]);
        assert_eq!(streams(&six.removing("c").unwrap()), ["abdef", "bdefa", "defab"]);
        assert_eq!(streams(&roster("abc").removing("A").unwrap()), ["bc"; 3]);
        assert!(roster("a").removing("a").unwrap_err().contains("last acceptor"));
    }

    #[test]
    fn only_a_file_of_the_same_nodes_gives_its_acceptors() {
        let old = Roster { acceptors: vec![vec![0, 1, 2]; 3], ..roster("abcde") };
        let new = old.applying(&file("edcba")).unwrap().unwrap();
        assert_eq!(streams(&new), ["edcba"; 3]);
        assert_eq!(new.applying(&file("abcde")), Ok(None));
        assert!(new.applying(&file("abcd")).unwrap_err().contains("node e is a member"));
        assert!(
            new.applying(&file("abcdef")).unwrap_err().contains("node f is in the cluster file")
        );
    }

    #[test]
    fn a_change_that_would_lose_the_quorum_is_refused() {
        let three = roster("abc");
        let without_c = |id| id != contact('c').id;
        let refusal = three.check_change(&three.removing("b").unwrap(), without_c).unwrap_err();
        assert!(refusal.contains("would have no quorum"), "{refusal}");
        assert_eq!(three.check_change(&three.removing("c").unwrap(), without_c), Ok(()));
        let replaced = three.replacing("c", contact('d')).unwrap();
        assert_eq!(three.check_change(&replaced, without_c), Ok(()));
        assert!(three.check_change(&replaced, |id| id < 3).unwrap_err().contains("node d"));
    }

    #[test]
    fn a_node_asks_only_for_its_own_place() {
        let (three, c) = (roster("abc"), contact('c'));
        let wish = |me: Contact| three.wish_of(&me).map(|next| next.nodes[2] == me);
        assert_eq!(wish(c.clone()), None);
        assert_eq!(wish(Contact { id: 9, ..c.clone() }), Some(true));
        assert_eq!(wish(Contact { addresses: contact('z').addresses, ..c.clone() }), Some(true));
        assert_eq!(wish(Contact { id: 9, addresses: contact('z').addresses, ..c }), None);
        assert_eq!(wish(contact('d')), None);
    }
}
