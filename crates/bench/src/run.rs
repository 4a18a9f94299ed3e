//! One benchmark run, from finding the cluster to the report.

use std::time::Duration;

use psmr_kvstore::{KvStore, Settings};
use psmr_runtime::{Cluster, Service};
use tempfile::TempDir;

use crate::error::{Context, Error};
use crate::health;
use crate::load::{Load, Tally};
use crate::local::{LocalCluster, LocalOptions};
use crate::options::{LocalNodes, Parameters, RunOptions, Target};
use crate::redis::Redis;
use crate::report::{Measurement, Report};
use crate::sample::Sample;

const START_TIMEOUT: Duration = Duration::from_secs(60);

/// Loads the keys, and measures the key-value store under a load.
///
/// Once the keys are loaded, commands that fail and nodes that die are part of the report, and no
/// error.
pub fn run(options: RunOptions) -> Result<Report, Error> {
    let RunOptions { target, parameters } = options;
    parameters.check()?;
    // Redis comes first, so that nobody waits for the keys only to hear that it is missing.
    let redis = parameters.redis.then(|| Redis::start(parameters.workload)).transpose()?;
    match target {
        Target::File(config) => {
            let cluster = Cluster::load(config)?;
            cluster.require_service(KvStore::NAME)?;
            wait_until_serving(&cluster, Duration::from_secs_f64(parameters.timeout_seconds))?;
            measure(&cluster, parameters, redis)
        }
        Target::Local(nodes) => {
            let dir = TempDir::with_prefix("psmr-bench-").trying_to("make a temporary folder")?;
            let mut local = LocalCluster::start(&local_options(nodes, &dir))?;
            local.wait_ready(START_TIMEOUT)?;
            measure(local.cluster(), parameters, redis)
        }
    }
}

fn local_options(nodes: LocalNodes, dir: &TempDir) -> LocalOptions {
    let LocalNodes { binary, workers, storage, io, layout, mut extra_lines } = nodes;
    extra_lines.push(format!("{}.layout = \"{layout}\"", KvStore::NAME));
    LocalOptions { workers, storage, io, extra_lines, ..LocalOptions::new(binary, dir.path()) }
}

/// Asks for less than readiness, because a cluster with a node down is worth measuring.
fn wait_until_serving(cluster: &Cluster, timeout: Duration) -> Result<(), Error> {
    health::wait_until(cluster, timeout, |status| {
        Ok(status.streams.iter().all(|stream| stream.coordinator.is_some()))
    })
}

fn measure(
    cluster: &Cluster,
    parameters: Parameters,
    mut redis: Option<Redis>,
) -> Result<Report, Error> {
    let settings: Settings = cluster.settings()?;
    let load = Load { cluster, settings, parameters: &parameters };
    load.load_keys()?;

    let mut rounds = Vec::new();
    let mut samples = Vec::new();
    for _ in 0..parameters.repeats {
        let (tally, [before, after]) = load.round(|| Sample::take(cluster))?;
        let (before, after) = (before?, after?);
        rounds.push(measurement(tally, parameters.seconds, &before, &after));
        samples.extend([before, after]);
        if let Some(redis) = &mut redis {
            redis.round(parameters.seconds)?;
        }
    }

    let (first, last) = (&samples[0], &samples[samples.len() - 1]);
    let overall = Measurement::overall(&rounds);
    Ok(Report {
        redis: redis.map(|redis| redis.report(overall.commands_per_second)),
        overall,
        io: first.io(),
        workers: cluster.workers,
        layout: settings.layout.to_string(),
        nodes: last.memory_since(first),
        rounds,
        parameters,
    })
}

fn measurement(tally: Tally, seconds: f64, before: &Sample, after: &Sample) -> Measurement {
    let microseconds = |nanoseconds: u64| nanoseconds as f64 / 1e3;
    let quantile = |share| microseconds(tally.latencies.value_at_quantile(share));
    Measurement {
        commands_per_second: tally.commands as f64 / seconds,
        commands: tally.commands,
        mean_us: microseconds(tally.latencies.mean() as u64),
        p50_us: quantile(0.5),
        p99_us: quantile(0.99),
        p999_us: quantile(0.999),
        max_us: microseconds(tally.latencies.max()),
        longest_gap_us: microseconds(tally.longest_gap),
        errors: tally.errors,
        wrong_replies: tally.wrong_replies,
        first_error: tally.first_error,
        unsent: tally.unsent,
        elections: after.elections_since(before),
        server_cpu_seconds: after.server_cpu_seconds_since(before),
        client_cpu_seconds: after.client_cpu_seconds_since(before),
    }
}
