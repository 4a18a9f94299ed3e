//! Which system runs, and with how many threads.

use std::fmt;
use std::str::FromStr;

use psmr_local::{Error, check_range};
use psmr_runtime::Storage;
use psmr_runtime::limits::WORKERS_MAX;
use serde::{Deserialize, Serialize};

use super::{LocalRun, Workload};

pub(crate) const BDB_MISSING: &str =
    "this psmr was built without Berkeley DB, which takes `--features berkeley-db`";
pub(crate) const BDB_HAS_NO_FILES: &str = "Berkeley DB is no file system";

/// A way to run a service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum System {
    /// P-SMR as it ships.
    Psmr,
    /// P-SMR with the paper's merge: fixed turns, and a barrier for each command.
    PaperMerge,
    /// One stream and one thread.
    Smr,
    /// One stream, and a scheduler that hands independent commands to threads.
    SpSmr,
    /// That scheduler on a single node.
    NoRep,
    /// Berkeley DB on a single node, with locks and a socket for each thread.
    Bdb,
    /// The yardstick of one replica alone: replicas of SMR in as many processes as it has
    /// threads. They share only the machine.
    Unrelated,
}

/// Each system with its name on the command line, and in a plot.
const NAMES: [(System, &str, &str); 7] = [
    (System::Psmr, "psmr", "P-SMR"),
    (System::PaperMerge, "paper-merge", "P-SMR, paper's merge"),
    (System::Smr, "smr", "SMR"),
    (System::SpSmr, "sp-smr", "sP-SMR"),
    (System::NoRep, "no-rep", "no-rep"),
    (System::Bdb, "bdb", "BDB"),
    (System::Unrelated, "unrelated", "Unrelated processes"),
];

impl System {
    /// What the paper calls it.
    pub(crate) fn title(self) -> &'static str {
        NAMES[self as usize].2
    }

    /// Why it cannot run `workload`, if it cannot.
    pub(crate) fn lacks(self, workload: Workload) -> Option<&'static str> {
        match self {
            System::Bdb if !cfg!(feature = "berkeley-db") => Some(BDB_MISSING),
            System::Bdb if workload.is_on_files() => Some(BDB_HAS_NO_FILES),
            _ => None,
        }
    }
}

/// A system with a number of threads. As text it is `sp-smr:2`, or with one thread also `sp-smr`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contender {
    /// What runs.
    pub(crate) system: System,
    /// The threads that execute commands. As in the paper, a scheduler is not among them.
    pub(crate) threads: usize,
}

impl Contender {
    /// SMR has one thread, whatever `threads` says.
    pub(crate) const fn new(system: System, threads: usize) -> Contender {
        Contender { system, threads: if matches!(system, System::Smr) { 1 } else { threads } }
    }

    /// The threads of one replica that want a core each.
    pub(crate) fn busy_threads(self) -> usize {
        self.threads + usize::from(matches!(self.system, System::SpSmr | System::NoRep))
    }

    /// The `workers` of its cluster file.
    pub(crate) fn groups(self) -> usize {
        match self.system {
            System::Psmr | System::PaperMerge | System::Bdb => self.threads,
            System::Smr | System::SpSmr | System::NoRep | System::Unrelated => 1,
        }
    }

    /// If not, its cluster file has one node, which keeps its data in memory.
    pub(crate) fn is_replicated(self) -> bool {
        !matches!(self.system, System::NoRep | System::Bdb)
    }

    /// The arguments of `psmr` that run one of its nodes, before `--config` and `--name`.
    pub(crate) fn node_command(self) -> Vec<String> {
        ["bench", "node", "--system", &self.to_string()].map(String::from).into()
    }

    /// Turns the nodes of `run` into its own.
    pub fn shape(self, run: &mut LocalRun) {
        (run.nodes.baseline, run.nodes.workers) = (Some(self), self.groups());
        if !self.is_replicated() {
            (run.count, run.nodes.storage) = (1, Storage::Memory);
        }
        if self.system == System::Bdb {
            // It has a tree of its own, and the default layout sends no command to a barrier.
            run.nodes.layout = None;
        }
    }
}

impl FromStr for Contender {
    type Err = Error;

    fn from_str(text: &str) -> Result<Contender, Error> {
        let (name, threads) = text.trim().split_once(':').unwrap_or((text.trim(), "1"));
        let found = NAMES.iter().find(|(_, known, _)| known.eq_ignore_ascii_case(name));
        let Some((&(system, ..), threads)) = found.zip(threads.parse().ok()) else {
            let names = NAMES.map(|(_, name, _)| name).join(", ");
            return Err(Error::Invalid(format!(
                "`{text}` is not a system with its threads, as in psmr:2; choose from {names}"
            )));
        };
        let most = if system == System::Smr { 1 } else { WORKERS_MAX };
        check_range(&format!("the threads of {name}"), threads, 1, most)?;
        Ok(Contender { system, threads })
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match NAMES[self.system as usize] {
            (System::Smr, name, _) => formatter.pad(name),
            (_, name, _) => formatter.pad(&format!("{name}:{}", self.threads)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_contender_reads_back_from_its_text() {
        for (system, ..) in NAMES {
            let contender = Contender::new(system, 3);
            assert_eq!(contender.to_string().parse::<Contender>().unwrap(), contender);
        }
        let refusal = |text: &str| text.parse::<Contender>().unwrap_err().to_string();
        assert!(refusal("raft:2").contains("choose from psmr, paper-merge"));
        assert!(refusal("psmr:two").contains("as in psmr:2"));
        assert!(refusal("psmr:0").contains("between 1 and 64"));
        assert!(refusal("smr:2").contains("the threads of smr"));
    }
}
