//! Which nodes are up, who coordinates what, and how far each replica has come.

use std::io;
use std::time::Duration;

use serde::Serialize;

use super::survey::{Respondent, Survey, deadline_after};
use super::{Problem, diagnosis, tolerance, upgrade};
use crate::cluster::Cluster;
use crate::support::printable;
use crate::version::Version;
use crate::wire::{Arrival, Blocker, Caller, Frame, NodeState};

/// A cluster as its workers describe it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The members, and any other node of the cluster file that is running.
    pub nodes: Vec<NodeStatus>,
    /// The groups' streams, then `all`.
    pub streams: Vec<StreamStatus>,
    /// What is wrong, and what to do about it. Empty when all is well.
    pub problems: Vec<Problem>,
    /// The active version, once the cluster has formed.
    pub version: Option<Version>,
    /// What an upgrade that has begun needs next.
    pub next_step: Option<String>,
    /// Once the cluster has formed: how many of its nodes may fail, whichever they are, without an
    /// end of service.
    pub failures_survived: Option<usize>,
    /// How many more may fail, beside those that do not vote now. Absent if those are too many.
    pub failures_left: Option<usize>,
    /// What the store or the file system holds, as of half a second ago.
    pub used_bytes: Option<u64>,
    /// What it may hold.
    pub limit_bytes: Option<u64>,
    /// Who has had certificates revoked, each as `ROLE NAME`.
    pub revoked: Vec<String>,
}

/// One node.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its name in the cluster file.
    pub name: String,
    /// Where it was asked: as in the cluster file, unless the cluster knows better.
    pub address: String,
    /// Every worker answered.
    pub up: bool,
    /// Every stream has admitted it, it has caught up, and it reaches a quorum.
    pub voting: bool,
    /// For over a second it has heard no coordinator of some stream.
    pub no_quorum: bool,
    /// It holds the service's state.
    pub replica: bool,
    /// Its part in the cluster, if it is up.
    pub state: Option<NodeState>,
    /// What is wrong with it, if anything is.
    pub problem: Option<String>,
    /// It has another cluster file, or certificates that do not go with ours.
    pub refused: bool,
    /// The release of psmr that its program is built on.
    pub release: Option<String>,
    /// The newest version that its program knows.
    pub newest_version: Option<Version>,
    /// Its workers' back end.
    pub io: Option<String>,
    /// The processor time that it has used since it started.
    pub cpu_seconds: Option<f64>,
    /// The memory that it holds.
    pub resident_bytes: Option<u64>,
    /// The room that is left for its data folder.
    pub disk_free_bytes: Option<u64>,
    /// Those that answered.
    pub workers: Vec<WorkerStatus>,
}

/// One worker of a node.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct WorkerStatus {
    /// Where it was asked.
    pub address: String,
    /// The core that it is pinned to, if any.
    pub core: Option<usize>,
    /// That core's NUMA node.
    pub numa_node: Option<usize>,
    /// The interface that it is bound to.
    pub interface: Option<String>,
    /// Its queue of that interface.
    pub queue: Option<u32>,
    /// With an interface: where its packets really arrive.
    pub arrival: Option<Arrival>,
    /// On a replica: how many decided slots of its group it has yet to execute.
    pub lag: Option<u64>,
    /// The commands that it has executed since it started, reads included.
    pub commands: u64,
    /// The barriers that it has led.
    pub barriers: u64,
    /// Those of its commands that it executed at a barrier.
    pub barrier_commands: u64,
}

/// One stream.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StreamStatus {
    /// A group's number, or `all`.
    pub name: String,
    /// The node that holds the highest ballot, if it has been elected.
    pub coordinator: Option<String>,
    /// By the latest roster, or while none is known by the cluster file.
    pub acceptors: Vec<String>,
    /// How many slots are decided.
    pub decided: u64,
    /// Rises with each election.
    pub ballot: u64,
    /// The version of the roster that its coordinator's members are of. It rises with each change.
    pub roster: Option<u64>,
}

impl ClusterStatus {
    /// Whether every node votes and every stream has a coordinator.
    pub fn ready(&self) -> bool {
        self.nodes.iter().all(|node| node.voting)
            && self.streams.iter().all(|stream| stream.coordinator.is_some())
    }

    /// The roster that every stream has come to, if each has a coordinator.
    pub(super) fn roster_version(&self) -> Option<u64> {
        self.streams.iter().map(|stream| stream.roster).min().flatten()
    }
}

