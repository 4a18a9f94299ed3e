//! The cluster's Redis front door and one Redis, under the very same `redis-benchmark` command.

use std::fmt;
use std::path::Path;

use psmr_local::{Error, RedisPorts, storage_name};
use psmr_runtime::{Address, Cluster};
use serde::Serialize;
use tempfile::TempDir;

use super::peer::Peer;
use super::tools::{Figures, PATIENCE, Server};
use super::{VALUE_BYTES, patience, rates, requests, trial_requests};
use crate::options::{Parameters, RunOptions, TargetCluster};
use crate::own_nodes::OwnNodes;
use crate::report::Rates;
use crate::scratch;
use crate::text::{self, count, list, time};

/// How many keys are loaded unless a run says otherwise.
pub const USUAL_KEYS: u64 = super::KEYS;

/// The result of [`run`].
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// What `redis-benchmark` was given, for both sides.
    pub(crate) arguments: String,
    /// `disk` or `memory`.
    pub(crate) storage: &'static str,
    /// How many nodes the cluster has. The first with a `redis` address has all the clients.
    pub(crate) nodes: usize,
    /// Workers on each node.
    pub(crate) workers: usize,
    /// What `redis-server` was told to write to the disk, if it was asked for.
    pub(crate) server_arguments: Option<&'static str>,
    /// The `SET` test.
    pub(crate) set: Test,
    /// The `GET` test.
    pub(crate) get: Test,
}

/// One of `redis-benchmark`'s tests.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Test {
    /// The cluster.
    pub(crate) psmr: Rates,
    /// Redis, if it was asked for.
    pub(crate) redis: Option<Rates>,
    /// The cluster's `commands_per_second` divided by Redis's.
    pub(crate) ratio: Option<f64>,
}

/// Loads the keys, and measures `SET` and `GET`. The two sides take turns in each round.
///
/// Of the parameters it uses `keys`, `clients`, `window`, `seconds`, `repeats` and `redis`. An error
/// reply ends `redis-benchmark`, and so the run.
pub fn run(options: RunOptions) -> Result<Report, Error> {
    let RunOptions { target, parameters, dir } = options;
    parameters.check()?;
    let Parameters { keys, clients, window, seconds, repeats, redis, .. } = parameters;
    let mut door = Door::reach(target, dir.as_deref())?;
    let mut peer = redis.then(|| Peer::start(door.cluster.storage, dir.as_deref())).transpose()?;
    door.load_keys(keys, VALUE_BYTES)?;
    peer.iter_mut().try_for_each(|peer| peer.load_keys(keys, VALUE_BYTES))?;

    let arguments = format!("-t set,get -r {keys} -d {VALUE_BYTES} -c {clients} -P {window}");
    let trial = format!("{arguments} -n {}", trial_requests(clients * window));
    let [set, _] = door.benchmark(&trial, PATIENCE)?;
    peer.iter_mut().try_for_each(|peer| peer.benchmark::<2>(&trial, PATIENCE).map(drop))?;

    let arguments = format!("{arguments} -n {}", requests(set.rate, seconds));
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for _ in 0..repeats {
        ours.push(round(&mut door, &arguments, seconds)?);
        theirs.extend(peer.as_mut().map(|peer| round(peer, &arguments, seconds)).transpose()?);
    }
    let [set, get] = [0, 1].map(|test| {
        let (psmr, redis) = (rates(&ours, test), redis.then(|| rates(&theirs, test)));
        let ratio =
            redis.as_ref().map(|redis| psmr.commands_per_second / redis.commands_per_second);
        Test { psmr, redis, ratio }
    });
    Ok(Report {
        arguments,
        storage: storage_name(door.cluster.storage),
        nodes: door.cluster.nodes.len(),
        workers: door.cluster.workers,
        server_arguments: peer.map(|peer| peer.persistence),
        set,
        get,
    })
}

fn round(server: &mut impl Server, arguments: &str, seconds: f64) -> Result<[Figures; 2], Error> {
    let figures = server.benchmark(arguments, patience(2.0 * seconds))?;
    server.settle().map(|()| figures)
}

/// One node's front door.
struct Door {
    cluster: Cluster,
    address: Address,
    /// Absent if somebody else runs the nodes.
    own: Option<OwnNodes>,
    dir: TempDir,
}

impl Door {
    fn reach(target: TargetCluster, parent: Option<&Path>) -> Result<Door, Error> {
        let (cluster, own) = match target {
            TargetCluster::Running(cluster) => (*cluster, None),
            TargetCluster::Local(run) => {
                let own = OwnNodes::start(&run, Some(RedisPorts::Any), parent)?;
                (own.cluster().clone(), Some(own))
            }
        };
        if cluster.tls.is_some() || cluster.redis_password_file.is_some() {
            let cause = "the front door is measured only without TLS and without a password";
            return Err(Error::Invalid(cause.into()));
        }
        let address = cluster.nodes.iter().find_map(|node| node.redis.clone());
        let address = address
            .ok_or_else(|| Error::Invalid("no node of the cluster has a `redis` address".into()))?;
        Ok(Door { cluster, address, own, dir: scratch::folder(parent)? })
    }
}

impl Server for Door {
    fn address(&self) -> (&str, u16) {
        (self.address.host(), self.address.port())
    }

    fn dir(&self) -> &Path {
        self.dir.path()
    }

    fn check_running(&mut self) -> Result<(), Error> {
        self.own.as_mut().map_or(Ok(()), OwnNodes::check_running)
    }

    fn settle(&mut self) -> Result<(), Error> {
        self.own.as_ref().map_or(Ok(()), OwnNodes::wait_for_checkpoints)
    }
}

impl fmt::Display for Rates {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (rate, [p50, p99]) =
            (count(self.commands_per_second), [self.p50_us, self.p99_us].map(time));
        write!(formatter, "{rate} commands/s, p50 {p50}, p99 {p99}")?;
        if self.rounds.len() > 1 {
            write!(formatter, " (median of {})", list(self.rounds.iter().copied().map(count)))?;
        }
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Report { arguments, storage, nodes, workers, .. } = self;
        let mut rows = vec![
            ("load", format!("redis-benchmark {arguments}")),
            ("cluster", format!("nodes {nodes}, workers {workers}, storage {storage}")),
        ];
        rows.extend(self.server_arguments.map(|arguments| ("Redis", arguments.into())));
        for ([ours, theirs], test) in
            [(["SET", "Redis's SET"], &self.set), (["GET", "Redis's GET"], &self.get)]
        {
            rows.push((ours, test.psmr.to_string()));
            rows.extend(test.redis.as_ref().map(|rates| (theirs, rates.to_string())));
            rows.extend(
                test.ratio.map(|ratio| ("ratio", format!("{ratio:.2} times Redis's rate"))),
            );
        }
        formatter.write_str(&text::rows(rows))
    }
}
