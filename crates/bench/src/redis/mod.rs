//! Measurements by `redis-benchmark`: of Redis beside our native clients, and of our front door.

pub mod front_door;
mod peer;
mod tools;

use std::path::Path;
use std::time::Duration;

use psmr_runtime::Storage;

pub(crate) use self::peer::{PROGRAM, Peer};
use self::tools::{Figures, PATIENCE, Server};
use crate::error::Error;
use crate::load::RECORD_BYTES;
use crate::options::{Parameters, Workload};
use crate::report::{RedisReport, median};

/// The keys that `redis-benchmark` draws from when it is compared with the key-value store.
const KEYS: u64 = 1_000_000;

/// The bytes of each of their values.
const VALUE_BYTES: usize = 8;

/// Two ways to keep 2,500 commands in flight. Our clients share connections, so Redis is given the
/// one that suits it better.
const SHAPES: [&str; 2] = ["-c 50 -P 50", "-c 10 -P 250"];

/// `redis-benchmark` takes a number of requests, not a time. A run of this many finds the rate.
const TRIAL_REQUESTS: u32 = 200_000;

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
    /// For each round, the result of each shape.
    rounds: Vec<[Figures; 2]>,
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
            Workload::InsertDelete | Workload::Mixed => {
                let cause = format!("Redis is compared on read and update, not on {workload}");
                return Err(Error::Invalid(cause));
            }
        };
        let mut peer = Peer::start(storage, parent)?;
        peer.load_keys(keys, value_bytes)?;
        Ok(Redis { peer, test, keys, value_bytes, rounds: Vec::new() })
    }

    /// Measures each shape for about `seconds`.
    pub(crate) fn round(&mut self, seconds: f64) -> Result<(), Error> {
        let mut results = [Figures::default(); 2];
        for (shape, result) in SHAPES.into_iter().zip(&mut results) {
            let arguments = self.arguments(shape);
            let [trial] =
                self.peer.benchmark(&format!("{arguments} -n {TRIAL_REQUESTS}"), PATIENCE)?;
            let arguments = format!("{arguments} -n {}", requests(trial.rate, seconds));
            [*result] = self.peer.benchmark(&arguments, patience(seconds))?;
        }
        self.rounds.push(results);
        self.peer.settle()
    }

    /// The medians of the better shape, after at least one round.
    pub(crate) fn report(&self, our_rate: f64) -> RedisReport {
        let [first, second] = [0, 1].map(|shape| {
            let rounds = || self.rounds.iter().map(|round| round[shape]);
            let rate = median(rounds().map(|round| round.rate));
            RedisReport {
                ratio: our_rate / rate,
                commands_per_second: rate,
                p50_us: median(rounds().map(|round| round.p50_ms * 1e3)).round(),
                p99_us: median(rounds().map(|round| round.p99_ms * 1e3)).round(),
                server_arguments: self.peer.persistence,
                arguments: self.arguments(SHAPES[shape]),
                rounds: rounds().map(|round| round.rate).collect(),
            }
        });
        if first.commands_per_second >= second.commands_per_second { first } else { second }
    }

    fn arguments(&self, shape: &str) -> String {
        format!("-t {} -r {} -d {} {shape}", self.test, self.keys, self.value_bytes)
    }
}

/// How many last for about `seconds` at this `rate`.
fn requests(rate: f64, seconds: f64) -> u32 {
    (rate * seconds).clamp(REQUESTS_MIN, i32::MAX.into()) as u32
}

/// For a benchmark that should take `seconds`.
fn patience(seconds: f64) -> Duration {
    PATIENCE + Duration::from_secs_f64(seconds) * 10
}
