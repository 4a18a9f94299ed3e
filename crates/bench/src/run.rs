//! One benchmark run, from finding the cluster to the report.

use psmr_local::Error;
use psmr_runtime::Storage;

use crate::options::{LocalNodes, LocalRun, RunOptions, TargetCluster};
use crate::redis::Redis;
use crate::report::{Report, TwinReport};
use crate::subject::Subject;

/// Loads the keys, and measures a service under a load. The peers that were asked for take
/// turns with it in each round, so that all meet the same weather.
///
/// Once the keys are loaded, commands that fail and nodes that die are part of the report, and no
/// error.
pub fn run(options: RunOptions) -> Result<Report, Error> {
    let RunOptions { target, parameters, dir } = options;
    let dir = dir.as_deref();
    parameters.check()?;
    // Redis comes first, so that nobody waits for the nodes only to hear that it is missing.
    let start_redis =
        |storage| parameters.redis.then(|| Redis::start(&parameters, storage, dir)).transpose();
    let (mut redis, mut subject, mut twins) = match target {
        TargetCluster::Running(cluster) => {
            (start_redis(cluster.storage)?, Subject::reach(*cluster, &parameters)?, [None, None])
        }
        TargetCluster::Local(run) => {
            run.check()?;
            let redis = start_redis(run.nodes.storage)?;
            let start = |run: &LocalRun| Subject::start(run, &parameters, dir);
            let subject = start(&run)?;
            let [memory, plain] = twins_of(&run).map(|twin| twin.as_ref().map(start).transpose());
            (redis, subject, [memory?, plain?])
        }
    };

    subject.load_keys(&parameters)?;
    twins.iter_mut().flatten().try_for_each(|twin| twin.load_keys(&parameters))?;
    for _ in 0..parameters.repeats {
        subject.round(&parameters)?;
        twins.iter_mut().flatten().try_for_each(|twin| twin.round(&parameters).map(drop))?;
        redis.iter_mut().try_for_each(|redis| redis.round(parameters.seconds))?;
    }

    let report = subject.report(parameters.clone());
    let rate = report.overall.commands_per_second;
    let [memory, plain] = twins.map(|twin| {
        let Report { overall, nodes, rounds, .. } = twin?.report(parameters.clone());
        Some(TwinReport { ratio: rate / overall.commands_per_second, overall, nodes, rounds })
    });
    Ok(Report { memory, plain, redis: redis.map(|redis| redis.report(rate)), ..report })
}

/// The same cluster in memory, and the same without TLS, where they were asked for.
fn twins_of(run: &LocalRun) -> [Option<LocalRun>; 2] {
    let in_memory = LocalNodes { storage: Storage::Memory, ..run.nodes.clone() };
    let plain = LocalNodes { tls: false, ..run.nodes.clone() };
    [(run.compare_memory, in_memory), (run.compare_plain, plain)]
        .map(|(wanted, nodes)| wanted.then(|| LocalRun { nodes, ..run.clone() }))
}
