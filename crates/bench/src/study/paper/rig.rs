//! The entrants of one heat, up and holding their keys.

use psmr_local::Error;

use super::plan::{Entrant, Scope, Trial};
use super::{BUSIEST, PER_BARRIER, SCHEDULER_CPU};
use crate::baselines::{Alone, Replayed};
use crate::options::{LocalNodes, Parameters, System};
use crate::study::findings::{Crowd, Findings, Repeat, distinct};
use crate::study::hosts::{Deployment, Hosts, Outcome};
use crate::study::metric::Metric;

pub(super) enum Rig<'a> {
    Clusters(Vec<(Entrant, Deployment<'a>)>),
    Alone { replicas: Box<Alone>, cores: usize },
}

/// One repeat of one entrant.
pub(super) struct Reading {
    pub(super) entrant: Entrant,
    pub(super) crowd: Crowd,
    pub(super) repeat: Repeat,
}

impl<'a> Rig<'a> {
    /// Without `hosts`, each entrant is one replica alone. There is at least one trial.
    pub(super) fn start(
        scope: &Scope,
        hosts: Option<&'a Hosts>,
        trials: &[&Trial],
    ) -> Result<Rig<'a>, Error> {
        let entrants = distinct(trials.iter().map(|trial| trial.entrant));
        let Some(hosts) = hosts else {
            let (options, load) = (scope.options, &trials[0].load);
            let nodes = LocalNodes { layout: scope.layout(load), ..options.nodes() };
            let contenders = Vec::from_iter(entrants.iter().map(|entrant| entrant.contender));
            let replicas = Alone::start(&nodes, &contenders, load, options.dir.as_deref())?;
            return Ok(Rig::Alone { replicas: Box::new(replicas), cores: scope.cores });
        };
        let deploy = |entrant: Entrant| {
            let trial = trials.iter().find(|trial| trial.entrant == entrant);
            let load = &trial.expect("it came from a trial").load;
            let cluster =
                Deployment::start(hosts, &scope.blueprint(entrant.contender, load), load)?;
            if entrant.rebalanced {
                cluster.rebalance(load)?;
            }
            Ok((entrant, cluster))
        };
        entrants.into_iter().map(deploy).collect::<Result<_, _>>().map(Rig::Clusters)
    }

    /// Measures at least the `wanted` entrants, in turn. Commands that fail go in the `findings`.
    pub(super) fn round(
        &mut self,
        load: &Parameters,
        wanted: &[Entrant],
        findings: &mut Findings,
    ) -> Result<Vec<Reading>, Error> {
        match self {
            Rig::Clusters(clusters) => {
                let measure = |(entrant, cluster): &(Entrant, Deployment)| {
                    let outcome = cluster.round(load)?;
                    findings.note_errors(entrant.contender, &outcome.measurement);
                    let repeat = of_cluster(&outcome, load);
                    Ok(Reading { entrant: *entrant, crowd: cluster.crowd(load), repeat })
                };
                clusters
                    .iter()
                    .filter(|(entrant, _)| wanted.contains(entrant))
                    .map(measure)
                    .collect()
            }
            Rig::Alone { replicas, cores } => {
                Ok(replicas.round(load)?.iter().map(|each| of_replay(each, *cores)).collect())
            }
        }
    }
}

pub(super) fn of_cluster(outcome: &Outcome, load: &Parameters) -> Repeat {
    let Outcome { measurement, seconds, counts, .. } = outcome;
    let busiest = counts.over_mean().reduce(f64::max).filter(|_| load.zipf.is_some());
    Repeat::of(measurement, *seconds)
        .with(PER_BARRIER, counts.commands_per_barrier())
        .with(BUSIEST, busiest.map(|ratio| 100.0 * ratio))
}

fn of_replay(replayed: &Replayed, cores: usize) -> Reading {
    let contender = replayed.contender;
    let scheduler = replayed.workers.first().filter(|_| contender.system == System::SpSmr);
    Reading {
        entrant: Entrant { contender, rebalanced: false },
        crowd: Crowd { busy_threads: contender.busy_threads(), cores },
        repeat: Repeat::default()
            .with(Metric::THROUGHPUT, replayed.commands_per_second())
            .with(Metric::SERVER_CPU, replayed.cpu_seconds / replayed.seconds)
            .with(SCHEDULER_CPU, scheduler.map(|thread| thread.cpu_seconds / replayed.seconds))
            .with(PER_BARRIER, replayed.commands_per_barrier().filter(|&each| each > 0.0)),
    }
}
