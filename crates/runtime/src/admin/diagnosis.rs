//! What is wrong with a cluster, and what an operator can do about it.

use serde::Serialize;

use super::status::blocker;
use super::survey::Respondent;
use super::{NodeStatus, StreamStatus, shortages};
use crate::cluster::{Cluster, Storage};
use crate::membership::Phase;
use crate::service::Occupancy;
use crate::support::printable;
use crate::time::describe_error;
use crate::wire::{Blocker, NodeState};

/// Under full load a healthy replica is a few thousand slots behind at most.
const LAG_SLOTS_MAX: u64 = 20_000;
const WAY_OUT: &str =
    "If a quorum's folders are gone for good, `psmr backup --offline` saves what a replica's holds";

/// One thing that is wrong.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// `node NAME`, `stream NAME` or `cluster NAME`.
    pub subject: String,
    /// What is wrong.
    pub finding: String,
    /// What to do.
    pub advice: String,
}

/// A finding and its advice.
pub(super) type Remark = (String, String);

/// A node, and its workers' answers.
type Answered<'a> = (NodeStatus, &'a [Respondent]);

pub(super) fn problems(
    file: &Cluster,
    nodes: &[Answered<'_>],
    streams: &[StreamStatus],
    occupancy: Option<Occupancy>,
) -> Vec<Problem> {
    let mut problems = Vec::new();
    let mut add = |kind, name: &str, (finding, advice): Remark| {
        let subject = printable(&format!("{kind} {name}"));
        problems.push(Problem {
            subject,
            finding: printable(&finding),
            advice: printable(&advice),
        });
    };
    let has_quorum = streams.iter().all(|stream| lacking(stream, nodes).is_none());
    for (node, workers) in nodes {
        let remarks = [
            disk(workers).or_else(|| state(file, node, workers, nodes, has_quorum)),
            role(node, file),
            dissent(node, workers, nodes),
            lag(node),
            clock(workers),
            steering(node),
        ];
        let report = workers[0].report.iter();
        let shortages = report.flat_map(|it| shortages::of_node(&node.name, &it.resources));
        let remarks = remarks.into_iter().flatten().chain(shortages);
        remarks.for_each(|remark| add("node", &node.name, remark));
    }
    let fullness = occupancy.and_then(shortages::of_service);
    restore(nodes)
        .into_iter()
        .chain(fullness)
        .for_each(|remark| add("cluster", &file.name, remark));
    // With no node up, or no cluster yet, the streams add nothing.
    let runs = nodes.iter().any(|(node, _)| node.up && node.state != Some(NodeState::Forming));
    for stream in streams.iter().filter(|_| runs) {
        vacancy(stream, nodes).into_iter().for_each(|remark| add("stream", &stream.name, remark));
    }
    problems
}

fn state(
    file: &Cluster,
    node: &NodeStatus,
    workers: &[Respondent],
    nodes: &[Answered<'_>],
    has_quorum: bool,
) -> Option<Remark> {
    let name = &node.name;
    let advice = match node.state {
        _ if node.refused => {
            "Use the same cluster file and its certificates here and there, and programs that go \
             together"
                .into()
        }
        None if !has_quorum && file.storage == Storage::Memory => {
            "Start it, or read its log".into()
        }
        None if !has_quorum => format!("Start it, or read its log. {WAY_OUT}"),
        None => format!(
            "Start it, or read its log. If its host is gone for good, run `psmr member replace \
             {name} NEW`"
        ),
        Some(NodeState::Forming) if file.storage == Storage::Disk && is_waiting(&workers[0]) => {
            "For a new cluster, start every node and run `psmr form`, or `psmr restore`. If it \
             has held data, see that the folders are mounted, and start the nodes again"
                .into()
        }
        Some(NodeState::Forming) if nodes.iter().all(|(node, _)| node.up) => {
            "If this lasts, the nodes' cluster files differ, or one cannot reach another: their \
             logs say which"
                .into()
        }
        Some(NodeState::Forming) => "Start every node of the cluster file".into(),
        Some(NodeState::Stranger) if !has_quorum && file.storage == Storage::Disk => {
            format!(
                "It is empty, and no quorum is left to admit it: see that its folder is \
             mounted. {WAY_OUT}"
            )
        }
        Some(NodeState::Stranger) => format!(
            "At its old address a quorum admits it by itself. Otherwise run `psmr member add \
             {name}`, or `psmr member replace {name}` if the cluster knows the name"
        ),
        Some(NodeState::Stopped) => {
            "Restart it on the program of a node that goes on, and stop none of those meanwhile: \
             only they have the latest state"
                .into()
        }
        Some(_) if node.no_quorum => "Start the nodes that are down, and check the network".into(),
        Some(_) => match blocker(workers) {
            Some(Blocker::NoTime) => {
                "If this lasts, set the clocks right, or start the nodes that are down"
            }
            Some(Blocker::OldFolder) => {
                "Start the nodes that are down, and replace any that is gone for good"
            }
            None => "Wait, and stop no other node meanwhile",
        }
        .into(),
    };
    Some((node.problem.clone()?, advice))
}

fn is_waiting(node: &Respondent) -> bool {
    node.info.as_ref().is_some_and(|info| info.phase == Phase::Waiting)
}

fn restore(nodes: &[Answered<'_>]) -> Option<Remark> {
    let mut reports = nodes.iter().filter_map(|(_, workers)| workers[0].report.as_ref());
    reports.any(|report| report.is_restoring).then(|| {
        let advice = "Wait for `psmr restore`, or run it again if it was interrupted";
        ("it refuses commands until a restore is finished".into(), advice.into())
    })
}

/// A node's role is the one in its own file, which the others take on trust.
fn role(node: &NodeStatus, file: &Cluster) -> Option<Remark> {
    let in_file = file.nodes[file.node(&node.name).ok()?].replica;
    let finding = match node.replica {
        true => "it holds the state, but this cluster file makes it only an acceptor",
        false => "it holds no state, but this cluster file makes it a replica",
    };
    let advice = "Correct the file, or remove the node and add it again with an empty folder";
    (node.replica != in_file).then(|| (finding.into(), advice.into()))
}

fn disk(workers: &[Respondent]) -> Option<Remark> {
    let mut streams = workers.iter().flat_map(|each| &each.report).flat_map(|it| &it.streams);
    streams.any(|stream| stream.disk_stuck).then(|| {
        let advice = "Check its disk, and stop no other node meanwhile";
        ("its disk does not keep up, so its votes are missing".into(), advice.into())
    })
}

fn dissent(node: &NodeStatus, workers: &[Respondent], nodes: &[Answered<'_>]) -> Option<Remark> {
    let others = &workers[0].report.as_ref()?.differs_from;
    let replicas = nodes.iter().filter(|(node, _)| node.replica).count();
    let advice = match 2 * others.len() > replicas {
        true => format!(
            "Keep a copy of {}'s folder, and run `psmr check`. If the others agree and run the same \
             program, wipe it, and look for what is not deterministic in the service",
            node.name
        ),
        false => "Run `psmr check` to see which replica is outvoted".into(),
    };
    let finding = format!("ITS STATE DIFFERS from that of {}", others.join(", "));
    (!others.is_empty()).then_some((finding, advice))
}

fn lag(node: &NodeStatus) -> Option<Remark> {
    let lag = node.workers.iter().filter_map(|worker| worker.lag).max()?;
    let advice = "If this does not shrink, check what else uses its cores and its links";
    (node.voting && lag > LAG_SLOTS_MAX)
        .then(|| (format!("it is {lag} slots behind"), advice.into()))
}

fn clock(workers: &[Respondent]) -> Option<Remark> {
    let error = describe_error(workers[0].report.as_ref()?.clock_fault_us?);
    let advice = "Set it right, and keep it so. The cluster follows the clocks of a majority";
    Some((format!("within the last minute its clock has been {error}"), advice.into()))
}

fn steering(node: &NodeStatus) -> Option<Remark> {
    let on_queue = node.workers.iter().map(|worker| worker.arrival.as_ref()?.on_queue);
    let (worker, _) = on_queue.enumerate().find(|(_, on_queue)| *on_queue == Some(false))?;
    let advice = "Run `psmr tune apply` on its host, or give each worker an interface of its own";
    Some((format!("packets for worker {worker} arrive on other queues"), advice.into()))
}

/// The acceptors of `stream` that are down or empty, if the others make no quorum.
fn lacking<'a>(stream: &'a StreamStatus, nodes: &[Answered<'_>]) -> Option<Vec<&'a str>> {
    let is_there = |node: &NodeStatus| node.up && node.state != Some(NodeState::Stranger);
    let is_away = |name: &&str| !nodes.iter().any(|(node, _)| node.name == *name && is_there(node));
    let away = Vec::from_iter(stream.acceptors.iter().map(String::as_str).filter(is_away));
    // One on an old folder counts again only once it has heard from all the others.
    let is_old = |(node, workers): &&Answered<'_>| {
        stream.acceptors.contains(&node.name) && blocker(workers) == Some(Blocker::OldFolder)
    };
    let old = if away.is_empty() { 0 } else { nodes.iter().filter(is_old).count() };
    (2 * (away.len() + old) >= stream.acceptors.len()).then_some(away)
}

fn vacancy(stream: &StreamStatus, nodes: &[Answered<'_>]) -> Option<Remark> {
    let advice = match lacking(stream, nodes) {
        Some(away) => format!("It lacks a quorum: start {} with its data", away.join(" or ")),
        None => "If this outlasts an election, see to the nodes above, and to the network".into(),
    };
    stream.coordinator.is_none().then(|| ("it has no coordinator, so commands wait".into(), advice))
}
