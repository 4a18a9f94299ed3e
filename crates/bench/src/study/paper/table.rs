//! An experiment's sheets in one scope, as they fill with measurements.

use psmr_local::Error;

use super::plan::{Scope, Sheet, THREADS, Trial};
use super::rig::{Reading, Rig};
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
    sheets: Vec<Sheet>,
    /// For each trial of each sheet.
    points: Vec<Vec<Point>>,
}

impl<'a> Table<'a> {
    /// Leaves out what makes no sense in the `scope`, and what cannot run, which the `findings` hear.
    pub(super) fn new(scope: Scope<'a>, mut sheets: Vec<Sheet>, findings: &mut Findings) -> Self {
        for sheet in &mut sheets {
            sheet.trials.retain(|trial| scope.admits(trial.entrant));
            sheet.trials.retain(|trial| {
                let system = trial.entrant.contender.system;
                let lack = system.lacks(trial.load.workload);
                lack.inspect(|why| findings.skip(system.title(), why)).is_none()
            });
        }
        let points = |sheet: &Sheet| sheet.trials.iter().map(|t| point(&scope, sheet, t)).collect();
        Table { points: sheets.iter().map(points).collect(), scope, sheets }
    }

    /// One for each entrant's start, and one for each repeat of a trial.
    pub(super) fn steps(&self) -> usize {
        let repeats = self.scope.options.load.repeats;
        self.heats()
            .into_iter()
            .map(|heat| self.entrants(heat) + repeats * self.trials(heat).count())
            .sum()
    }

    /// A heat that fails does not stop the next.
    pub(super) fn measure(
        &mut self,
        hosts: Option<&Hosts>,
        place: &str,
        progress: &mut Progress,
        findings: &mut Findings,
    ) -> Result<(), Error> {
        for heat in self.heats() {
            let contenders = self.trials(heat).map(|trial| trial.entrant.contender.to_string());
            let what = format!("{place}: {}", distinct(contenders).join(", "));
            if let Err(error) = self.run_heat(heat, hosts, &what, progress, findings) {
                findings.fail_unless_interrupted(what, error)?;
            }
        }
        Ok(())
    }

    fn run_heat(
        &mut self,
        heat: usize,
        hosts: Option<&Hosts>,
        what: &str,
        progress: &mut Progress,
        findings: &mut Findings,
    ) -> Result<(), Error> {
        progress.steps(self.entrants(heat), format_args!("{what}: starting"))?;
        let mut rig = Rig::start(&self.scope, hosts, &Vec::from_iter(self.trials(heat)))?;
        for _ in 0..self.scope.options.load.repeats {
            for load in self.loads(heat) {
                let trials = self.trials(heat).filter(|trial| trial.load == load);
                let wanted = Vec::from_iter(trials.map(|trial| trial.entrant));
                progress.steps(wanted.len(), format_args!("{what}: {}", load.arguments()))?;
                for reading in rig.round(&load, &wanted, findings)? {
                    self.enter(heat, &load, &reading);
                }
            }
        }
        Ok(())
    }

    fn enter(&mut self, heat: usize, load: &Parameters, reading: &Reading) {
        let trials = self.sheets.iter().flat_map(|sheet| &sheet.trials);
        for (trial, point) in trials.zip(self.points.iter_mut().flatten()) {
            if (trial.heat, trial.entrant, &trial.load) == (heat, reading.entrant, load) {
                point.set_crowd(reading.crowd);
                point.repeats.push(reading.repeat.clone());
            }
        }
    }

    pub(super) fn into_sections(self, setup: Setup) -> Vec<Section> {
        let settings = self.scope.settings;
        let section = |(sheet, mut points): (Sheet, Vec<Point>)| {
            let mut plotted = vec![Metric::THROUGHPUT];
            if sheet.axis.is_some_and(|axis| axis.metric == THREADS.metric) {
                add_per_thread(&mut points);
                plotted.push(PER_THREAD);
            }
            plotted.extend([Metric::SERVER_CPU, PER_BARRIER, BUSIEST, Metric::MEAN_LATENCY]);
            points.retain(|point| !point.repeats.is_empty());
            let name = format!("{}-{settings}", sheet.name);
            let title = format!("{}, with {}", sheet.title, settings.title());
            Section { axis: sheet.axis, plotted, ..Section::new(&name, &title, setup, points) }
        };
        self.sheets.into_iter().zip(self.points).map(section).collect()
    }

    fn heats(&self) -> Vec<usize> {
        distinct(self.sheets.iter().flat_map(|sheet| &sheet.trials).map(|trial| trial.heat))
    }

    fn trials(&self, heat: usize) -> impl Iterator<Item = &Trial> {
        self.sheets.iter().flat_map(|sheet| &sheet.trials).filter(move |trial| trial.heat == heat)
    }

    fn entrants(&self, heat: usize) -> usize {
        distinct(self.trials(heat).map(|trial| trial.entrant)).len()
    }

    fn loads(&self, heat: usize) -> Vec<Parameters> {
        distinct(self.trials(heat).map(|trial| trial.load.clone()))
    }
}

fn point(scope: &Scope, sheet: &Sheet, Trial { entrant, load, x, .. }: &Trial) -> Point {
    let (contender, arguments) = (entrant.contender, load.arguments());
    let how = if scope.is_alone {
        let layout = scope.layout(load).map(|layout| format!("; kv.layout = \"{layout}\""));
        format!("{contender} {arguments}; one replica alone{}", layout.unwrap_or_default())
    } else {
        format!("{contender} {arguments}; {}", scope.blueprint(contender, load))
    };
    let detail = match (sheet.axis, contender.threads) {
        (Some(axis), _) if axis.metric == THREADS.metric => String::new(),
        (_, 1) => "1 thread".into(),
        (_, threads) => format!("{threads} threads"),
    };
    Point { system: entrant.title(), detail, x: *x, how, ..Point::default() }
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