/// Asks every worker how it stands, and waits up to `timeout` for those that are silent.
///
/// # Errors
///
/// If the cluster is not valid, or this process can have no transport. Nodes that are down are none.
pub fn status(cluster: &Cluster, timeout: Duration) -> io::Result<ClusterStatus> {
    let mut survey = Survey::new(cluster, cluster.workers, Caller::Admin, Some(Frame::AskReport))?;
    let finished = |each: &Respondent| each.report.is_some() || each.trouble.is_some();
    survey.collect(deadline_after(timeout), |all| all.each(finished))?;
    let all = &survey.respondents;
    let streams: Vec<_> =
        (0..=cluster.workers).map(|id| stream_status(cluster, id, &survey)).collect();
    let nodes = all.chunks(cluster.workers).filter_map(|workers| {
        let first = &workers[0];
        let replica =
            first.report.as_ref().map(|r| r.replica).or(survey.is_replica(cluster, first))?;
        Some((node_status(workers, replica, &streams), workers))
    });
    let nodes: Vec<_> = nodes.collect();
    let voters = nodes.iter().filter(|(node, _)| node.voting);
    let reports = voters.filter_map(|(_, workers)| workers[0].report.as_ref());
    let furthest = reports.max_by_key(|report| report.applied);
    let occupancy = furthest.and_then(|report| report.resources.occupancy);
    let mut problems = diagnosis::problems(cluster, &nodes, &streams, occupancy);
    let nodes = Vec::from_iter(nodes.into_iter().map(|(node, _)| node));
    let version = survey.active_version();
    let next_step = version.and_then(|active| upgrade::next_step(active, &nodes));
    let known = survey.roster();
    let roster = known.as_ref().map(|(_, roster)| roster);
    problems.extend(roster.into_iter().flat_map(|roster| tolerance::differences(cluster, roster)));
    let votes = |name: &str| nodes.iter().any(|it| it.voting && it.name.eq_ignore_ascii_case(name));
    let failures_survived = roster.and_then(|roster| tolerance::failures_left(roster, |_| true));
    let failures_left =
        roster.and_then(|roster| tolerance::failures_left(roster, |node| votes(&node.name)));
    let revoked = roster.into_iter().flat_map(|roster| roster.revocations.iter());
    Ok(ClusterStatus {
        nodes,
        streams,
        problems,
        version,
        next_step,
        failures_survived,
        failures_left,
        used_bytes: occupancy.map(|it| it.used_bytes),
        limit_bytes: occupancy.map(|it| it.limit_bytes),
        revoked: revoked.map(|(holder, _)| holder.to_string()).collect(),
    })
}

fn stream_status(cluster: &Cluster, id: usize, survey: &Survey) -> StreamStatus {
    let acceptors = match survey.roster() {
        Some((_, roster)) => {
            roster.acceptors[id].iter().map(|&node| roster.nodes[node].name.clone()).collect()
        }
        None => {
            cluster.acceptors[id].iter().map(|&node| cluster.nodes[node].name.clone()).collect()
        }
    };
    let reports = survey.respondents.iter().filter_map(|each| Some((each, each.report.as_ref()?)));
    let views = reports.flat_map(|(each, report)| report.streams.iter().map(move |s| (each, s)));
    let views = views.filter(|(_, view)| view.id == id);
    let ballot = views.clone().map(|(_, view)| view.ballot).max().unwrap_or_default();
    let coordinator = views.clone().find(|(_, view)| view.coordinating && view.ballot == ballot);
    StreamStatus {
        name: cluster.stream_name(id),
        coordinator: coordinator.map(|(each, _)| each.dialler.name.clone()),
        acceptors,
        decided: views.map(|(_, view)| view.decided).max().unwrap_or(0),
        ballot: ballot.round.into(),
        roster: coordinator.and_then(|(_, view)| view.roster),
    }
}

pub(super) fn blocker(workers: &[Respondent]) -> Option<Blocker> {
    workers[0].report.as_ref().filter(|it| it.state == NodeState::CatchingUp)?.blocker
}

fn node_status(workers: &[Respondent], replica: bool, streams: &[StreamStatus]) -> NodeStatus {
    let silent = workers.iter().find(|worker| worker.report.is_none());
    let first = workers[0].report.as_ref().filter(|_| silent.is_none());
    let state = first.map(|report| report.state);
    let reports = || workers.iter().filter_map(|worker| worker.report.as_ref());
    let no_quorum = reports().find_map(|report| report.no_quorum.as_ref());
    let problem = match silent {
        Some(worker) => {
            let cause = worker.trouble.as_deref().unwrap_or("no answer");
            Some(format!("{}: {cause}", worker.dialler.address()))
        }
        None if let Some(cause) = first.and_then(|report| report.stopped.as_ref()) => {
            Some(printable(&format!("it has stopped executing: {cause}")))
        }
        None if let Some(cause) = no_quorum => {
            let old = blocker(workers).filter(|&it| it == Blocker::OldFolder);
            let old = old.map_or(String::new(), |blocker| format!(". It is {blocker}"));
            Some(printable(&format!("no quorum: {cause}{old}")))
        }
        None if let Some(blocker) = blocker(workers) => Some(format!("it is {blocker}")),
        None => state.filter(|&state| state != NodeState::Member).map(|state| state.to_string()),
    };
    let worker_status = |(respondent, stream): (&Respondent, &StreamStatus)| {
        let report = respondent.report.as_ref()?;
        let placement = report.placement.as_ref();
        Some(WorkerStatus {
            address: respondent.dialler.address().to_string(),
            core: placement.and_then(|it| it.core),
            numa_node: placement.and_then(|it| it.numa_node),
            interface: placement.and_then(|it| it.interface.clone()),
            queue: placement.and_then(|it| it.queue),
            arrival: report.arrival.clone(),
            lag: report.applied.map(|applied| stream.decided.saturating_sub(applied)),
            commands: report.commands,
            barriers: report.barriers,
            barrier_commands: report.barrier_commands,
        })
    };
    let usage = first.and_then(|report| report.usage);
    let program = first.and(workers[0].info.as_ref()).map(|info| &info.program);
    NodeStatus {
        name: workers[0].dialler.name.clone(),
        address: workers[0].dialler.address().to_string(),
        up: silent.is_none(),
        voting: state == Some(NodeState::Member) && no_quorum.is_none(),
        no_quorum: no_quorum.is_some(),
        replica,
        state,
        problem,
        refused: workers.iter().any(|worker| worker.refuses),
        release: program.map(|program| printable(&program.release)),
        newest_version: program.map(|program| program.newest()),
        io: first.and_then(|report| Some(report.placement.as_ref()?.io.clone())),
        cpu_seconds: usage.map(|usage| usage.cpu_seconds),
        resident_bytes: usage.map(|usage| usage.resident_bytes),
        disk_free_bytes: first.and_then(|report| Some(report.resources.disk?.free_bytes)),
        workers: workers.iter().zip(streams).filter_map(worker_status).collect(),
    }
}
