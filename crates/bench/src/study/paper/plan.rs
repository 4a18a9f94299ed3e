//! What an experiment asks to have measured, in one set-up and with one kind of settings.

use psmr_kvstore::Layout;
use psmr_local::Role;

use crate::options::{Contender, Parameters, System, Workload};
use crate::study::findings::{Axis, Spacing, distinct};
use crate::study::hosts::ClusterSpec;
use crate::study::metric::Metric;
use crate::study::options::{Settings, StudyOptions};

/// The cores of the paper's servers, and so the most workers that it has.
const PAPER_WORKERS: usize = 8;

pub(super) const THREADS: Axis =
    Axis { metric: Metric::number("threads", "Worker threads"), spacing: Spacing::Linear };

#[derive(Clone, Copy, Debug)]
pub(super) struct Scope<'a> {
    pub(super) options: &'a StudyOptions,
    pub(super) settings: Settings,
    /// It is one replica alone, and no whole cluster.
    pub(super) is_alone: bool,
    /// Of a replica's host.
    pub(super) cores: usize,
}

/// The trials that become one section.
#[derive(Debug)]
pub(super) struct SectionPlan {
    pub(super) name: &'static str,
    pub(super) title: &'static str,
    pub(super) axis: Option<Axis>,
    pub(super) trials: Vec<Trial>,
}

/// What becomes one point.
#[derive(Clone, Debug)]
pub(super) struct Trial {
    pub(super) variant: Variant,
    pub(super) load: Parameters,
    pub(super) x: f64,
    /// The variants of one cohort are up together, and take turns. Memory keeps a cohort small.
    pub(super) cohort: usize,
}

/// What needs a cluster of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Variant {
    pub(super) contender: Contender,
    /// It is rebalanced under its load before it is measured.
    pub(super) rebalanced: bool,
}

impl Scope<'_> {
    /// In rising order.
    pub(super) fn worker_counts(&self) -> Vec<usize> {
        let mut counts = match &self.options.workers[..] {
            [] if self.options.quick => vec![1, 2, self.cores.clamp(2, PAPER_WORKERS)],
            [] => vec![1, 2, 4, 6, PAPER_WORKERS],
            chosen => chosen.to_vec(),
        };
        counts.sort_unstable();
        distinct(counts.into_iter())
    }

    /// P-SMR's where they do not vary: the most that have a core each, but two even on one core.
    pub(super) fn workers(&self) -> usize {
        let counts = self.worker_counts();
        *counts.iter().rfind(|&&count| count <= self.cores.max(2)).unwrap_or(&counts[0])
    }

    pub(super) fn load(&self, workload: Workload) -> Parameters {
        Parameters { workload, ..self.options.load }
    }

    /// A bar for each system with its threads.
    pub(super) fn bars(&self, contenders: &[(System, usize)], load: &Parameters) -> Vec<Trial> {
        let trials = distinct(contenders.iter()).into_iter();
        trials.map(|&(system, threads)| Trial::new(system, threads, load)).collect()
    }

    /// A line over the worker counts for each system.
    pub(super) fn lines(&self, systems: &[System], load: &Parameters) -> Vec<Trial> {
        // Replays take less memory, and the step from one worker to two should be measured in turns.
        let counts_in_cohort = if self.is_alone { 2 } else { 1 };
        let counts = self.worker_counts();
        let line = |&system| {
            counts.iter().enumerate().map(move |(index, &threads)| Trial {
                x: threads as f64,
                cohort: index / counts_in_cohort,
                ..Trial::new(system, threads, load)
            })
        };
        // SMR has one thread only.
        let has_threads = |trial: &Trial| trial.variant.contender.threads as f64 == trial.x;
        systems.iter().flat_map(line).filter(has_threads).collect()
    }

    /// Whether it makes sense here.
    pub(super) fn admits(&self, Variant { contender, rebalanced }: Variant) -> bool {
        let is_papers = self.settings == Settings::Paper;
        match contender.system {
            System::Psmr => !(rebalanced && self.is_alone),
            System::Smr | System::SpSmr => true,
            System::PaperMerge => is_papers,
            System::NoRep => !self.is_alone,
            System::Bdb => is_papers && !self.is_alone,
            System::Unrelated => self.is_alone && contender.threads <= self.cores,
        }
    }

    pub(super) fn layout(&self, load: &Parameters) -> Option<Layout> {
        (self.settings == Settings::Paper && !load.workload.is_on_files()).then_some(Layout::Shared)
    }

    pub(super) fn spec(&self, contender: Contender, load: &Parameters) -> ClusterSpec {
        let mut lines = vec![format!("service = \"{}\"", load.workload.service())];
        // Berkeley DB has its own tree, and a layout only routes its commands.
        if contender.system != System::Bdb {
            lines.extend(self.layout(load).map(|layout| format!("kv.layout = \"{layout}\"")));
        }
        let roles = match self.settings {
            _ if !contender.is_replicated() => vec![Role::Both],
            Settings::Defaults => vec![Role::Both; 3],
            Settings::Paper => {
                lines.extend(["reads = \"ordered\"", "replies = \"all\""].map(String::from));
                [[Role::Replica; 2].as_slice(), &[Role::Acceptor; 3]].concat()
            }
        };
        ClusterSpec { contender, roles, lines }
    }
}

impl Trial {
    pub(super) fn new(system: System, threads: usize, load: &Parameters) -> Trial {
        let variant = Variant { contender: Contender::new(system, threads), rebalanced: false };
        Trial { variant, load: load.clone(), x: 0.0, cohort: 0 }
    }
}

impl Variant {
    pub(super) fn title(self) -> String {
        let title = self.contender.system.title();
        if self.rebalanced { format!("{title}, rebalanced") } else { title.into() }
    }
}
