//! `psmr bench`: measurements.

use std::env;

use psmr_bench::{LocalNodes, Parameters, RunOptions, Shares, Workload};
use psmr_kvstore::Layout;
use psmr_runtime::{Cluster, Io, Storage};
use serde::Deserialize;
use serde::de::value::{self, StrDeserializer};

use crate::failure::Failure;
use crate::output;
use crate::target::Target;

#[derive(clap::Subcommand)]
pub(crate) enum Arguments {
    /// Measure the cluster in --config, or else three local nodes started for the purpose
    Run {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        load: Load,
        #[command(flatten)]
        nodes: Nodes,
    },
}

#[derive(clap::Args)]
#[command(next_help_heading = "Load")]
pub(crate) struct Load {
    /// read, update, insert-delete or mixed
    #[arg(long, default_value_t)]
    workload: Workload,
    /// The mixed workload's percentages of read, update and insert-delete
    #[arg(long, default_value_t)]
    shares: Shares,
    /// How many keys to load first
    #[arg(long, default_value_t = Parameters::default().keys)]
    keys: u64,
    /// How many clients send commands
    #[arg(long, default_value_t = Parameters::default().clients)]
    clients: usize,
    /// The most commands that each client keeps unanswered
    #[arg(long, default_value_t = Parameters::default().window)]
    window: usize,
    /// Threads that the clients are spread over
    #[arg(long, default_value_t = Parameters::default().threads)]
    threads: usize,
    /// Send this many commands a second [default: the next one after each reply]
    #[arg(long)]
    rate: Option<u64>,
    /// How long to measure each round
    #[arg(long, default_value_t = Parameters::default().seconds)]
    seconds: f64,
    /// How long to run before each round's measurement
    #[arg(long, value_name = "SECONDS", default_value_t = Parameters::default().warm_up_seconds)]
    warm_up: f64,
    /// How many rounds to measure
    #[arg(long, default_value_t = Parameters::default().repeats)]
    repeats: usize,
    /// Also measure one unreplicated Redis in each round
    #[arg(long)]
    redis: bool,
}

#[derive(Default, PartialEq, clap::Args)]
#[command(next_help_heading = "Local nodes")]
pub(crate) struct Nodes {
    /// Keep the state in memory, as this version always does
    #[arg(long)]
    memory: bool,
    /// Workers on each node [default: 2]
    #[arg(long)]
    workers: Option<usize>,
    /// auto, uring or epoll [default: auto]
    #[arg(long)]
    io: Option<Io>,
    /// partitioned, or the paper's shared tree [default: partitioned]
    #[arg(long, value_parser = parse_layout)]
    layout: Option<Layout>,
    /// A top-level line for the cluster file, such as 'reads = "ordered"'; may be repeated
    #[arg(long, value_name = "LINE")]
    set: Vec<String>,
}

pub(crate) fn run(arguments: Arguments, target: &Target) -> Result<(), Failure> {
    let Arguments::Run { json, load, nodes } = arguments;
    let options = RunOptions { target: nodes.choose(target)?, parameters: load.parameters(target) };
    let report = psmr_bench::run(options)?;
    if json { output::print_json(&report) } else { output::print(format!("{report}\n")) }
}

impl Load {
    fn parameters(self, target: &Target) -> Parameters {
        let timeout_seconds = target.timeout.map(|timeout| timeout.as_secs_f64());
        Parameters {
            workload: self.workload,
            shares: self.shares,
            keys: self.keys,
            clients: self.clients,
            window: self.window,
            threads: self.threads,
            rate: self.rate,
            seconds: self.seconds,
            warm_up_seconds: self.warm_up,
            timeout_seconds: timeout_seconds.unwrap_or(Parameters::default().timeout_seconds),
            repeats: self.repeats,
            redis: self.redis,
        }
    }
}

impl Nodes {
    fn choose(self, target: &Target) -> Result<psmr_bench::Target, Failure> {
        if let Some(file) = target.named_file() {
            // Every cluster is in memory, so that flag alone asks for nothing untrue.
            if self != (Nodes { memory: self.memory, ..Nodes::default() }) {
                return Err(Failure::usage(format!(
                    "--workers, --io, --layout and --set shape local nodes, and cannot change the \
                     cluster in {}",
                    file.display()
                )));
            }
            return Ok(psmr_bench::Target::File(file));
        }
        Ok(psmr_bench::Target::Local(LocalNodes {
            binary: env::current_exe().map_err(Failure::unavailable)?,
            workers: self.workers.unwrap_or(Cluster::default().workers),
            storage: if self.memory { Storage::Memory } else { Storage::Disk },
            io: self.io.unwrap_or_default(),
            layout: self.layout.unwrap_or_default(),
            extra_lines: self.set,
        }))
    }
}

fn parse_layout(name: &str) -> Result<Layout, value::Error> {
    Layout::deserialize(StrDeserializer::new(name))
}
