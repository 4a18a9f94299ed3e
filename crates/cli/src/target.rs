//! Which cluster a command is for, and how long to wait for it.

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use psmr_runtime::{Client, ClientOptions, Cluster, Service};
use serde::de::DeserializeOwned;

use crate::failure::Failure;
use crate::services::{self, BuiltIn};
use crate::{discovery, output};

const TIMEOUT_SECONDS_MIN: f64 = 0.001;
const TIMEOUT_SECONDS_MAX: f64 = 86_400.0;
/// Short, because the command itself has yet to wait for nodes that are silent.
const TABLE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(next_help_heading = "Cluster options")]
pub(crate) struct TargetOptions {
    /// The cluster file [default: $PSMR_CONFIG, or for a client that of `psmr dev`]
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    /// The certificate and key to show [default: $PSMR_IDENTITY, or client.pem or admin.pem in the
    /// cluster's TLS folder]
    #[arg(long, global = true, value_name = "FILE")]
    identity: Option<PathBuf>,
    /// How long to wait for the cluster
    #[arg(long, global = true, value_name = "SECONDS", value_parser = parse_seconds)]
    pub(crate) timeout: Option<Duration>,
}

/// Has a client of the service show `admin.pem`, unless the user has named a file.
pub(crate) fn prefer_administrator(cluster: &mut Cluster) -> Result<(), Failure> {
    if let Some(files) = &mut cluster.tls {
        files.identity = Some(files.file_of_caller(psmr_runtime::security::Role::Admin)?);
    }
    Ok(())
}

impl TargetOptions {
    /// The cluster file that the user named, if any.
    pub(crate) fn named_file(&self) -> Option<PathBuf> {
        self.config.clone().or_else(|| path_in("PSMR_CONFIG"))
    }

    /// The cluster that the user named, or else that of `psmr dev`.
    pub(crate) fn load(&self) -> Result<Cluster, Failure> {
        Ok(self.identified(Cluster::load(self.named_file().map_or_else(|| dev_file(None), Ok)?)?))
    }

    /// As [`load`](Self::load), and refuses a mistake in the service's table too. If the service is
    /// a user's own, that takes its nodes.
    pub(crate) fn load_checked(&self) -> Result<Cluster, Failure> {
        let cluster = self.load()?;
        if BuiltIn::of(&cluster)?.is_none() {
            let timeout = self.timeout.unwrap_or(TABLE_TIMEOUT).min(TABLE_TIMEOUT);
            services::compare_settings(&cluster, None, timeout)?;
        }
        Ok(cluster)
    }

    /// As [`load`](Self::load), for a command that needs the service which `new` makes.
    pub(crate) fn load_for<S: Service, T: DeserializeOwned + Default>(
        &self,
        new: fn(T) -> S,
    ) -> Result<(Cluster, S), Failure> {
        let cluster =
            Cluster::load(self.named_file().map_or_else(|| dev_file(Some(S::NAME)), Ok)?)?;
        services::choose(&cluster, &[S::NAME], "send its commands with `psmr_runtime::Client`")?;
        let service = new(cluster.settings()?);
        Ok((self.identified(cluster), service))
    }

    pub(crate) fn connect<S: Service>(
        &self,
        cluster: &Cluster,
        service: S,
    ) -> Result<Client<S>, Failure> {
        let mut options = ClientOptions::default();
        options.timeout = self.timeout.unwrap_or(options.timeout);
        Ok(Client::connect(cluster, service, options)?)
    }

    fn identified(&self, mut cluster: Cluster) -> Cluster {
        if let Some(files) = &mut cluster.tls {
            files.identity = self.identity.clone().or_else(|| path_in("PSMR_IDENTITY"));
        }
        cluster
    }
}

fn path_in(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).filter(|path| !path.is_empty()).map(PathBuf::from)
}

/// The file of the newest `psmr dev` cluster, among those that run `service` if one is given.
fn dev_file(service: Option<&str>) -> Result<PathBuf, Failure> {
    let mut running = discovery::running_clusters().map_err(Failure::usage)?;
    running.retain(|file| match (service, Cluster::load(file)) {
        (Some(service), Ok(cluster)) => cluster.require_service(service).is_ok(),
        _ => true,
    });
    let Some(newest) = running.first() else {
        let flag = service.map_or(String::new(), |service| format!(" --service {service}"));
        return Err(Failure::unavailable(format!(
            "no cluster is known: start one with `psmr dev{flag}`, or name a cluster file with \
             --config or PSMR_CONFIG",
        )));
    };
    if running.len() > 1 {
        let (count, newest) = (running.len(), newest.display());
        output::remark(&format!(
            "note: of {count} `psmr dev` clusters, using the newest: {newest}"
        ));
    }
    Ok(newest.clone())
}

pub(crate) fn parse_seconds(text: &str) -> Result<Duration, String> {
    let (least, most) = (TIMEOUT_SECONDS_MIN, TIMEOUT_SECONDS_MAX);
    let seconds = text.parse().ok().filter(|seconds| (least..=most).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or(format!("expected seconds, from {least} to {most}"))
}
