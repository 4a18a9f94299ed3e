//! Moves partitions between groups while the cluster serves.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::AdminError;
use super::survey::{ASK_EVERY, Survey, deadline_after};
use crate::cluster::Cluster;
use crate::groups::{COMMANDS_PER_GROUP_MIN, Load, LoadReport, PartitionMap};
use crate::wire::{Action, Caller, Frame, Run};

/// How long a replica that has not answered is waited for, once another has.
const STRAGGLER_WAIT: Duration = Duration::from_millis(200);

/// Which partitions to move.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Moves<'a> {
    /// Those that even out the load, which is measured for so long.
    ByLoad(Duration),
    /// These partitions, each to its group.
    ByHand(&'a [(usize, usize)]),
    /// All, back to where they started.
    Reset,
}

/// What a move changes.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Rebalancing {
    /// The partitions that change their group.
    pub moved: Vec<usize>,
    /// As it was found.
    pub before: Balance,
    /// The same measured commands, counted under the new map.
    pub after: Balance,
}

/// The groups under one map.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Balance {
    /// By group.
    pub groups: Vec<GroupBalance>,
    /// The busiest group's commands as a multiple of the mean, if any were measured.
    pub busiest: Option<f64>,
}

/// One group's share.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct GroupBalance {
    /// Those that it owns.
    pub partitions: Vec<usize>,
    /// The one-group commands that ran on them while the load was measured.
    pub commands: u64,
}

/// Makes the `moves`, and waits until a replica has. `timeout` is on top of any measuring.
///
/// # Errors
///
/// If the moves name what does not exist, there is too little load to go by, or the cluster does not
/// answer.
pub fn rebalance(
    cluster: &Cluster,
    moves: Moves<'_>,
    timeout: Duration,
) -> Result<Rebalancing, AdminError> {
    let mut survey = Survey::new(cluster, 1, Caller::Admin, None)?;
    let plan = Plan::draw(cluster, &mut survey, moves, timeout)?;
    if plan.owners != plan.map.owners() {
        plan.carry_out(cluster, &mut survey, deadline_after(timeout))?;
    }
    Ok(plan.describe(cluster))
}

/// What [`rebalance`] would do now. It moves nothing.
///
/// # Errors
///
/// As for `rebalance`.
pub fn plan_rebalance(
    cluster: &Cluster,
    moves: Moves<'_>,
    timeout: Duration,
) -> Result<Rebalancing, AdminError> {
    let mut survey = Survey::new(cluster, 1, Caller::Admin, None)?;
    Ok(Plan::draw(cluster, &mut survey, moves, timeout)?.describe(cluster))
}

struct Plan {
    map: PartitionMap,
    load: Load,
    owners: Vec<u8>,
}

impl Plan {
    fn draw(
        cluster: &Cluster,
        survey: &mut Survey,
        moves: Moves<'_>,
        timeout: Duration,
    ) -> Result<Self, AdminError> {
        let first = LoadReports::take(cluster, survey, deadline_after(timeout))?;
        let (mut map, mut load) = (first.map.clone(), Load::default());
        let owners = match moves {
            Moves::ByHand(moves) => by_hand(cluster, &map, moves)?,
            Moves::Reset => {
                PartitionMap::new(cluster.workers, cluster.partitions).owners().to_vec()
            }
            Moves::ByLoad(span) => {
                survey.collect(deadline_after(span), |_| false)?;
                let last = LoadReports::take(cluster, survey, deadline_after(timeout))?;
                (load, map) = (last.since(&first), last.map);
                let (seen, least) = (load.total(), COMMANDS_PER_GROUP_MIN * cluster.workers as u64);
                if seen < least {
                    return Err(AdminError::Refused(format!(
                        "too little load to go by: {seen} one-group commands in {span:?}, and a \
                         plan needs {least}"
                    )));
                }
                load.plan(&map)
            }
        };
        Ok(Self { map, load, owners })
    }

