//! An experiment's plans in one scope, as they fill with measurements.

use psmr_local::Error;

use super::plan::{Scope, SectionPlan, THREADS, Trial};
use super::testbed::{Reading, Testbed};
use super::{BUSIEST, PER_BARRIER};
use crate::options::Parameters;
use crate::study::findings::{Findings, Point, Section, Setup, distinct};
use crate::study::hosts::Hosts;
use crate::study::metric::Metric;
use crate::study::progress::Progress;

const PER_THREAD: Metric =
    Metric::percent("per_thread_percent", "Throughput of a thread, against the line's first point");

pub(super) struct Table<'a> {
    scope: Scope<'a>,
    plans: Vec<SectionPlan>,
    /// For each trial of each plan.
    points: Vec<Vec<Point>>,
}

impl<'a> Table<'a> {
    /// Leaves out what makes no sense in the `scope`, and what cannot run, which the `findings` hear.
    pub(super) fn new(
        scope: Scope<'a>,
        mut plans: Vec<SectionPlan>,
        findings: &mut Findings,
    ) -> Self {
        for plan in &mut plans {
            plan.trials.retain(|trial| scope.admits(trial.variant));
            plan.trials.retain(|trial| {
                let system = trial.variant.contender.system;
                let lack = system.lacks(trial.load.workload);
                lack.inspect(|why| findings.skip(system.title(), why)).is_none()
            });
        }
        let points =
            |plan: &SectionPlan| plan.trials.iter().map(|t| point(&scope, plan, t)).collect();
        Table { points: plans.iter().map(points).collect(), scope, plans }
    }

    /// One for each variant's start, and one for each repeat of a trial.
    pub(super) fn steps(&self) -> usize {
        let repeats = self.scope.options.load.repeats;
        self.cohorts()
            .into_iter()
            .map(|cohort| self.variants(cohort) + repeats * self.trials(cohort).count())
            .sum()
    }

    /// A cohort that fails does not stop the next.
    pub(super) fn measure(
        &mut self,
        hosts: Option<&Hosts>,
        label: &str,
        progress: &mut Progress,
        findings: &mut Findings,
    ) -> Result<(), Error> {
        for cohort in self.cohorts() {
            let contenders = self.trials(cohort).map(|trial| trial.variant.contender.to_string());
            let what = format!("{label}: {}", distinct(contenders).join(", "));
            if let Err(error) = self.run_cohort(cohort, hosts, &what, progress, findings) {
                findings.fail_unless_interrupted(what, error)?;
            }
        }
        Ok(())
    }

    fn run_cohort(
        &mut self,
        cohort: usize,
        hosts: Option<&Hosts>,
        what: &str,
        progress: &mut Progress,
        findings: &mut Findings,
    ) -> Result<(), Error> {
        progress.steps(self.variants(cohort), format_args!("{what}: starting"))?;
        let mut testbed = Testbed::start(&self.scope, hosts, &Vec::from_iter(self.trials(cohort)))?;
        for _ in 0..self.scope.options.load.repeats {
            for load in self.loads(cohort) {
                let trials = self.trials(cohort).filter(|trial| trial.load == load);
                let wanted = Vec::from_iter(trials.map(|trial| trial.variant));
                progress.steps(wanted.len(), format_args!("{what}: {}", load.arguments()))?;
                for reading in testbed.round(&load, &wanted, findings)? {
                    self.enter(cohort, &load, &reading);
                }
            }
        }
        Ok(())
    }

    fn enter(&mut self, cohort: usize, load: &Parameters, reading: &Reading) {
        let trials = self.plans.iter().flat_map(|plan| &plan.trials);
        for (trial, point) in trials.zip(self.points.iter_mut().flatten()) {
            if (trial.cohort, trial.variant, &trial.load) == (cohort, reading.variant, load) {
                point.set_crowd(reading.crowd);
                point.repeats.push(reading.repeat.clone());
            }
        }
    }

    pub(super) fn into_sections(self, setup: Setup) -> Vec<Section> {
        let settings = self.scope.settings;
        let section = |(plan, mut points): (SectionPlan, Vec<Point>)| {
            let mut plotted = vec![Metric::THROUGHPUT];
            if plan.axis.is_some_and(|axis| axis.metric == THREADS.metric) {
                add_per_thread(&mut points);
                plotted.push(PER_THREAD);
            }
            plotted.extend([Metric::SERVER_CPU, PER_BARRIER, BUSIEST, Metric::MEAN_LATENCY]);
            points.retain(|point| !point.repeats.is_empty());
            let name = format!("{}-{settings}", plan.name);
            let title = format!("{}, with {}", plan.title, settings.title());
            Section { axis: plan.axis, plotted, ..Section::new(&name, &title, setup, points) }
        };
        self.plans.into_iter().zip(self.points).map(section).collect()
    }

    fn cohorts(&self) -> Vec<usize> {
        distinct(self.plans.iter().flat_map(|plan| &plan.trials).map(|trial| trial.cohort))
    }

    fn trials(&self, cohort: usize) -> impl Iterator<Item = &Trial> {
        self.plans.iter().flat_map(|plan| &plan.trials).filter(move |trial| trial.cohort == cohort)
    }

    fn variants(&self, cohort: usize) -> usize {
        distinct(self.trials(cohort).map(|trial| trial.variant)).len()
    }

    fn loads(&self, cohort: usize) -> Vec<Parameters> {
        distinct(self.trials(cohort).map(|trial| trial.load.clone()))
    }
}

fn point(scope: &Scope, plan: &SectionPlan, Trial { variant, load, x, .. }: &Trial) -> Point {
    let (contender, arguments) = (variant.contender, load.arguments());
    let how = if scope.is_alone {
        let layout = scope.layout(load).map(|layout| format!("; kv.layout = \"{layout}\""));
        format!("{contender} {arguments}; one replica alone{}", layout.unwrap_or_default())
    } else {
        format!("{contender} {arguments}; {}", scope.spec(contender, load))
    };
    let detail = match (plan.axis, contender.threads) {
        (Some(axis), _) if axis.metric == THREADS.metric => String::new(),
        (_, 1) => "1 thread".into(),
        (_, threads) => format!("{threads} threads"),
    };
    Point { system: variant.title(), detail, x: *x, how, ..Point::default() }
}

/// The paper's normalized throughput. Each line's points come in the order of their threads.
fn add_per_thread(points: &mut [Point]) {
    for line in points.chunk_by_mut(|a, b| a.system == b.system).filter(|line| line.len() > 1) {
        let Some(first) = line[0].spread(Metric::THROUGHPUT) else { continue };
        let unit = first.median / line[0].x;
        for Point { repeats, x, .. } in line {
            for repeat in repeats {
                let share = repeat.get(Metric::THROUGHPUT).map(|rate| 100.0 * rate / *x / unit);
                *repeat = repeat.clone().with(PER_THREAD, share);
            }
        }
    }
}
