//! Fault runs: real processes under load, with a checked history.
//!
//! A round carries out one plan of the `schedule` while the `clients` record a `history` through
//! their `driver`s. Once the cluster has recovered, the keys are read back and the `check` begins.

mod check;
mod clients;
mod driver;
mod history;
mod options;
mod queues;
mod report;
mod rounds;
mod schedule;
mod workload;

use std::sync::Arc;
use std::time::Instant;
use std::{fs, thread};

use self::clients::{Clients, RunContext};
pub use self::options::{Fault, Options};
use self::report::Property;
pub use self::report::{Report, Violation};
use psmr_local::{
    Context, Error, LocalCluster, LocalOptions, Network, RedisPorts, interrupt, storage_name,
};

use self::rounds::Rounds;
use self::schedule::NODES;
use crate::folders::FolderWatch;
use crate::scratch;

/// So small that every round has checkpoints, and a node that was away needs a snapshot.
const LOG_BYTES: &str = "log_bytes = \"128KiB\"";

/// Why a run ends early.
#[derive(Debug)]
enum Abort {
    /// The cluster is at fault.
    Violation(Violation),
    /// The run itself is.
    Error(Error),
}

impl From<Violation> for Abort {
    fn from(violation: Violation) -> Abort {
        Abort::Violation(violation)
    }
}

impl From<Error> for Abort {
    fn from(error: Error) -> Abort {
        match error {
            Error::NodeExited { .. } | Error::Unavailable(_) => {
                Property::Progress.violated(error).into()
            }
            _ => Abort::Error(error),
        }
    }
}

/// Starts three nodes, and puts them through rounds of faults until the run is over or a round fails.
/// `announce` is given a line of text as each round begins.
///
/// A broken promise is part of the report, and no error.
pub fn run(options: &Options, announce: impl FnMut(&str) + Send) -> Result<Report, Error> {
    options.check()?;
    let (faults, network) = choose_faults(&options.faults)?;
    let dir = scratch::folder(options.dir.as_deref())?;
    let mut nodes = options.nodes.in_folder(dir.path(), NODES.len());
    nodes.redis = Some(RedisPorts::Any);
    if !nodes.extra_lines.iter().any(|line| line.trim_start().starts_with("log_bytes")) {
        nodes.extra_lines.push(LOG_BYTES.into());
    }

    let seed = options.seed.unwrap_or_else(|| fastrand::u64(..1_000_000_000));
    let storage = storage_name(nodes.storage);
    let mut report = Report { seed, storage, faults, ..Report::default() };
    let network = network.map(Arc::new);
    let work = || run_cluster(options, &nodes, network.clone(), &mut report, announce);
    match &network {
        Some(network) => network.hub().run(work)?,
        None => work()?,
    }
    // Ctrl-C reaches the nodes too, and that is no fault of theirs.
    interrupt::check()?;
    if let Some(violation) = &report.violation {
        let path = dir.path().join("violation.txt");
        let text = format!("{violation}\n{}", violation.history);
        fs::write(&path, text).trying_to(format_args!("write {}", path.display()))?;
        report.kept = Some(dir.keep());
    }
    Ok(report)
}

fn choose_faults(asked: &[Fault]) -> Result<(Vec<Fault>, Option<Network>), Error> {
    let mut faults = Fault::ALL.to_vec();
    faults.retain(|fault| asked.is_empty() || asked.contains(fault));
    match faults.contains(&Fault::Partition).then(|| Network::new(NODES.len())).transpose() {
        Err(error) if asked.is_empty() => {
            tracing::warn!("there will be no partitions: {error}");
            faults.retain(|&fault| fault != Fault::Partition);
            Ok((faults, None))
        }
        network => Ok((faults, network?)),
    }
}

fn run_cluster(
    options: &Options,
    nodes: &LocalOptions,
    network: Option<Arc<Network>>,
    report: &mut Report,
    announce: impl FnMut(&str),
) -> Result<(), Error> {
    let mut local = LocalCluster::start_in(nodes, network.clone())?;
    local.wait_ready(options.patience)?;
    let (cluster, origin) = (local.cluster().clone(), Instant::now());
    let context = RunContext {
        options,
        seed: report.seed,
        cluster: &cluster,
        network: network.as_deref(),
        origin,
    };
    let folders = FolderWatch::start(&cluster)?;
    let ended = thread::scope(|scope| {
        Rounds::new(context, local, report)?.run(&Clients::start(scope, context), announce)
    });
    report.seconds = origin.elapsed().as_secs_f64();
    report.checkpoints = folders.checkpoints();
    match ended {
        Ok(()) => {}
        Err(Abort::Violation(violation)) => report.violation = Some(violation),
        Err(Abort::Error(error)) => return Err(error),
    }
    Ok(())
}