    fn carry_out(
        &self,
        cluster: &Cluster,
        survey: &mut Survey,
        deadline: Instant,
    ) -> Result<(), AdminError> {
        let epoch = self.map.epoch();
        let run = Run::system(cluster.workers, 0, 0, Action::Move { epoch }, &self.owners);
        while Instant::now() < deadline {
            // Only the coordinator takes it, and only the first copy that is decided moves anything.
            survey.tell_all(&Frame::Submit, &run);
            survey.collect(deadline.min(Instant::now() + ASK_EVERY), |_| false)?;
            match LoadReports::take(cluster, survey, deadline) {
                Ok(LoadReports { map, .. }) if map.epoch() <= epoch => {}
                Ok(LoadReports { map, .. }) if map.owners() == self.owners => return Ok(()),
                Ok(_) => {
                    let text = "other partitions were moved meanwhile; look, and try again";
                    return Err(AdminError::Unavailable(text.into()));
                }
                Err(AdminError::Unavailable(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Err(survey.unavailable("the move is not decided, though it may yet be"))
    }

    fn describe(&self, cluster: &Cluster) -> Rebalancing {
        let (old, partitions) = (self.map.owners(), 0..cluster.partitions);
        let balance = |owners: &[u8]| {
            let group = |(group, commands)| GroupBalance {
                partitions: partitions
                    .clone()
                    .filter(|&i| usize::from(owners[i]) == group)
                    .collect(),
                commands,
            };
            let groups = self.load.by_group(owners, cluster.workers).into_iter().enumerate();
            let busiest = (self.load.total() > 0).then(|| self.load.skew(owners, cluster.workers));
            Balance { groups: groups.map(group).collect(), busiest }
        };
        let moved = partitions.clone().filter(|&index| old[index] != self.owners[index]).collect();
        Rebalancing { moved, before: balance(old), after: balance(&self.owners) }
    }
}

fn by_hand(
    cluster: &Cluster,
    map: &PartitionMap,
    moves: &[(usize, usize)],
) -> Result<Vec<u8>, AdminError> {
    let mut owners = map.owners().to_vec();
    for &(partition, group) in moves {
        let kinds =
            [("partition", partition, cluster.partitions), ("group", group, cluster.workers)];
        if let Some((kind, index, count)) = kinds.into_iter().find(|(_, i, count)| i >= count) {
            let text = format!("there is no {kind} {index}: they are 0 to {}", count - 1);
            return Err(AdminError::Invalid(text));
        }
        owners[partition] = group as u8;
    }
    Ok(owners)
}

/// The latest map that a replica knows, and the load of each that has answered.
struct LoadReports {
    map: PartitionMap,
    loads: BTreeMap<usize, Load>,
}

impl LoadReports {
    fn take(
        cluster: &Cluster,
        survey: &mut Survey,
        mut deadline: Instant,
    ) -> Result<Self, AdminError> {
        let mut answers: BTreeMap<usize, Option<Box<LoadReport>>> = BTreeMap::new();
        survey.respondents.iter_mut().for_each(|each| each.inbox.clear());
        loop {
            let silent = |index: &usize| !answers.contains_key(index);
            let silent = Vec::from_iter((0..survey.respondents.len()).filter(silent));
            let is_awaited = |&index: &usize| survey.respondents[index].trouble.is_none();
            if Instant::now() >= deadline || !silent.iter().any(is_awaited) {
                break;
            }
            silent.iter().for_each(|&index| survey.tell(index, &Frame::AskLoad, &[]));
            let has_spoken =
                |all: &Survey| silent.iter().all(|&i| !all.respondents[i].inbox.is_empty());
            survey.collect(deadline.min(Instant::now() + ASK_EVERY), has_spoken)?;
            for (index, each) in survey.respondents.iter_mut().enumerate() {
                for (frame, _) in each.inbox.drain(..) {
                    if let Frame::Load(load_report) = frame {
                        answers.insert(
                            index,
                            load_report
                                .filter(|load_report| cluster.accepts_load_report(load_report)),
                        );
                    }
                }
            }
            if answers.values().any(Option::is_some) {
                deadline = deadline.min(Instant::now() + STRAGGLER_WAIT);
            }
        }
        let maps = answers.values().flatten().map(|load_report| &load_report.map);
        let map = maps.max_by_key(|map| map.epoch()).cloned();
        let map = map.ok_or_else(|| survey.unavailable("no replica answers"))?;
        let loads = answers.into_iter().filter_map(|(index, it)| Some((index, it?.load)));
        Ok(Self { map, loads: loads.collect() })
    }

    fn since(&self, earlier: &Self) -> Load {
        let since = |(index, load): (&usize, &Load)| Some(load.since(earlier.loads.get(index)?));
        Load::of_replicas(Vec::from_iter(self.loads.iter().filter_map(since)).iter())
    }
}
