//! `psmr status`: nodes, streams, coordinators and lag.

use std::io::{self, IsTerminal};
use std::thread;
use std::time::Duration;

use indicatif::HumanBytes;
use psmr_runtime::admin::{
    self, ClusterStatus, NodeState, NodeStatus, Problem, StreamStatus, WorkerStatus,
};

use crate::failure::Failure;
use crate::output::{self, or_dash, printable};
use crate::services::{self, BuiltIn};
use crate::target::TargetOptions;

/// Short, because one node that hangs holds the whole answer up for this long.
const TIMEOUT: Duration = Duration::from_secs(2);
const WATCH_INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Show it anew every second, until Ctrl-C. JSON then takes one line each time
    #[arg(long)]
    watch: bool,
}

pub(crate) fn run(arguments: &Arguments, target: &TargetOptions) -> Result<(), Failure> {
    let cluster = target.load()?;
    let service = BuiltIn::of(&cluster)?;
    let timeout = target.timeout.unwrap_or(TIMEOUT);
    let look = || admin::status(&cluster, timeout).map_err(Failure::from);
    if arguments.watch {
        return watch(look, arguments.json);
    }
    let status = look()?;
    if arguments.json {
        output::print_json(&status)?;
    } else {
        output::print(render(&status))?;
    }
    if status.nodes.iter().any(|node| node.up) {
        return services::compare_settings(&cluster, service.as_ref(), timeout);
    }
    match status.nodes.iter().filter(|node| node.refused).find_map(|node| node.problem.as_ref()) {
        Some(refusal) => Err(Failure::usage(refusal)),
        None => Err(Failure::unavailable("no node answers")),
    }
}

/// Ends once nobody reads.
fn watch(look: impl Fn() -> Result<ClusterStatus, Failure>, json: bool) -> Result<(), Failure> {
    loop {
        let status = look()?;
        let text = match (json, io::stdout().is_terminal()) {
            (true, _) => serde_json::to_string(&status).map_err(Failure::unavailable)? + "\n",
            (false, true) => CLEAR_SCREEN.to_owned() + &render(&status),
            (false, false) => render(&status) + "\n",
        };
        if !output::print_if_read(text.as_bytes())? {
            return Ok(());
        }
        thread::sleep(WATCH_INTERVAL);
    }
}

fn render(status: &ClusterStatus) -> String {
    let nodes = status.nodes.iter().map(node_row);
    let streams = status.streams.iter().map(stream_row);
    let mut sections = vec![
        output::table(
            ["NODE", "ADDRESS", "STATE", "IO", "CORES", "LAG", "MEMORY", "RELEASE", "VERSION"],
            nodes,
        ),
        output::table(["STREAM", "COORDINATOR", "ACCEPTORS", "DECIDED"], streams),
    ];
    let workers =
        || status.nodes.iter().flat_map(|node| node.workers.iter().map(move |w| (node, w)));
    if workers().any(|(_, worker)| worker.interface.is_some()) {
        let headings =
            ["NODE", "WORKER AT", "CORE", "NUMA", "INTERFACE", "QUEUE", "PACKETS ARRIVE ON"];
        sections.push(output::table(headings, workers().map(worker_row)));
    }
    let usage = status.used_bytes.map(HumanBytes).zip(status.limit_bytes.map(HumanBytes));
    sections.extend(usage.map(|(used, limit)| format!("holds: {used} of {limit}\n")));
    let revoked = Some(status.revoked.join(", ")).filter(|it| !it.is_empty());
    sections.extend(revoked.map(|holders| format!("revoked: {holders}\n")));
    sections.extend(status.failures_survived.map(|most| survives(most, status.failures_left)));
    sections.extend(status.version.map(|active| {
        let step = status.next_step.as_ref().map(|step| format!("  {}\n", printable(step)));
        format!("active: {active}\n{}", step.unwrap_or_default())
    }));
    let problem = |Problem { subject, finding, advice, .. }: &Problem| {
        format!("{}: {}\n  {}\n", printable(subject), printable(finding), printable(advice))
    };
    sections.extend(status.problems.iter().map(problem).reduce(|all, lines| all + &lines));
    sections.join("\n")
}

fn survives(most: usize, left: Option<usize>) -> String {
    let design = match most {
        0 => "no failure".into(),
        1 => "the failure of any 1 node".into(),
        _ => format!("the failure of any {most} nodes"),
    };
    match left {
        Some(left) if left == most => format!("survives: {design}\n"),
        Some(left @ 1..) => format!("survives: {design}; as things stand, {left} more\n"),
        Some(0) => format!("survives: {design}; as things stand, no more\n"),
        None => format!("survives: {design}; as things stand, too few are up\n"),
    }
}

fn node_row(node: &NodeStatus) -> [String; 9] {
    let state = match node.state {
        _ if node.refused => "refuses",
        None => "down",
        _ if node.no_quorum => "no quorum",
        Some(NodeState::Member) => "up",
        Some(NodeState::Forming) => "forming",
        Some(NodeState::CatchingUp) => "catching up",
        Some(NodeState::Stopped) => "not executing",
        Some(_) => "stranger",
    };
    let cores = node.workers.iter().filter_map(|worker| Some(worker.core?.to_string()));
    [
        node.name.clone(),
        node.address.clone(),
        state.to_owned(),
        or_dash(node.io.as_ref()),
        or_dash(cores.reduce(|all, core| format!("{all},{core}"))),
        or_dash(node.workers.iter().filter_map(|worker| worker.lag).max()),
        or_dash(node.resident_bytes.map(|bytes| format!("{} MiB", bytes >> 20))),
        or_dash(node.release.as_ref()),
        or_dash(node.newest_version.map(|version| version.service)),
    ]
}

fn worker_row((node, worker): (&NodeStatus, &WorkerStatus)) -> [String; 7] {
    [
        node.name.clone(),
        worker.address.clone(),
        or_dash(worker.core),
        or_dash(worker.numa_node),
        or_dash(worker.interface.as_ref()),
        or_dash(worker.queue),
        or_dash(worker.arrival.as_ref()),
    ]
}

fn stream_row(stream: &StreamStatus) -> [String; 4] {
    let coordinator = or_dash(stream.coordinator.as_ref());
    [stream.name.clone(), coordinator, stream.acceptors.join(","), stream.decided.to_string()]
}
