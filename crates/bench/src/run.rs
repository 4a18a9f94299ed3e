//! One benchmark run, from finding the cluster to the report.

use psmr_runtime::{Cluster, Storage};

use crate::error::Error;
use crate::options::{LocalNodes, LocalRun, RunOptions, Target};
use crate::redis::Redis;
use crate::report::{MemoryReport, Report};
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
    let (mut redis, mut subject, mut memory) = match target {
        Target::File(config) => {
            let cluster = Cluster::load(config)?;
            (start_redis(cluster.storage)?, Subject::reach(cluster, &parameters)?, None)
        }
        Target::Local(run) => {
            run.check()?;
            let start_memory = || Subject::start(&in_memory(&run), &parameters, dir);
            let redis = start_redis(run.nodes.storage)?;
            (
                redis,
                Subject::start(&run, &parameters, dir)?,
                run.compare_memory.then(start_memory).transpose()?,
            )
        }
    };

    subject.load_keys(&parameters)?;
    memory.iter_mut().try_for_each(|memory| memory.load_keys(&parameters))?;
    for _ in 0..parameters.repeats {
        subject.round(&parameters)?;
        memory.iter_mut().try_for_each(|memory| memory.round(&parameters))?;
        redis.iter_mut().try_for_each(|redis| redis.round(parameters.seconds))?;
    }

    let report = subject.report(parameters.clone());
    let rate = report.overall.commands_per_second;
    let memory = memory.map(|memory| {
        let Report { overall, nodes, rounds, .. } = memory.report(parameters);
        MemoryReport { ratio: rate / overall.commands_per_second, overall, nodes, rounds }
    });
    Ok(Report { memory, redis: redis.map(|redis| redis.report(rate)), ..report })
}

fn in_memory(run: &LocalRun) -> LocalRun {
    LocalRun { nodes: LocalNodes { storage: Storage::Memory, ..run.nodes.clone() }, ..run.clone() }
}
