//! A cluster whose first node records its logs.

use std::path::Path;
use std::time::Duration;

use psmr_local::{Context, Error, LocalCluster, Role};
use psmr_runtime::{Storage, admin};
use tempfile::TempDir;

use crate::load::{AnyDriver, Load};
use crate::options::{Contender, LocalNodes, Parameters};
use crate::scratch;

const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct Source {
    pub(super) contender: Contender,
    local: LocalCluster,
    driver: AnyDriver,
    /// Declared last, so that it is removed once the nodes are gone.
    _dir: TempDir,
}

impl Source {
    pub(super) fn start(
        nodes: &LocalNodes,
        contender: Contender,
        parameters: &Parameters,
        parent: Option<&Path>,
    ) -> Result<Source, Error> {
        let dir = scratch::folder(parent)?;
        let mut options = nodes.in_folder(dir.path(), 3);
        (options.workers, options.storage) = (contender.groups(), Storage::Memory);
        options.roles = vec![Role::Both, Role::Both, Role::Acceptor];
        options.node_command = [contender.node_command(), vec!["--record".into()]].concat();
        // A read that is in no log cannot be replayed.
        let lines = &mut options.extra_lines;
        lines.retain(|line| {
            !matches!(line.split('=').next().map(str::trim), Some("reads" | "service"))
        });
        lines.push("reads = \"ordered\"".into());
        lines.push(format!("service = \"{}\"", parameters.workload.service()));

        let mut local = LocalCluster::start(&options)?;
        local.wait_ready(PATIENCE)?;
        let driver = AnyDriver::new(local.cluster(), parameters)?;
        Ok(Source { contender, local, driver, _dir: dir })
    }

    pub(super) fn config(&self) -> &Path {
        self.local.config()
    }

    /// Returns how many commands were answered.
    pub(super) fn load_keys(&mut self, parameters: &Parameters) -> Result<u64, Error> {
        let loaded = self.load(parameters).load_keys();
        self.local.check_running().and(loaded).map(|()| parameters.keys)
    }

    /// Returns how many commands were answered after the warm-up.
    pub(super) fn round(&mut self, parameters: &Parameters) -> Result<u64, Error> {
        let loaded = self.load(parameters).round(|| ());
        let (tally, _) = self.local.check_running().and(loaded)?;
        match tally.first_error {
            Some(error) => Err(Error::Unavailable(format!("cannot record the logs: {error}"))),
            None => Ok(tally.commands),
        }
    }

    /// Where each stream ends, once the cluster has nothing left to do.
    pub(super) fn ends(&mut self) -> Result<Vec<u64>, Error> {
        self.local.wait_caught_up(PATIENCE)?;
        let status = admin::status(self.local.cluster(), PATIENCE).trying_to("ask the nodes")?;
        Ok(status.streams.iter().map(|stream| stream.decided).collect())
    }

    fn load<'a>(&'a self, parameters: &'a Parameters) -> Load<'a> {
        Load { cluster: self.local.cluster(), driver: &self.driver, parameters }
    }
}
