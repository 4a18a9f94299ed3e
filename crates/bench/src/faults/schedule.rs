//! Which faults strike which nodes, and when. The seed decides all of it.

use std::fmt;
use std::time::Duration;

use psmr_runtime::Storage;

use super::options::Fault;

pub(super) const NODES: [&str; 3] = ["a", "b", "c"];

/// How long the load runs before a fault, at most.
const LEAD_MS_MAX: u64 = 200;

/// How long a fault lasts, at most: about two elections' time.
const FAULT_MS_MAX: u64 = 900;

/// One thing that is done to a cluster. Nodes are places in [`NODES`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Kill(Vec<usize>),
    /// Kills the node, and deletes its folder.
    Wipe(usize),
    /// Starts those that are down.
    Start(Vec<usize>),
    Pause(Vec<usize>),
    Resume(Vec<usize>),
    /// Drops the packets from the first of each pair to the second.
    Cut(Vec<(usize, usize)>),
    /// Undoes all cuts.
    Mend,
}

/// A round's steps, in the order of their times. After the last, nothing is down, paused or cut.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Plan(pub(super) Vec<(Duration, Step)>);

/// An endless supply of plans.
#[derive(Debug)]
pub(super) struct Schedule {
    random: fastrand::Rng,
    faults: Vec<Fault>,
    storage: Storage,
    rounds: usize,
}

impl Schedule {
    pub(super) fn new(seed: u64, faults: &[Fault], storage: Storage) -> Schedule {
        let random = fastrand::Rng::with_seed(seed);
        Schedule { random, faults: faults.to_vec(), storage, rounds: 0 }
    }

    /// The kinds of fault take turns, so that a short run has them all. In a third of the rounds a
    /// second fault strikes during the first, or during the recovery from it.
    pub(super) fn next_plan(&mut self) -> Plan {
        // A cluster of three survives the loss of one node's data, until that node is refilled.
        let loser = self.random.usize(..NODES.len());
        let start = self.random.u64(LEAD_MS_MAX / 4..LEAD_MS_MAX);
        let mut steps = self.fault(self.faults[self.rounds % self.faults.len()], start, loser);
        if self.random.u8(..3) == 0 {
            let second = self.faults[self.random.usize(..self.faults.len())];
            let start = self.random.u64(start..steps[1].0 + LEAD_MS_MAX);
            steps.extend(self.fault(second, start, loser));
        }
        self.rounds += 1;
        steps.sort_by_key(|(time, _)| *time);
        Plan(steps.into_iter().map(|(ms, step)| (Duration::from_millis(ms), step)).collect())
    }

    /// The step that begins a fault and the one that ends it, with their times in milliseconds.
    fn fault(&mut self, fault: Fault, start: u64, loser: usize) -> Vec<(u64, Step)> {
        let nodes = self.some_nodes();
        let (begin, end) = match (fault, self.storage) {
            (Fault::Kill, Storage::Disk) => (Step::Kill(nodes.clone()), Step::Start(nodes)),
            (Fault::Kill, _) => (Step::Kill(vec![loser]), Step::Start(vec![loser])),
            (Fault::Wipe, _) => (Step::Wipe(loser), Step::Start(vec![loser])),
            (Fault::Pause, _) => (Step::Pause(nodes.clone()), Step::Resume(nodes)),
            (Fault::Partition, _) => (Step::Cut(self.some_links()), Step::Mend),
        };
        let lasts = match fault {
            // A node that is back before anybody has missed it is a case of its own.
            Fault::Kill | Fault::Wipe if self.random.u8(..3) == 0 => 0,
            Fault::Kill | Fault::Wipe | Fault::Pause => self.random.u64(..FAULT_MS_MAX),
            Fault::Partition => FAULT_MS_MAX / 2 + self.random.u64(..FAULT_MS_MAX),
        };
        vec![(start, begin), (start + lasts, end)]
    }

