//! The experiments in which each system is one bar: `independent`, `dependent` and `netfs`.

use super::Experiment;
use super::claims::{Claim, lead, line, rate};
use super::plan::{Scope, SectionPlan};
use crate::options::System::{Bdb, NoRep, PaperMerge, Psmr, Smr, SpSmr};
use crate::options::{Parameters, Workload};
use crate::study::verdict;

pub(super) const INDEPENDENT: Experiment = Experiment {
    note: "Reads only, so that no command depends on another. The paper gives P-SMR 8 threads, \
        Berkeley DB 6, and sP-SMR and no-rep 2 besides their scheduler. Here none gets more threads \
        than there are cores, and a scheduler is tried with one thread too.",
    plans: independent,
    claims: &[
        Claim { what: "P-SMR against SMR", paper: "3.15×", ours: |s| lead(&s[0], Psmr, Smr) },
        Claim { what: "P-SMR against sP-SMR", paper: "2.75×", ours: |s| lead(&s[0], Psmr, SpSmr) },
        Claim {
            what: "no-rep against sP-SMR",
            paper: "Slightly higher",
            ours: |s| lead(&s[0], NoRep, SpSmr),
        },
        Claim {
            what: "Markers against the paper's merge",
            paper: "",
            ours: |s| lead(&s[0], Psmr, PaperMerge),
        },
        Claim { what: "SMR, commands a second", paper: "842K", ours: |s| rate(&s[0], Smr) },
        Claim { what: "Berkeley DB, commands a second", paper: "140K", ours: |s| rate(&s[0], Bdb) },
    ],
};

fn independent(scope: &Scope) -> Vec<SectionPlan> {
    let workers = scope.workers();
    let contenders = [
        (Psmr, workers),
        (PaperMerge, workers),
        (Smr, 1),
        (SpSmr, 1),
        (SpSmr, 2),
        (NoRep, 1),
        (NoRep, 2),
        (Bdb, workers.min(6)),
    ];
    let trials = scope.bars(&contenders, &scope.load(Workload::Read));
    vec![SectionPlan { name: "reads", title: "Reads", axis: None, trials }]
}

pub(super) const DEPENDENT: Experiment = Experiment {
    note: "Inserts and deletes only. In the paper's shared tree each depends on every other command; \
        in our default layout each is for one group. The paper gives Berkeley DB 4 threads and the \
        others 1. Here P-SMR also runs with several, since only then is there a barrier to wait at.",
    plans: dependent,
    claims: &[
        Claim {
            what: "P-SMR with its most threads against SMR",
            paper: "Lower",
            ours: |s| verdict::ratio(line(&s[0], Psmr).last()?, line(&s[0], Smr).next()?),
        },
        Claim { what: "sP-SMR against SMR", paper: "Lower", ours: |s| lead(&s[0], SpSmr, Smr) },
        Claim {
            what: "Markers against the paper's merge, with their most threads",
            paper: "",
            ours: |s| verdict::ratio(line(&s[0], Psmr).last()?, line(&s[0], PaperMerge).last()?),
        },
        Claim { what: "SMR, commands a second", paper: "842K", ours: |s| rate(&s[0], Smr) },
        Claim { what: "Berkeley DB, commands a second", paper: "105K", ours: |s| rate(&s[0], Bdb) },
    ],
};

fn dependent(scope: &Scope) -> Vec<SectionPlan> {
    let workers = scope.workers();
    let contenders = [
        (Psmr, 1),
        (Psmr, workers),
        (PaperMerge, workers),
        (Smr, 1),
        (SpSmr, 1),
        (NoRep, 1),
        (Bdb, workers.min(4)),
    ];
    let trials = scope.bars(&contenders, &scope.load(Workload::InsertDelete));
    vec![SectionPlan { name: "inserts", title: "Inserts and deletes", axis: None, trials }]
}

pub(super) const NETFS: Experiment = Experiment {
    note: "Reads, and then writes, of 1,024 bytes in 256 files, with a record for every hundred keys \
        of the other studies. The clients send NetFS's commands without FUSE. The paper gives P-SMR \
        and sP-SMR 8 threads each.",
    plans: netfs,
    claims: &[
        Claim {
            what: "Reads: P-SMR against SMR", paper: "3.1×", ours: |s| lead(&s[0], Psmr, Smr)
        },
        Claim {
            what: "Reads: sP-SMR against SMR",
            paper: "1.2×",
            ours: |s| lead(&s[0], SpSmr, Smr),
        },
        Claim { what: "Reads a second: P-SMR", paper: "309K", ours: |s| rate(&s[0], Psmr) },
        Claim { what: "Reads a second: SMR", paper: "100K", ours: |s| rate(&s[0], Smr) },
        Claim { what: "Writes: P-SMR against SMR", paper: "3×", ours: |s| lead(&s[1], Psmr, Smr) },
        Claim {
            what: "Writes: sP-SMR against SMR",
            paper: "1.1×",
            ours: |s| lead(&s[1], SpSmr, Smr),
        },
        Claim { what: "Writes a second: P-SMR", paper: "327K", ours: |s| rate(&s[1], Psmr) },
        Claim { what: "Writes a second: SMR", paper: "110K", ours: |s| rate(&s[1], Smr) },
    ],
};

fn netfs(scope: &Scope) -> Vec<SectionPlan> {
    let workers = scope.workers();
    // The second count leaves the scheduler a core.
    let contenders = [(Psmr, workers), (Smr, 1), (SpSmr, (workers - 1).max(1)), (SpSmr, workers)];
    let plan = |name, title, workload| {
        let load =
            Parameters { keys: scope.options.load.keys.div_ceil(100), ..scope.load(workload) };
        SectionPlan { name, title, axis: None, trials: scope.bars(&contenders, &load) }
    };
    vec![
        plan("reads", "NetFS reads", Workload::NetfsRead),
        plan("writes", "NetFS writes", Workload::NetfsWrite),
    ]
}
