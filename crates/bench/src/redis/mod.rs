//! The peer: one unreplicated Redis, measured by its own `redis-benchmark`.

use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use psmr_runtime::Storage;
use tempfile::TempDir;

use crate::error::{Context, Error};
use crate::load::RECORD_BYTES;
use crate::options::{Parameters, Workload};
use crate::ports::PortBlock;
use crate::process::Process;
use crate::report::{RedisReport, median};
use crate::{interrupt, scratch};

/// The keys, and the bytes of each value, that Redis gets beside the key-value store.
const STORE_CONTENTS: (u64, usize) = (1_000_000, 8);

/// Two ways to keep 2,500 commands in flight. Our clients share connections, so Redis is given the
/// one that suits it better.
const SHAPES: [&str; 2] = ["-c 50 -P 50", "-c 10 -P 250"];

/// `redis-benchmark` takes a number of requests, not a time. A run of this many finds the rate.
const TRIAL_REQUESTS: u32 = 200_000;

/// Two full pipelines for each connection.
const REQUESTS_MIN: f64 = 5000.0;

/// For the server to start, and for a tool beyond the time that it should take.
const PATIENCE: Duration = Duration::from_secs(60);

const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// A running server that holds all the keys, and its results so far.
#[derive(Debug)]
pub(crate) struct Redis {
    server: Process,
    dir: TempDir,
    ports: PortBlock,
    /// The server's arguments that say what it writes to the disk.
    persistence: &'static str,
    /// `set` or `get`.
    test: &'static str,
    keys: u64,
    value_bytes: usize,
    /// For each round, the result of each shape.
    rounds: Vec<[Figures; 2]>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Figures {
    rate: f64,
    p50_ms: f64,
    p99_ms: f64,
}

impl Redis {
    pub(crate) fn start(
        parameters: &Parameters,
        storage: Storage,
        parent: Option<&Path>,
    ) -> Result<Redis, Error> {
        let workload = parameters.workload;
        let (keys, value_bytes) =
            if workload.is_on_files() { (parameters.keys, RECORD_BYTES) } else { STORE_CONTENTS };
        let test = match workload {
            Workload::Read | Workload::NetfsRead => "get",
            Workload::Update | Workload::NetfsWrite => "set",
            Workload::InsertDelete | Workload::Mixed => {
                let cause = format!("Redis is compared on read and update, not on {workload}");
                return Err(Error::Invalid(cause));
            }
        };
        let dir = scratch::folder(parent)?;
        let ports = PortBlock::reserve()?;
        let port = ports.first().to_string();
        let persistence = match storage {
            Storage::Disk => "--appendonly yes --appendfsync always",
            Storage::Memory => "--appendonly no",
        };
        let mut arguments = vec!["--bind", "127.0.0.1", "--port", &port, "--save", ""];
        arguments.extend(persistence.split(' '));
        let server = spawn("redis-server", &arguments, &dir)?;

        let mut redis =
            Redis { server, dir, ports, persistence, test, keys, value_bytes, rounds: Vec::new() };
        redis.wait_until_up()?;
        redis.load_keys()?;
        redis.wait_for_rewrite()?;
        Ok(redis)
    }

