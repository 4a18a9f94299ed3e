//! `psmr bench alone`: one replica of each system, replaying recorded logs.

use std::path::PathBuf;

use psmr_bench::baselines::Curve;
use psmr_bench::{Contender, Parameters, Workload};
use psmr_kvstore::Layout;

use super::{Nodes, tidily};
use crate::failure::Failure;
use crate::output;
use crate::target::TargetOptions;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// What to compare with the first: psmr:K, paper-merge:K, smr, sp-smr:K or unrelated:K
    #[arg(long, value_delimiter = ',', default_value = "smr,psmr:2,unrelated:2")]
    systems: Vec<Contender>,
    /// The percentages of inserts and deletes among reads, in the paper's shared tree
    #[arg(long, value_name = "PERCENTS", value_delimiter = ',', default_value = "0")]
    dependent: Vec<f64>,
    /// Measure transactions that each put ten keys, in the default layout
    #[arg(long, conflicts_with = "dependent")]
    multi_put: bool,
    /// How many keys to load first
    #[arg(long, default_value_t = Workload::Read.usual_keys())]
    keys: u64,
    /// How long to record each round
    #[arg(long, default_value_t = 1.0)]
    seconds: f64,
    /// How many rounds to measure at each percentage
    #[arg(long, default_value_t = 3)]
    repeats: usize,
    /// Where the recordings get their temporary folders [default: $TMPDIR or /tmp]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(arguments: Arguments, target: &TargetOptions) -> Result<(), Failure> {
    if target.config.is_some() {
        return Err(Failure::usage("`bench alone` starts its own clusters, and takes no --config"));
    }
    let Arguments { systems, dependent, multi_put, keys, seconds, repeats, dir, json } = arguments;
    let (workload, layout, dependent) = match multi_put {
        true => (Workload::MultiPut, Layout::Partitioned, vec![100.0]),
        false => (Workload::Mixed, Layout::Shared, dependent),
    };
    let nodes = Nodes { layout: Some(layout), ..Nodes::default() }.into_options()?;
    let load = Parameters {
        workload,
        keys,
        seconds,
        repeats,
        warm_up_seconds: 0.0,
        ..Parameters::default()
    };
    let curve = tidily(|| Curve::measure(&nodes, &systems, &dependent, &load, dir.as_deref()))?;
    if json { output::print_json(&curve) } else { output::print(curve.to_string()) }
}
