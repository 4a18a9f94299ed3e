//! `psmr bench faults`: faults on real processes, with a checked history.

use std::path::PathBuf;
use std::time::Duration;

use psmr_bench::faults::{self, Fault, Options};

use super::{Nodes, print, tidily};
use crate::failure::Failure;
use crate::output;
use crate::target::TargetOptions;

const SECONDS_DEFAULT: f64 = 60.0;
const PATIENCE_DEFAULT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Begin no round after so long [default: 60, unless --rounds is given]
    #[arg(long)]
    seconds: Option<f64>,
    /// Stop after so many rounds
    #[arg(long)]
    rounds: Option<u32>,
    /// Decides the faults and their times [default: a random one]
    #[arg(long)]
    seed: Option<u64>,
    /// Any of kill, pause, wipe and partition, with commas [default: all, but partition only as root]
    #[arg(long, value_delimiter = ',')]
    faults: Vec<Fault>,
    /// Where to make the run's temporary folder [default: $TMPDIR or /tmp]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    nodes: Nodes,
}

pub(super) fn run(arguments: Arguments, target: &TargetOptions) -> Result<(), Failure> {
    let Arguments { seconds, rounds, seed, faults, dir, json, nodes } = arguments;
    if target.config.is_some() {
        return Err(Failure::usage("a fault run starts its own nodes, and takes no --config"));
    }
    let options = Options {
        nodes: nodes.into_options()?,
        dir,
        faults,
        seed,
        seconds: seconds.or(rounds.is_none().then_some(SECONDS_DEFAULT)),
        rounds,
        patience: target.timeout.unwrap_or(PATIENCE_DEFAULT),
    };
    let report = tidily(|| faults::run(&options, output::remark))?;
    print(&report, json)?;
    match report.violation.zip(report.kept) {
        Some((violation, kept)) => Err(Failure::refused(format!(
            "{violation}\nThe history, and the nodes' logs and data, are in {}",
            kept.display()
        ))),
        None => Ok(()),
    }
}
