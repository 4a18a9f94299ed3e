//! How many failures a cluster survives, and where its acceptors differ from the cluster file's.

use super::Problem;
use crate::cluster::Cluster;
use crate::membership::{Contact, Roster};

/// How many more members may fail, whichever they are. `None` if too few `work` already. Each stream
/// needs a majority of its acceptors, and only half of the replicas are sure to have the whole state.
pub(super) fn failures_left(roster: &Roster, work: impl Fn(&Contact) -> bool) -> Option<usize> {
    let spare_acceptors = |acceptors: &Vec<usize>| {
        let working = acceptors.iter().filter(|&&node| work(&roster.nodes[node])).count();
        working.checked_sub(acceptors.len() / 2 + 1)
    };
    let replicas = || roster.nodes.iter().filter(|node| node.replica);
    let working = replicas().filter(|node| work(node)).count();
    let spare_replicas = working.checked_sub(replicas().count().div_ceil(2));
    roster.acceptors.iter().map(spare_acceptors).fold(spare_replicas, Ord::min)
}

/// The streams that lack the acceptors of their table in the `file`, or that survive fewer failures
/// than they would by default. Which nodes the default picks does not matter, since a removal picks
/// others that are as good.
pub(super) fn differences(file: &Cluster, roster: &Roster) -> impl Iterator<Item = Problem> {
    let streams = file.acceptors.iter().zip(&roster.acceptors).enumerate();
    streams.filter_map(|(stream, (wanted, held))| {
        let wanted = Vec::from_iter(wanted.iter().map(|&node| &*file.nodes[node].name));
        let places: Option<Vec<_>> = wanted.iter().map(|name| roster.position(name)).collect();
        let differs = match (&places, file.stream_tables.contains(&stream)) {
            (Some(places), true) => {
                places.len() != held.len() || places.iter().any(|node| !held.contains(node))
            }
            (Some(places), false) => (places.len() - 1) / 2 > (held.len() - 1) / 2,
            (None, has_table) => has_table,
        };
        let held = Vec::from_iter(held.iter().map(|&node| &*roster.nodes[node].name));
        differs.then(|| Problem {
            subject: format!("stream {}", file.stream_name(stream)),
            finding: format!(
                "its acceptors are {}, and by this cluster file {}",
                held.join(", "),
                wanted.join(", ")
            ),
            advice: match places {
                Some(_) => {
                    "Run `psmr member apply`, or name the present ones in a [[stream]] table"
                }
                None => "Run `psmr member add` for those that are no members, or correct the file",
            }
            .into(),
        })
    })
}
