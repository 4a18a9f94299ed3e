//! An agent's work as a client.

use std::thread;
use std::time::{Duration, Instant};

use psmr_local::{Error, health, interrupt, threads};
use psmr_runtime::Cluster;
use psmr_runtime::admin::{self, Moves};
use serde::{Deserialize, Serialize};

use crate::load::{AnyDriver, Load, Tally};
use crate::options::Parameters;
use crate::sample::{Counts, Sample};

/// What one host's clients saw of a round.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::study) struct Round {
    pub(in crate::study) tally: Tally,
    pub(in crate::study) server_cpu_seconds: f64,
    pub(in crate::study) client_cpu_seconds: f64,
    pub(in crate::study) counts: Counts,
    /// A rebalancing ended only after the measurement, which may thus have missed its effects.
    pub(in crate::study) was_outlasted: bool,
}

pub(super) fn probe(cluster: &Cluster) -> Result<Option<String>, Error> {
    let status = health::status(cluster)?;
    Ok((!status.ready()).then(|| health::lacking(&status)))
}

pub(super) fn load(cluster: &Cluster, parameters: &Parameters) -> Result<(), Error> {
    parameters.check()?;
    Load { cluster, driver: &AnyDriver::new(cluster, parameters)?, parameters }.load_keys()
}

pub(super) fn round(
    cluster: &Cluster,
    parameters: &Parameters,
    rebalances: bool,
) -> Result<Round, Error> {
    parameters.check()?;
    let load = Load { cluster, driver: &AnyDriver::new(cluster, parameters)?, parameters };
    let (round, was_outlasted) = thread::scope(|scope| {
        let mover = rebalances.then(|| scope.spawn(|| rebalance(cluster, parameters)));
        let round = load.round(|| Sample::take(cluster, None));
        (round, mover.map(threads::join))
    });
    let (tally, [before, after]) = round?;
    let (before, after) = (before?, after?);
    Ok(Round {
        tally,
        server_cpu_seconds: after
            .server_cpu_seconds_since(&before)
            .iter()
            .fold(0.0, |sum, seconds| sum + seconds),
        client_cpu_seconds: after.client_cpu_seconds_since(&before),
        counts: after.counts_since(&before),
        was_outlasted: was_outlasted.unwrap_or(Ok(false))?,
    })
}

/// Goes by the first third of a round that begins now. Returns whether it outlasted the round.
fn rebalance(cluster: &Cluster, round: &Parameters) -> Result<bool, Error> {
    let [warm_up, length, timeout] =
        [round.warm_up_seconds, round.seconds, round.timeout_seconds].map(Duration::from_secs_f64);
    let start = Instant::now() + warm_up;
    interrupt::sleep_until(start)?;
    admin::rebalance(cluster, Moves::ByLoad(length / 3), timeout)
        .map_err(|error| Error::Unavailable(format!("cannot rebalance: {error}")))?;
    Ok(start.elapsed() > length)
}
