//! The key-value store beside Redis and etcd, under one load generator.

mod etcd;
mod store;

use psmr_local::{Error, storage_name};
use psmr_runtime::Storage;

use self::store::{Running, Store};
use super::findings::{Findings, Point, Repeat, Section, Setup};
use super::metric::Metric;
use super::{Context, Study, StudyOptions, verdict};
use crate::options::{Parameters, Workload};
use crate::text::count;

pub(super) const STUDY: Study = Study { name: "peers", title: "Redis and etcd", steps, run };

/// etcd takes a minute or two to load so many.
const KEYS_MAX: u64 = 1_000_000;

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

fn steps(options: &StudyOptions) -> usize {
    let stores: usize = LEAGUES.iter().map(|(.., stores)| stores.len()).sum();
    stores * (1 + LOADS.len() * options.load.repeats)
}

fn run(context: &mut Context, findings: &mut Findings) -> Result<(), Error> {
    let load = Parameters { keys: context.options.load.keys.min(KEYS_MAX), ..context.options.load };
    findings.notes.push(format!("{NOTE} There are {} keys.", count(load.keys as f64)));
    for (storage, durability, stores) in LEAGUES {
        let mut started = Vec::new();
        for &store in stores {
            let Some(version) = store.version(findings) else { continue };
            context.progress.step(format_args!("starting {} {durability}", store.title()))?;
            let point = store.point(version, storage, context);
            match store.start(storage, &load, context.options) {
                Ok(running) => started.push((running, point)),
                Err(error) => findings.fail_unless_interrupted(store.title(), error)?,
            }
        }
        for (workload, title) in LOADS {
            let load = Parameters { workload, ..load };
            let title = format!("{title}, {durability}");
            let points = measure(&mut started, &title, &load, context, findings)?;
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
    started: &mut [(Running, Point)],
    title: &str,
    load: &Parameters,
    context: &mut Context,
    findings: &mut Findings,
) -> Result<Vec<Point>, Error> {
    let mut points = Vec::from_iter(started.iter().map(|(_, point)| point.clone()));
    for _ in 0..load.repeats {
        for ((running, _), point) in started.iter_mut().zip(&mut points) {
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
