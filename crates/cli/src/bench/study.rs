//! `psmr bench study`: many measurements, and their report.

use std::env;
use std::path::{Path, PathBuf};

use clap::builder::PossibleValuesParser;
use psmr_bench::{HostOptions, Settings, SetupChoice, StudyOptions, study, study_names};

use super::tidily;
use crate::failure::Failure;
use crate::output;
use crate::target::TargetOptions;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Which study to run
    #[arg(value_parser = PossibleValuesParser::new(study_names()), ignore_case = true)]
    name: String,
    /// The folder for the CSV files, the plots and index.html
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Take a first look: fewer keys, fewer points and shorter repeats
    #[arg(long)]
    quick: bool,
    /// Where servers get their temporary folders [default: $TMPDIR or /tmp]
    #[arg(long)]
    dir: Option<PathBuf>,
    #[command(flatten)]
    load: Load,
    #[command(flatten)]
    experiments: Experiments,
    #[command(flatten)]
    others: OtherHosts,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The paper's six experiments")]
struct Experiments {
    /// Any of host, hosts and alone [default: host,alone, and hosts with --hosts]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    setups: Vec<SetupChoice>,
    /// The paper's settings, our defaults, or both
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "paper,defaults")]
    settings: Vec<Settings>,
    /// The numbers of worker threads to try [default: 1,2,4,6,8, or fewer with --quick]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    workers: Vec<usize>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Other hosts")]
struct OtherHosts {
    /// Also run the nodes on these hosts, whose traffic is not encrypted
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    hosts: Vec<String>,
    /// Run their clients on these hosts [default: on this one]
    #[arg(long, value_name = "LIST", value_delimiter = ',', requires = "hosts")]
    client_hosts: Vec<String>,
    /// What runs a command on a host, when both are added to its words
    #[arg(long, value_name = "WORDS", default_value = "ssh", requires = "hosts")]
    launcher: String,
    /// Where psmr is on those hosts [default: where it is here]
    #[arg(long, value_name = "PATH", requires = "hosts")]
    remote_psmr: Option<String>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Each point")]
struct Load {
    /// How many keys to load [default: 10000000, or 100000 with --quick]
    #[arg(long)]
    keys: Option<u64>,
    /// How many clients send commands [default: 50]
    #[arg(long)]
    clients: Option<usize>,
    /// The most commands that each client keeps unanswered [default: 50]
    #[arg(long)]
    window: Option<usize>,
    /// Threads that the clients are spread over [default: 1]
    #[arg(long)]
    threads: Option<usize>,
    /// How long to measure each repeat [default: 2, or 0.2 with --quick]
    #[arg(long)]
    seconds: Option<f64>,
    /// How long to run before each repeat [default: 0.5, or 0.1 with --quick]
    #[arg(long, value_name = "SECONDS")]
    warm_up: Option<f64>,
    /// How often to measure [default: 3, or 2 with --quick]
    #[arg(long)]
    repeats: Option<usize>,
}

pub(super) fn run(arguments: Arguments, target: &TargetOptions) -> Result<(), Failure> {
    if target.config.is_some() {
        return Err(Failure::usage("a study starts its own clusters, and takes no --config"));
    }
    let Arguments { name, out, quick, dir, load, experiments, others } = arguments;
    let binary = super::binary()?;
    let mut options = StudyOptions::new(binary, out, quick);
    (options.dir, options.hosts) = (dir, others.into_options(&options.binary));
    let Experiments { setups, settings, workers } = experiments;
    (options.setups, options.settings, options.workers) = (setups, settings, workers);
    let words = env::args_os().skip(1).map(|word| output::printable(word.as_encoded_bytes()));
    options.command = ["psmr".to_owned()].into_iter().chain(words).collect();
    load.apply(&mut options, target);
    let page = tidily(|| study(&name.to_lowercase(), &options))?;
    output::print(format!("{}\n", page.display()))
}

pub(super) fn agent() -> Result<(), Failure> {
    let binary = super::binary()?;
    tidily(|| psmr_bench::agent(&binary))
}

impl OtherHosts {
    fn into_options(self, binary: &Path) -> Option<HostOptions> {
        (!self.hosts.is_empty()).then(|| HostOptions {
            launcher: self.launcher.split_whitespace().map(String::from).collect(),
            binary: self.remote_psmr.unwrap_or_else(|| binary.display().to_string()),
            nodes: self.hosts,
            clients: self.client_hosts,
        })
    }
}

impl Load {
    fn apply(self, options: &mut StudyOptions, target: &TargetOptions) {
        let load = &mut options.load;
        load.keys = self.keys.unwrap_or(load.keys);
        load.clients = self.clients.unwrap_or(load.clients);
        load.window = self.window.unwrap_or(load.window);
        load.threads = self.threads.unwrap_or(load.threads);
        load.seconds = self.seconds.unwrap_or(load.seconds);
        load.warm_up_seconds = self.warm_up.unwrap_or(load.warm_up_seconds);
        load.repeats = self.repeats.unwrap_or(load.repeats);
        load.timeout_seconds = target.timeout.map_or(load.timeout_seconds, |t| t.as_secs_f64());
    }
}
