//! Nodes that are started for a measurement, and what can be measured of those alone.

use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use psmr_local::{Error, LocalCluster, LocalOptions, RedisPorts, interrupt};
use psmr_runtime::{Cluster, Storage};
use tempfile::TempDir;

use crate::folders::FolderWatch;
use crate::options::{LocalRun, Recover};
use crate::report::{NodeReport, Recovery};
use crate::{scratch, usage};

const START_TIMEOUT: Duration = Duration::from_secs(60);

/// Long, because a recovery takes time in proportion to the keys.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(600);

const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// How far into a measurement a node is killed, at most.
const KILL_AFTER: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct OwnNodes {
    local: LocalCluster,
    folders: FolderWatch,
    recover: Option<Recover>,
    /// By node, over all its processes.
    resident_bytes_peaks: Vec<Option<u64>>,
    /// Declared last, so that it is removed once the nodes are gone.
    _dir: TempDir,
}

impl OwnNodes {
    pub(crate) fn start(
        run: &LocalRun,
        redis: Option<RedisPorts>,
        parent: Option<&Path>,
    ) -> Result<OwnNodes, Error> {
        let dir = scratch::folder(parent)?;
        if run.nodes.storage == Storage::Disk {
            scratch::warn_unless_on_disk(dir.path());
        }
        let options = LocalOptions { redis, ..run.nodes.in_folder(dir.path(), run.count) };
        let mut local = LocalCluster::start(&options)?;
        local.wait_ready(START_TIMEOUT)?;
        let folders = FolderWatch::start(local.cluster())?;
        let resident_bytes_peaks = vec![None; run.count];
        Ok(OwnNodes { local, folders, recover: run.recover, resident_bytes_peaks, _dir: dir })
    }

    pub(crate) fn cluster(&self) -> &Cluster {
        self.local.cluster()
    }

    pub(crate) fn folders(&self) -> FolderWatch {
        self.folders.clone()
    }

    pub(crate) fn check_running(&mut self) -> Result<(), Error> {
        self.local.check_running()
    }

    /// One that went on would take the processor and the disk from whatever is measured next.
    pub(crate) fn wait_for_checkpoints(&self) -> Result<(), Error> {
        while self.folders.is_checkpointing() {
            interrupt::sleep_until(Instant::now() + RETRY_PAUSE)?;
        }
        Ok(())
    }

    /// If that was asked for, kills the last node early in the `measurement`, starts it again at once,
    /// and waits until it has caught up. A rolling restart does so with each node.
    pub(crate) fn recover(
        &mut self,
        measurement: Range<Instant>,
    ) -> Result<Option<Recovery>, Error> {
        let Some(kind) = self.recover else { return Ok(None) };
        let lead = KILL_AFTER.min((measurement.end - measurement.start) / 10);
        interrupt::sleep_until(measurement.start + lead)?;
        self.note_memory();
        let names = Vec::from_iter(self.cluster().nodes.iter().map(|node| node.name.clone()));
        let names = if kind == Recover::Rolling { &names } else { &names[names.len() - 1..] };
        let mut started = None;
        for node in names {
            match kind {
                Recover::Restart => self.local.kill(node)?,
                Recover::Wipe => self.local.wipe(node)?,
                Recover::Rolling => self.local.shut_down(node, RECOVERY_TIMEOUT)?,
            }
            started.get_or_insert_with(Instant::now);
            self.local.restart(node)?;
            self.local.wait_caught_up(RECOVERY_TIMEOUT)?;
        }
        let (node, started) = (names.join(", "), started.expect("a cluster has nodes"));
        let (seconds, under_load) =
            (started.elapsed().as_secs_f64(), Instant::now() < measurement.end);
        Ok(Some(Recovery { kind, node, seconds, under_load }))
    }

    pub(crate) fn add_peaks(&mut self, nodes: &mut [NodeReport], keys: u64) {
        self.note_memory();
        let peaks = self.resident_bytes_peaks.iter().zip(self.folders.usage());
        for (node, (&resident_bytes, usage)) in nodes.iter_mut().zip(peaks) {
            node.resident_bytes_peak = resident_bytes;
            node.resident_bytes_peak_per_key =
                resident_bytes.map(|bytes| bytes as f64 / keys as f64);
            node.disk_bytes_peak = Some(usage.bytes_peak);
        }
    }

    fn note_memory(&mut self) {
        let nodes = self.cluster().nodes.clone();
        for (node, peak) in nodes.iter().zip(&mut self.resident_bytes_peaks) {
            *peak = self.local.pid(&node.name).and_then(usage::resident_bytes_peak).max(*peak);
        }
    }
}
