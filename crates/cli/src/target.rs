//! Which cluster a command is for, and how long to wait for it.

use std::env;
use std::path::{Path, PathBuf};
use std::time::Duration;

use psmr_kvstore::KvStore;
use psmr_runtime::{Cluster, Service};

use crate::failure::Failure;
use crate::{discovery, output};

const TIMEOUT_SECONDS_MIN: f64 = 0.001;
const TIMEOUT_SECONDS_MAX: f64 = 86_400.0;

#[derive(clap::Args)]
#[command(next_help_heading = "Cluster options")]
pub(crate) struct Target {
    /// The cluster file [default: $PSMR_CONFIG, or for a client that of `psmr dev`]
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    /// How long to wait for the cluster
    #[arg(long, global = true, value_name = "SECONDS", value_parser = parse_timeout)]
    pub(crate) timeout: Option<Duration>,
}

impl Target {
    /// The cluster file that the user named, if any.
    pub(crate) fn named_file(&self) -> Option<PathBuf> {
        let variable = env::var_os("PSMR_CONFIG").filter(|path| !path.is_empty());
        self.config.clone().or(variable.map(PathBuf::from))
    }

    /// The cluster that the user named, or else that of `psmr dev`, with its service.
    pub(crate) fn load(&self) -> Result<(Cluster, KvStore), Failure> {
        load(&self.named_file().map_or_else(dev_file, Ok)?)
    }
}

/// Reads a whole cluster file, the service's table included.
pub(crate) fn load(file: &Path) -> Result<(Cluster, KvStore), Failure> {
    let cluster = Cluster::load(file)?;
    cluster.require_service(KvStore::NAME)?;
    let store = KvStore::new(cluster.settings()?);
    Ok((cluster, store))
}

fn dev_file() -> Result<PathBuf, Failure> {
    let running = discovery::running_clusters().map_err(Failure::usage)?;
    let Some(newest) = running.first() else {
        return Err(Failure::unavailable(
            "no cluster is known: start one with `psmr dev`, or name a cluster file with --config \
             or PSMR_CONFIG",
        ));
    };
    if running.len() > 1 {
        let (count, newest) = (running.len(), newest.display());
        output::remark(&format!(
            "note: of {count} `psmr dev` clusters, using the newest: {newest}"
        ));
    }
    Ok(newest.clone())
}

fn parse_timeout(text: &str) -> Result<Duration, String> {
    let (least, most) = (TIMEOUT_SECONDS_MIN, TIMEOUT_SECONDS_MAX);
    let seconds = text.parse().ok().filter(|seconds| (least..=most).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or(format!("expected seconds, from {least} to {most}"))
}
