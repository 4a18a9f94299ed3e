//! Measurements by `redis-benchmark`: of Redis beside our native clients, and of our front door.

pub mod front_door;
mod peer;
mod tools;

use std::path::Path;
use std::time::Duration;

use psmr_runtime::Storage;

pub(crate) use self::peer::{PROGRAM, Peer};
pub(crate) use self::tools::Server;
use psmr_local::Error;

use self::tools::{Figures, PATIENCE};
use crate::load::RECORD_BYTES;
use crate::options::{Parameters, Workload};
use crate::report::{Rates, RedisReport};
use crate::spread::median;

/// The keys that `redis-benchmark` draws from when it is compared with the key-value store.
const KEYS: u64 = 1_000_000;

/// The bytes of each of their values.
const VALUE_BYTES: usize = 8;

/// Our clients share connections, so Redis may have its commands on so many times fewer.
const FEWER_CONNECTIONS: usize = 5;

/// `redis-benchmark` takes a number of requests, not a time. A trial of so many full pipelines finds
/// the rate.
const TRIAL_PIPELINES: usize = 2000;
const TRIAL_REQUESTS_MAX: usize = 200_000;

/// Two full pipelines for each connection.
const REQUESTS_MIN: f64 = 5000.0;

/// A running server that holds all the keys, and its results so far.
#[derive(Debug)]
pub(crate) struct Redis {
    peer: Peer,
    /// `set` or `get`.
    test: &'static str,
    keys: u64,
    value_bytes: usize,
    /// The ways to keep as many commands in flight as our clients do.
    shapes: Vec<String>,
    trial_requests: usize,
    /// For each round, the result of each shape.
    rounds: Vec<Vec<Figures>>,
}

impl Redis {
    pub(crate) fn start(
        parameters: &Parameters,
        storage: Storage,
        parent: Option<&Path>,
    ) -> Result<Redis, Error> {
        let workload = parameters.workload;
        let (keys, value_bytes) = if workload.is_on_files() {
            (parameters.keys, RECORD_BYTES)
        } else {
            (KEYS, VALUE_BYTES)
        };
        let test = match workload {
            Workload::Read | Workload::NetfsRead => "get",
            Workload::Update | Workload::NetfsWrite => "set",
            Workload::InsertDelete | Workload::Mixed | Workload::MultiPut => {
                let cause = format!("Redis is compared on read and update, not on {workload}");
                return Err(Error::Invalid(cause));
            }
        };
        let mut peer = Peer::start(storage, parent)?;
        peer.load_keys(keys, value_bytes)?;
        let Parameters { clients, window, .. } = *parameters;
        let (shapes, trial_requests) = (shapes(clients, window), trial_requests(clients * window));
        Ok(Redis { peer, test, keys, value_bytes, shapes, trial_requests, rounds: Vec::new() })
    }

    /// Measures each shape for about `seconds`.
    pub(crate) fn round(&mut self, seconds: f64) -> Result<(), Error> {
        let mut results = vec![Figures::default(); self.shapes.len()];
        for (shape, result) in self.shapes.iter().zip(&mut results) {
            let arguments = self.arguments(shape);
            let trial = format!("{arguments} -n {}", self.trial_requests);
            let [trial] = self.peer.benchmark(&trial, PATIENCE)?;
            let arguments = format!("{arguments} -n {}", requests(trial.rate, seconds));
            [*result] = self.peer.benchmark(&arguments, patience(seconds))?;
        }
        self.rounds.push(results);
        self.peer.settle()
    }

    /// The medians of the better shape, after at least one round.
    pub(crate) fn report(&self, our_rate: f64) -> RedisReport {
        let reports = self.shapes.iter().enumerate().map(|(place, shape)| {
            let rates = rates(&self.rounds, place);
            RedisReport {
                ratio: our_rate / rates.commands_per_second,
                rates,
                server_arguments: self.peer.persistence,
                arguments: self.arguments(shape),
            }
        });
        let best = reports
            .max_by(|a, b| a.rates.commands_per_second.total_cmp(&b.rates.commands_per_second));
        best.expect("there is a shape for any number of clients")
    }

    fn arguments(&self, shape: &str) -> String {
        format!("-t {} -r {} -d {} {shape}", self.test, self.keys, self.value_bytes)
    }
}

/// A connection for each client, and the same commands on fewer if they divide evenly.
fn shapes(clients: usize, window: usize) -> Vec<String> {
    let sharings = [1, FEWER_CONNECTIONS].into_iter().filter(|&it| clients.is_multiple_of(it));
    sharings.map(|sharing| format!("-c {} -P {}", clients / sharing, window * sharing)).collect()
}

/// Those of the benchmark with this `place` in each of the `rounds`.
fn rates(rounds: &[impl AsRef<[Figures]>], place: usize) -> Rates {
    let rounds = || rounds.iter().map(|round| round.as_ref()[place]);
    Rates {
        commands_per_second: median(rounds().map(|round| round.rate)),
        p50_us: median(rounds().map(|round| round.p50_ms * 1e3)).round(),
        p99_us: median(rounds().map(|round| round.p99_ms * 1e3)).round(),
        rounds: rounds().map(|round| round.rate).collect(),
    }
}

fn trial_requests(in_flight: usize) -> usize {
    TRIAL_REQUESTS_MAX.min(TRIAL_PIPELINES * in_flight)
}

/// How many last for about `seconds` at this `rate`.
fn requests(rate: f64, seconds: f64) -> u32 {
    (rate * seconds).clamp(REQUESTS_MIN, i32::MAX.into()) as u32
}

/// For a benchmark that should take `seconds`.
fn patience(seconds: f64) -> Duration {
    PATIENCE + Duration::from_secs_f64(seconds) * 10
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn redis_gets_as_many_commands_in_flight_as_our_clients() {
        assert_eq!(shapes(50, 50), ["-c 50 -P 50", "-c 10 -P 250"]);
        assert_eq!(shapes(1, 1), ["-c 1 -P 1"]);
    }
}
