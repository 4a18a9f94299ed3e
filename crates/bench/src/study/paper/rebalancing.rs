//! A cluster under Zipf keys: before, while and after it is rebalanced.

use psmr_local::Error;

use super::curves::skewed_load;
use super::plan::Scope;
use super::{BUSIEST, Configuration, testbed};
use crate::options::{Contender, System};
use crate::study::findings::{Axis, Findings, Point, Repeat, Section, Spacing};
use crate::study::hosts::{Deployment, Hosts};
use crate::study::metric::Metric;
use crate::study::progress::Progress;

/// As in the paper, however many cores there are: the balance does not depend on them.
const GROUPS: usize = 8;

/// Each with whether the cluster is rebalanced in it.
const PHASES: [(&str, bool); 3] = [("Before", false), ("Meanwhile", true), ("After", false)];

const GROUP: Axis = Axis { metric: Metric::number("group", "Group"), spacing: Spacing::Separate };
const GROUP_LOAD: Metric = Metric::percent("group_percent", "A group's commands, against the mean");

const NOTE: &str = "Each repeat starts a cluster with eight groups. In the second of three rounds, \
    the cluster is rebalanced by the load that it measures, while the clients go on.";

pub(super) fn steps(scope: &Scope) -> usize {
    if scope.is_alone { 0 } else { scope.options.load.repeats * (1 + PHASES.len()) }
}

pub(super) fn run(
    configuration: &Configuration,
    hosts: &Hosts,
    progress: &mut Progress,
    findings: &mut Findings,
) -> Result<(), Error> {
    let (load, contender) =
        (skewed_load(&configuration.scope), Contender::new(System::Psmr, GROUPS));
    let (spec, what) = (configuration.scope.spec(contender, &load), configuration.label());
    let how = format!("{contender} {}; {spec}", load.arguments());
    let mut phases =
        PHASES.map(|(name, _)| Point { system: name.into(), how: how.clone(), ..Point::default() });
    let mut groups = phases.clone().map(|phase| {
        Vec::from_iter((0..GROUPS).map(|group| Point { x: group as f64, ..phase.clone() }))
    });
    for _ in 0..load.repeats {
        progress.step(format_args!("{what}: starting {GROUPS} groups"))?;
        let cluster = Deployment::start(hosts, &spec, &load)?;
        for (index, (name, rebalance)) in PHASES.into_iter().enumerate() {
            progress.step(format_args!("{what}: rebalancing, {}", name.to_lowercase()))?;
            let outcome = if rebalance { cluster.rebalance(&load) } else { cluster.round(&load) }?;
            findings.note_errors(format_args!("Rebalancing, {what}"), &outcome.measurement);
            if outcome.was_outlasted {
                let why = "the load ended before the move did; raise --seconds";
                findings.skip(format_args!("A repeat of rebalancing, {what}"), why);
                continue;
            }
            phases[index].set_crowd(cluster.crowd(&load));
            phases[index].repeats.push(testbed::of_cluster(&outcome, &load));
            for (point, share) in groups[index].iter_mut().zip(outcome.counts.over_mean()) {
                point.set_crowd(cluster.crowd(&load));
                point.repeats.push(Repeat::default().with(GROUP_LOAD, 100.0 * share));
            }
        }
    }
    compare(&phases, &what, findings);
    let ([before, _, after], settings) = (groups, configuration.scope.settings);
    let section = |name: &str, title: &str, points| {
        let title = format!("{title}, with {}", settings.title());
        Section::new(&format!("{name}-{settings}"), &title, hosts.setup, points)
    };
    findings.sections.push(Section {
        note: NOTE.into(),
        plotted: vec![BUSIEST, Metric::SLOWEST, Metric::THROUGHPUT],
        ..section("rebalancing", "Rebalancing", phases.into())
    });
    findings.sections.push(Section {
        axis: Some(GROUP),
        plotted: vec![GROUP_LOAD],
        ..section("groups", "The eight groups", [before, after].concat())
    });
    Ok(())
}

fn compare([before, meanwhile, after]: &[Point; 3], column: &str, findings: &mut Findings) {
    let figures = [
        ("Busiest of eight groups against the mean", before, BUSIEST),
        ("The same after rebalancing", after, BUSIEST),
        ("Slowest reply before rebalancing", before, Metric::SLOWEST),
        ("Slowest reply while rebalancing", meanwhile, Metric::SLOWEST),
        ("Failed commands while rebalancing", meanwhile, Metric::ERRORS),
    ];
    for (what, point, metric) in figures {
        findings.compare(what, "", column, point.spread(metric).map(|each| each.show(metric.unit)));
    }
}
