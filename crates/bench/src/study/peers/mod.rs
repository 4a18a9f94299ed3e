//! The key-value store beside Redis and etcd, under one load generator.

mod etcd;

use std::process::Command;

use psmr_runtime::{Cluster, Storage};

use self::etcd::Etcd;
use super::findings::{Findings, Point, Repeat, Section, Setup};
use super::metric::Metric;
use super::{Context, Study, StudyOptions, verdict};
use crate::error::Error;
use crate::load::Foreign;
use crate::local::storage_name;
use crate::options::{LocalNodes, LocalRun, Parameters, Workload};
use crate::process;
use crate::redis::{self, Peer};
use crate::report::Measurement;
use crate::subject::Subject;
use crate::text::count;

pub(super) const STUDY: Study = Study { name: "peers", title: "Redis and etcd", steps, run };

/// etcd takes a minute or two to load so many.
const KEYS_MAX: u64 = 1_000_000;

/// Under a full window its replies can take most of a second, so a shorter round may see none.
const ETCD_SECONDS_MIN: f64 = 1.0;

const NODES: usize = 3;

const LOADS: [(Workload, &str); 2] = [(Workload::Update, "Updates"), (Workload::Read, "Reads")];

/// Those of equal durability, ours first.
const LEAGUES: [(Storage, &str, &[Store]); 2] = [
    (Storage::Disk, "on disk", &[Store::Psmr, Store::Redis, Store::Etcd]),
    (Storage::Memory, "in memory", &[Store::Psmr, Store::Redis]),
];

const NOTE: &str = "One load generator gives every store the same keys and values of 8 bytes, keeps \
    as many commands in flight, and checks every reply. On disk, each store syncs a write before it \
    answers. psmr and etcd have three nodes and read linearizably. Redis is not replicated. etcd has \
    no mode without a disk, and also keeps a history of every key. Its warm-ups and its repeats \
    last at least a second.";

#[derive(Clone, Copy, Debug)]
enum Store {
    Psmr,
    Redis,
    Etcd,
}

enum Running {
    Psmr(Box<Subject>),
    Redis(Peer),
    Etcd(Etcd),
}

fn steps(options: &StudyOptions) -> usize {
    let stores: usize = LEAGUES.iter().map(|(.., stores)| stores.len()).sum();
    stores * (1 + LOADS.len() * options.load.repeats)
}

fn run(context: &mut Context, findings: &mut Findings) -> Result<(), Error> {
    let load = Parameters { keys: context.options.load.keys.min(KEYS_MAX), ..context.options.load };
    findings.notes.push(format!("{NOTE} There are {} keys.", count(load.keys as f64)));
    for (storage, durability, stores) in LEAGUES {
        let mut entrants = Vec::new();
        for &store in stores {
            let Some(version) = store.version(findings) else { continue };
            context.progress.step(format_args!("starting {} {durability}", store.title()))?;
            let point = store.point(version, storage, context);
            match store.start(storage, &load, context.options) {
                Ok(running) => entrants.push((running, point)),
                Err(error) => findings.fail_unless_interrupted(store.title(), error)?,
            }
        }
        for (workload, title) in LOADS {
            let load = Parameters { workload, ..load };
            let title = format!("{title}, {durability}");
            let points = measure(&mut entrants, &title, &load, context, findings)?;
            compare(&title, &points, findings);
            let name = format!("{workload}-{}", storage_name(storage));
            findings.sections.push(Section {
                plotted: vec![Metric::THROUGHPUT, Metric::SERVER_CPU, Metric::MEAN_LATENCY],
                ..Section::new(&name, &title, Setup::Host, points)
            });
        }
    }
    Ok(())
}

fn measure(
    entrants: &mut [(Running, Point)],
    title: &str,
    load: &Parameters,
    context: &mut Context,
    findings: &mut Findings,
) -> Result<Vec<Point>, Error> {
    let mut points = Vec::from_iter(entrants.iter().map(|(_, point)| point.clone()));
    for _ in 0..load.repeats {
        for ((running, _), point) in entrants.iter_mut().zip(&mut points) {
            let what = format!("{title}: {}", point.system);
            context.progress.step(&what)?;
            let load = running.fitted(load);
            match running.round(&load) {
                Ok(round) => {
                    findings.note_errors(&what, &round);
                    point.repeats.push(Repeat::of(&round, load.seconds));
                }
                Err(error) => findings.fail_unless_interrupted(what, error)?,
            }
        }
    }
    Ok(points)
}