    /// Measures each shape for about `seconds`.
    pub(crate) fn round(&mut self, seconds: f64) -> Result<(), Error> {
        let mut results = [Figures::default(); 2];
        for (shape, result) in SHAPES.into_iter().zip(&mut results) {
            let trial = self.benchmark(shape, TRIAL_REQUESTS, PATIENCE)?;
            let requests = (trial.rate * seconds).clamp(REQUESTS_MIN, i32::MAX.into()) as u32;
            let patience = PATIENCE + Duration::from_secs_f64(seconds) * 10;
            *result = self.benchmark(shape, requests, patience)?;
        }
        self.rounds.push(results);
        self.wait_for_rewrite()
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
                server_arguments: self.persistence,
                arguments: self.arguments(SHAPES[shape]),
                rounds: rounds().map(|round| round.rate).collect(),
            }
        });
        if first.commands_per_second >= second.commands_per_second { first } else { second }
    }

    fn wait_until_up(&mut self) -> Result<(), Error> {
        let started = Instant::now();
        loop {
            match self.client("redis-cli", &["ping"], PATIENCE) {
                Err(Error::Redis(_)) if started.elapsed() < PATIENCE => self.check_server()?,
                answer => return answer.map(drop),
            }
        }
    }

    /// A rewrite of its log that went on would take the processor and the disk from whatever is
    /// measured next.
    fn wait_for_rewrite(&mut self) -> Result<(), Error> {
        let started = Instant::now();
        while started.elapsed() < PATIENCE {
            // Redis looks ten times a second whether one is due.
            interrupt::sleep_until(Instant::now() + Duration::from_millis(200))?;
            let state = self.client("redis-cli", &["info", "persistence"], PATIENCE)?;
            if !state.contains("aof_rewrite_in_progress:1") {
                break;
            }
        }
        Ok(())
    }

    /// Makes the keys that `redis-benchmark` draws from: as on our side, no command misses.
    fn load_keys(&mut self) -> Result<(), Error> {
        let Redis { keys, value_bytes, .. } = *self;
        let script = format!(
            "for key = 0, {keys} - 1 do \
                redis.call('SET', string.format('key:%012d', key), string.rep('x', {value_bytes})) \
             end \
             return redis.call('DBSIZE')"
        );
        let answer = self.client("redis-cli", &["eval", &script, "0"], PATIENCE)?;
        if answer != keys.to_string() {
            return Err(Error::Redis(format!("loading {keys} keys gave: {answer}")));
        }
        Ok(())
    }

    fn arguments(&self, shape: &str) -> String {
        format!("-t {} -r {} -d {} {shape}", self.test, self.keys, self.value_bytes)
    }

    fn benchmark(
        &mut self,
        shape: &str,
        requests: u32,
        patience: Duration,
    ) -> Result<Figures, Error> {
        let arguments = format!("{} -n {requests} --csv", self.arguments(shape));
        let arguments: Vec<_> = arguments.split(' ').collect();
        let output = self.client("redis-benchmark", &arguments, patience)?;
        Figures::parse(&output).ok_or_else(|| {
            Error::Redis(format!("redis-benchmark (6.2 or later is needed) printed: {output}"))
        })
    }

    /// Runs one of Redis's tools against the server, and returns what it printed.
    fn client(
        &mut self,
        program: &'static str,
        arguments: &[&str],
        patience: Duration,
    ) -> Result<String, Error> {
        let port = self.ports.first().to_string();
        let arguments = [&["-h", "127.0.0.1", "-p", &port], arguments].concat();
        let mut client = spawn(program, &arguments, &self.dir)?;
        let started = Instant::now();
        // `redis-benchmark` never gives up on a server that is gone.
        while started.elapsed() < patience {
            interrupt::sleep_until(Instant::now() + RETRY_PAUSE)?;
            match client.exit_status() {
                Some(status) if status.success() => return Ok(self.output(program)),
                Some(_) => return Err(self.stopped(program)),
                None => self.check_server()?,
            }
        }
        Err(Error::Redis(format!("{program} is still running after {patience:?}")))
    }

    fn check_server(&mut self) -> Result<(), Error> {
        self.server.exit_status().map_or(Ok(()), |_| Err(self.stopped("redis-server")))
    }

    fn stopped(&self, program: &str) -> Error {
        Error::Redis(format!("{program} stopped: {}", self.output(program)))
    }

    fn output(&self, program: &str) -> String {
        fs::read_to_string(self.dir.path().join(program)).unwrap_or_default().trim().to_owned()
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.server.kill_group();
    }
}

/// Starts `program` in `dir`, with all its output going to a file of its own name there.
fn spawn(program: &'static str, arguments: &[&str], dir: &TempDir) -> Result<Process, Error> {
    let path = dir.path().join(program);
    let (stdout, stderr) = File::create(&path)
        .and_then(|file| Ok((file.try_clone()?, file)))
        .trying_to(format_args!("create {}", path.display()))?;
    let mut command = Command::new(program);
    // The server forks to rewrite its log, and only its group leads to that child.
    command.process_group(0);
    command.args(arguments).current_dir(dir).stdin(Stdio::null()).stdout(stdout).stderr(stderr);
    match Process::spawn(command) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(Error::RedisMissing(program)),
        spawned => spawned.trying_to(format_args!("run {program}")),
    }
}

impl Figures {
    /// Reads the output of `redis-benchmark --csv` for one test. Warnings may come before it.
    fn parse(output: &str) -> Option<Figures> {
        let mut lines = output.lines().skip_while(|line| !line.starts_with(r#""test","#));
        let (header, row) = (lines.next()?, lines.next()?);
        let column = |name| {
            let mut cells = header.split(',').zip(row.split(','));
            let (_, cell) = cells.find(|(heading, _)| heading.trim_matches('"') == name)?;
            cell.trim_matches('"').parse().ok().filter(|figure: &f64| figure.is_finite())
        };
        Some(Figures {
            rate: column("rps").filter(|&rate| rate > 0.0)?,
            p50_ms: column("p50_latency_ms")?,
            p99_ms: column("p99_latency_ms")?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From redis-benchmark 7.0.15.
    const OUTPUT: &str = r#""test","rps","avg_latency_ms","min_latency_ms","p50_latency_ms","p95_latency_ms","p99_latency_ms","max_latency_ms"
"SET","294117.66","7.044","0.920","7.167","9.455","10.423","11.367"
"#;

    #[test]
    fn the_benchmarks_output_is_read_by_column_name() {
        let figures = Some(Figures { rate: 294_117.66, p50_ms: 7.167, p99_ms: 10.423 });
        assert_eq!(Figures::parse(OUTPUT), figures);
        let warned = format!("WARNING: Could not fetch server CONFIG\n{OUTPUT}");
        assert_eq!(Figures::parse(&warned), figures);
    }

    #[test]
    fn output_without_usable_figures_is_refused() {
        let header = OUTPUT.lines().next().unwrap();
        let [endless, still] = ["inf", "0.00"].map(|rate| OUTPUT.replace("294117.66", rate));
        for output in ["", header, r#""SET","294117.66""#, &endless, &still] {
            assert_eq!(Figures::parse(output), None, "{output}");
        }
    }

    #[test]
    fn a_missing_program_is_named() {
        let error = spawn("redis-absent", &[], &TempDir::new().unwrap()).unwrap_err();
        assert!(error.to_string().starts_with("redis-absent is not installed"), "{error}");
    }
}
