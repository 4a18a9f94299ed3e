//! The six experiments of the paper's evaluation, each in every set-up and with both settings.

mod claims;
mod curves;
mod peaks;
mod plan;
mod projection;
mod rebalancing;
mod table;
mod testbed;

use psmr_local::Error;

use self::claims::Claim;
use self::plan::{Scope, SectionPlan};
use self::table::Table;
use super::findings::{Findings, Setup};
use super::hosts::Hosts;
use super::metric::Metric;
use super::options::{Settings, SetupChoice};
use super::{Context, Study, StudyOptions, hardware};
use crate::options::System;

pub(super) const INDEPENDENT: Study = Study {
    name: "independent",
    title: "Independent commands",
    steps: |options| peaks::INDEPENDENT.steps(options),
    run: |context, findings| peaks::INDEPENDENT.run(context, findings),
};

pub(super) const DEPENDENT: Study = Study {
    name: "dependent",
    title: "Dependent commands",
    steps: |options| peaks::DEPENDENT.steps(options),
    run: |context, findings| peaks::DEPENDENT.run(context, findings),
};

pub(super) const SCALABILITY: Study = Study {
    name: "scalability",
    title: "Scalability",
    steps: |options| curves::SCALABILITY.steps(options),
    run: run_scalability,
};

pub(super) const MIXED: Study = Study {
    name: "mixed",
    title: "Mixed workloads",
    steps: |options| curves::MIXED.steps(options),
    run: |context, findings| curves::MIXED.run(context, findings),
};

pub(super) const SKEW: Study =
    Study { name: "skew", title: "Skewed workloads", steps: skew_steps, run: run_skew };

pub(super) const NETFS: Study = Study {
    name: "netfs",
    title: "NetFS",
    steps: |options| peaks::NETFS.steps(options),
    run: |context, findings| peaks::NETFS.run(context, findings),
};

const PER_BARRIER: Metric = Metric::number("commands_per_barrier", "Commands per barrier");
const SCHEDULER_CPU: Metric = Metric::number("scheduler_cores", "Scheduler's CPU use, in cores");
const BUSIEST: Metric = Metric::percent("busiest_percent", "Busiest group, against the mean");

/// So that a system has the same colour in every study.
const PALETTE: [System; 7] = {
    use System::*;
    [Psmr, PaperMerge, Smr, SpSmr, NoRep, Bdb, Unrelated]
};

struct Experiment {
    note: &'static str,
    plans: fn(&Scope) -> Vec<SectionPlan>,
    claims: &'static [Claim],
}

/// One set-up with one kind of settings.
struct Configuration<'a> {
    scope: Scope<'a>,
    /// One replica alone has none.
    hosts: Option<&'a Hosts>,
}

impl Experiment {
    fn steps(&self, options: &StudyOptions) -> usize {
        let table = |scope| Table::new(scope, (self.plans)(&scope), &mut Findings::default());
        scopes(options).map(|(_, scope)| table(scope).steps()).sum()
    }

    fn run(&self, context: &mut Context, findings: &mut Findings) -> Result<(), Error> {
        findings.notes.push(self.note.into());
        findings.palette.extend(PALETTE.map(System::title));
        for configuration in configurations(context.options, context.here, context.others) {
            let Configuration { scope, hosts } = configuration;
            let mut table = Table::new(scope, (self.plans)(&scope), findings);
            let measured =
                table.measure(hosts, &configuration.label(), &mut context.progress, findings);
            let sections = table.into_sections(configuration.setup());
            for Claim { what, paper, ours } in self.claims {
                findings.compare(what, paper, &configuration.label(), ours(&sections));
            }
            findings.sections.extend(sections);
            measured?;
        }
        Ok(())
    }
}

fn run_scalability(context: &mut Context, findings: &mut Findings) -> Result<(), Error> {
    curves::SCALABILITY.run(context, findings)?;
    let mut sections = std::mem::take(&mut findings.sections);
    // The first are those with the paper's settings, unless they were left out.
    if let Some(first) = sections.iter().position(|section| section.setup == Setup::Alone) {
        sections.extend(projection::of(&sections[first..], findings));
    }
    findings.sections = sections;
    Ok(())
}

fn skew_steps(options: &StudyOptions) -> usize {
    curves::SKEW.steps(options)
        + scopes(options).map(|(_, scope)| rebalancing::steps(&scope)).sum::<usize>()
}

fn run_skew(context: &mut Context, findings: &mut Findings) -> Result<(), Error> {
    curves::SKEW.run(context, findings)?;
    for configuration in configurations(context.options, context.here, context.others) {
        let Some(hosts) = configuration.hosts else { continue };
        if let Err(error) = rebalancing::run(&configuration, hosts, &mut context.progress, findings)
        {
            findings.fail_unless_interrupted(
                format_args!("Rebalancing, {}", configuration.label()),
                error,
            )?;
        }
    }
    Ok(())
}

/// With this host's cores.
fn scopes(options: &StudyOptions) -> impl Iterator<Item = (SetupChoice, Scope<'_>)> {
    options.setups().into_iter().flat_map(move |setup| {
        let (is_alone, cores) = (setup == SetupChoice::Alone, hardware::cores());
        let chosen = Settings::ALL.into_iter().filter(|each| options.settings.contains(each));
        chosen.map(move |settings| (setup, Scope { options, settings, is_alone, cores }))
    })
}

fn configurations<'a>(
    options: &'a StudyOptions,
    here: &'a Hosts,
    others: Option<&'a Hosts>,
) -> impl Iterator<Item = Configuration<'a>> {
    scopes(options).map(move |(setup, scope)| {
        let hosts = match setup {
            SetupChoice::Host => Some(here),
            SetupChoice::Hosts => others,
            SetupChoice::Alone => None,
        };
        Configuration {
            scope: Scope { cores: hosts.map_or(scope.cores, Hosts::cores), ..scope },
            hosts,
        }
    })
}

impl Configuration<'_> {
    fn setup(&self) -> Setup {
        self.hosts.map_or(Setup::Alone, |hosts| hosts.setup)
    }

    fn label(&self) -> String {
        format!("{}, {}", self.setup().label(), self.scope.settings.title())
    }
}