fn compare(title: &str, points: &[Point], findings: &mut Findings) {
    let (ours, others): (Vec<_>, Vec<_>) =
        points.iter().partition(|point| point.system == Store::Psmr.title());
    for other in others {
        let ratio = ours.first().and_then(|ours| verdict::ratio(ours, other));
        findings.compare(title, "", &format!("psmr against {}", other.system), ratio);
    }
}

impl Store {
    fn title(self) -> &'static str {
        match self {
            Store::Psmr => "psmr",
            Store::Redis => "Redis",
            Store::Etcd => "etcd",
        }
    }

    /// What it says of itself. If it is not installed, the `findings` say so.
    fn version(self, findings: &mut Findings) -> Option<String> {
        let (program, package) = match self {
            Store::Psmr => return Some("psmr".into()),
            Store::Redis => (redis::PROGRAM, "redis-server"),
            Store::Etcd => (etcd::PROGRAM, "etcd-server"),
        };
        let output = Command::new(program).arg("--version").output().inspect_err(|error| {
            let why =
                format!("cannot run {program} (on Debian, from the {package} package): {error}");
            findings.skip(self.title(), why);
        });
        Some(String::from_utf8_lossy(&output.ok()?.stdout).lines().next()?.into())
    }

    fn point(self, version: String, storage: Storage, context: &Context) -> Point {
        let (threads, settings) = match self {
            Store::Psmr => (NODES * Cluster::default().workers, "the cluster file's defaults"),
            Store::Redis => (1, Peer::persistence(storage)),
            // Each member's goroutines take what cores there are, and keep at least one busy.
            Store::Etcd => (etcd::MEMBERS.into(), etcd::ARGUMENTS),
        };
        Point {
            system: self.title().into(),
            busy_threads: threads + context.options.load.threads,
            cores: context.cores,
            how: format!("{version}; {settings}"),
            ..Point::default()
        }
    }

    /// Returns once it holds the keys.
    fn start(
        self,
        storage: Storage,
        load: &Parameters,
        options: &StudyOptions,
    ) -> Result<Running, Error> {
        let dir = options.dir.as_deref();
        Ok(match self {
            Store::Psmr => {
                let nodes = LocalNodes { storage, ..options.nodes() };
                let run = LocalRun {
                    nodes,
                    count: NODES,
                    compare_memory: false,
                    compare_plain: false,
                    recover: None,
                };
                let mut subject = Subject::start(&run, load, dir)?;
                subject.load_keys(load)?;
                Running::Psmr(Box::new(subject))
            }
            Store::Redis => {
                let mut redis = Peer::start(storage, dir)?;
                Foreign::Redis(redis.socket()).load_keys(load)?;
                redis.wait_for_rewrite()?;
                Running::Redis(redis)
            }
            Store::Etcd => {
                let mut etcd = Etcd::start(dir)?;
                Foreign::Etcd(etcd.leader()?).load_keys(load)?;
                Running::Etcd(etcd)
            }
        })
    }
}

impl Running {
    fn fitted(&self, load: &Parameters) -> Parameters {
        let least = if matches!(self, Running::Etcd(_)) { ETCD_SECONDS_MIN } else { 0.0 };
        let [seconds, warm_up_seconds] = [load.seconds, load.warm_up_seconds].map(|s| s.max(least));
        Parameters { seconds, warm_up_seconds, ..*load }
    }

    fn round(&mut self, load: &Parameters) -> Result<Measurement, Error> {
        match self {
            Running::Psmr(subject) => subject.round(load).cloned(),
            Running::Redis(redis) => {
                let pids = Vec::from_iter(redis.pid());
                let round = foreign_round(Foreign::Redis(redis.socket()), &pids, load)?;
                redis.wait_for_rewrite().map(|()| round)
            }
            Running::Etcd(etcd) => foreign_round(Foreign::Etcd(etcd.leader()?), &etcd.pids(), load),
        }
    }
}

/// The `pids` are those of its processes.
fn foreign_round(store: Foreign, pids: &[u32], load: &Parameters) -> Result<Measurement, Error> {
    let used = |pids: &[u32]| pids.iter().filter_map(|&pid| process::cpu_seconds(pid)).sum::<f64>();
    let (tally, [before, after]) =
        store.round(load, || (used(pids), used(&[std::process::id()])))?;
    let (server_cpu_seconds, client_cpu_seconds) = (after.0 - before.0, after.1 - before.1);
    Ok(Measurement {
        server_cpu_seconds,
        client_cpu_seconds,
        ..Measurement::of(tally, load.seconds)
    })
}