    /// One node half of the time, and else two or all.
    fn some_nodes(&mut self) -> Vec<usize> {
        let count = [1, 1, 2, 3][self.random.usize(..4)];
        let mut nodes = self.shuffled_nodes()[..count].to_vec();
        nodes.sort_unstable();
        nodes
    }

    fn some_links(&mut self) -> Vec<(usize, usize)> {
        let [a, b, c] = self.shuffled_nodes();
        match self.random.u8(..6) {
            0 | 1 => vec![(a, b), (b, a), (a, c), (c, a)],
            2 | 3 => vec![(a, b), (b, a)],
            4 => vec![(a, b), (a, c)],
            _ => vec![(a, b), (b, a), (a, c), (c, a), (b, c), (c, b)],
        }
    }

    fn shuffled_nodes(&mut self) -> [usize; 3] {
        let mut nodes = [0, 1, 2];
        self.random.shuffle(&mut nodes);
        nodes
    }
}

impl fmt::Display for Step {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = |nodes: &[usize]| nodes.iter().map(|&node| NODES[node].to_owned()).collect();
        let link = |&(from, to): &(usize, usize)| format!("{}>{}", NODES[from], NODES[to]);
        let (verb, objects): (_, Vec<String>) = match self {
            Step::Kill(nodes) => ("kill", names(nodes)),
            Step::Wipe(node) => ("wipe", names(&[*node])),
            Step::Start(nodes) => ("start", names(nodes)),
            Step::Pause(nodes) => ("pause", names(nodes)),
            Step::Resume(nodes) => ("resume", names(nodes)),
            Step::Cut(links) => ("cut", links.iter().map(link).collect()),
            Step::Mend => return formatter.write_str("mend"),
        };
        write!(formatter, "{verb} {}", objects.join(" "))
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let steps = self.0.iter().map(|(time, step)| format!("{step} at {} ms", time.as_millis()));
        formatter.write_str(&Vec::from_iter(steps).join(", "))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn plans(seed: u64, storage: Storage) -> Vec<Plan> {
        let mut schedule = Schedule::new(seed, &Fault::ALL, storage);
        (0..1000).map(|_| schedule.next_plan()).collect()
    }

    #[test]
    fn the_seed_decides_the_plans() {
        assert_eq!(plans(1, Storage::Disk), plans(1, Storage::Disk));
        assert_ne!(plans(1, Storage::Disk), plans(2, Storage::Disk));
    }

    #[test]
    fn one_two_and_all_nodes_are_killed() {
        let steps = plans(1, Storage::Disk).into_iter().flat_map(|plan| plan.0);
        let killed = steps.filter_map(|(_, step)| match step {
            Step::Kill(nodes) => Some(nodes),
            _ => None,
        });
        assert_eq!(killed.collect::<BTreeSet<_>>().len(), 7);
    }

    #[test]
    fn a_round_loses_one_nodes_data_at_most_and_ends_whole() {
        for storage in [Storage::Disk, Storage::Memory] {
            for plan in plans(1, storage) {
                let [mut lost, mut down, mut paused] = [(); 3].map(|()| BTreeSet::new());
                let mut is_cut = false;
                for (_, step) in plan.0.clone() {
                    match step {
                        Step::Kill(nodes) => {
                            lost.extend(nodes.iter().filter(|_| storage == Storage::Memory));
                            down.extend(nodes);
                        }
                        Step::Wipe(node) => _ = (lost.insert(node), down.insert(node)),
                        Step::Start(nodes) => down.retain(|node| !nodes.contains(node)),
                        Step::Pause(nodes) => paused.extend(nodes),
                        Step::Resume(nodes) => paused.retain(|node| !nodes.contains(node)),
                        Step::Cut(_) => is_cut = true,
                        Step::Mend => is_cut = false,
                    }
                }
                assert!(
                    lost.len() <= 1 && down.is_empty() && paused.is_empty() && !is_cut,
                    "{plan}"
                );
            }
        }
    }
}
