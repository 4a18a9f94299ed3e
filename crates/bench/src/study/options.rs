//! What to measure, how thoroughly, and where the results go.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use psmr_local::{Error, check_range};
use psmr_runtime::limits::WORKERS_MAX;
use psmr_runtime::{Cluster, Io, Storage};

use super::hosts::HostOptions;
use crate::options::{LocalNodes, Parameters};

/// The input of [`study`](super::study).
#[derive(Clone, Debug)]
pub struct StudyOptions {
    /// The `psmr` program.
    pub binary: PathBuf,
    /// The folder for the results. It is created if need be.
    pub out: PathBuf,
    /// Where servers get their temporary folders. Without it, among the system's temporary files.
    pub dir: Option<PathBuf>,
    /// The words that started this run, for the page.
    pub command: Vec<String>,
    /// Whether to measure fewer points.
    pub quick: bool,
    /// The keys, clients, seconds and repeats of each point. The studies choose the commands.
    pub load: Parameters,
    /// Where the paper's experiments run. If it is empty, wherever they can.
    pub setups: Vec<SetupChoice>,
    /// What they run with.
    pub settings: Vec<Settings>,
    /// The numbers of threads that they try. If it is empty, the paper's.
    pub workers: Vec<usize>,
    /// The hosts of [`SetupChoice::Hosts`].
    pub hosts: Option<HostOptions>,
}

/// Where the paper's experiments run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetupChoice {
    /// The whole cluster and its clients share this host.
    Host,
    /// They run on other hosts.
    Hosts,
    /// One replica replays the logs of a cluster, with this host to itself.
    Alone,
}

/// How a cluster is set up for the paper's experiments. Both keep the data in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Settings {
    /// One shared tree, ordered reads, three acceptors, and two replicas that both answer.
    Paper,
    /// Three nodes, with the cluster file's defaults.
    Defaults,
}

impl StudyOptions {
    /// The usual options of a full or a quick run.
    pub fn new(binary: PathBuf, out: PathBuf, quick: bool) -> StudyOptions {
        let paper = Parameters::default();
        let load = if quick {
            Parameters { keys: 100_000, seconds: 0.2, warm_up_seconds: 0.1, repeats: 2, ..paper }
        } else {
            Parameters { seconds: 2.0, warm_up_seconds: 0.5, repeats: 3, ..paper }
        };
        StudyOptions {
            binary,
            out,
            dir: None,
            command: Vec::new(),
            quick,
            load,
            setups: Vec::new(),
            settings: Settings::ALL.into(),
            workers: Vec::new(),
            hosts: None,
        }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        self.workers.iter().try_for_each(|&count| check_range("workers", count, 1, WORKERS_MAX))?;
        if self.setups().contains(&SetupChoice::Hosts) != self.hosts.is_some() {
            return Err(Error::Invalid(
                "the set-up `hosts` and a list of hosts go together".into(),
            ));
        }
        self.hosts.iter().try_for_each(HostOptions::check)?;
        self.load.check()
    }

    /// Each once, in the order of the page.
    pub(super) fn setups(&self) -> Vec<SetupChoice> {
        let is_chosen = |setup: &SetupChoice| match &self.setups[..] {
            [] => *setup != SetupChoice::Hosts || self.hosts.is_some(),
            chosen => chosen.contains(setup),
        };
        [SetupChoice::Hosts, SetupChoice::Host, SetupChoice::Alone]
            .into_iter()
            .filter(is_chosen)
            .collect()
    }

    /// Ordinary ones, in memory.
    pub(super) fn nodes(&self) -> LocalNodes {
        LocalNodes {
            binary: self.binary.clone(),
            workers: Cluster::default().workers,
            storage: Storage::Memory,
            io: Io::Auto,
            tls: false,
            layout: None,
            extra_lines: Vec::new(),
            baseline: None,
        }
    }
}

impl FromStr for SetupChoice {
    type Err = Error;

    fn from_str(text: &str) -> Result<SetupChoice, Error> {
        match &*text.to_lowercase() {
            "host" => Ok(SetupChoice::Host),
            "hosts" => Ok(SetupChoice::Hosts),
            "alone" => Ok(SetupChoice::Alone),
            _ => Err(Error::Invalid(format!(
                "`{text}` is not a set-up: choose host, hosts or alone"
            ))),
        }
    }
}

impl Settings {
    pub(super) const ALL: [Settings; 2] = [Settings::Paper, Settings::Defaults];

    pub(super) fn title(self) -> &'static str {
        match self {
            Settings::Paper => "the paper's settings",
            Settings::Defaults => "our defaults",
        }
    }
}

impl FromStr for Settings {
    type Err = Error;

    fn from_str(text: &str) -> Result<Settings, Error> {
        let found = Settings::ALL.into_iter().find(|each| each.to_string() == text.to_lowercase());
        found.ok_or_else(|| Error::Invalid(format!("`{text}` is neither paper nor defaults")))
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Settings::Paper => "paper",
            Settings::Defaults => "defaults",
        })
    }
}
