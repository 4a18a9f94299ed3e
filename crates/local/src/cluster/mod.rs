//! A cluster whose nodes are child processes of this one.

mod addresses;
mod options;

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use psmr_runtime::Cluster;

pub use self::options::{LocalOptions, Logs, RedisPorts, Role, storage_name};
use crate::error::{Context, Error};
use crate::health;
use crate::network::Network;
use crate::ports::PortBlock;
use crate::process::Process;

/// Nodes that die when this value is dropped, or when this process ends in any way.
#[derive(Debug)]
pub struct LocalCluster {
    binary: PathBuf,
    node_command: Vec<String>,
    config: PathBuf,
    logs: Logs,
    cluster: Cluster,
    /// Without one, the nodes are on the host's loopback interface.
    network: Option<Arc<Network>>,
    /// One for each of `cluster.nodes`; `None` once it was killed or its exit was reported.
    processes: Vec<Option<Process>>,
    /// Declared after `processes`, so that the ports are held until the nodes are gone.
    ports: Vec<PortBlock>,
    /// Nodes that are all empty after this have lost their folders, and are left so.
    has_formed: bool,
}

/// A node that ended without being told to.
#[derive(Clone, Debug)]
pub struct Exit {
    /// The node's name.
    pub name: String,
    /// How it ended.
    pub status: ExitStatus,
}

impl LocalCluster {
    /// Writes `cluster.toml` and starts its nodes, without waiting for them.
    pub fn start(options: &LocalOptions) -> Result<LocalCluster, Error> {
        LocalCluster::start_in(options, None)
    }

    /// The nodes of a `network` can be reached only from a thread that is in it.
    pub fn start_in(
        options: &LocalOptions,
        network: Option<Arc<Network>>,
    ) -> Result<LocalCluster, Error> {
        options.check()?;
        let (ports, mut blocks) = options.ports()?;
        let redis_ports = options.redis_ports(&ports, &mut blocks)?;
        let text = options.cluster_file(&ports, &redis_ports, network.is_some());
        let config = options.config();
        fs::create_dir_all(&options.dir)
            .and_then(|()| fs::write(&config, text))
            .trying_to(format_args!("write {}", config.display()))?;
        options.make_certificates()?;

        let LocalOptions { binary, node_command, logs, .. } = options;
        let mut local = LocalCluster::launch_with(binary, node_command, &config, *logs, network)?;
        local.ports = blocks;
        Ok(local)
    }

    /// Starts every node of the cluster file `config` with the `psmr` program at `binary`, without
    /// waiting for them.
    pub fn start_from_file(
        binary: &Path,
        config: &Path,
        logs: Logs,
    ) -> Result<LocalCluster, Error> {
        LocalCluster::launch(binary, config, logs, None)
    }

    /// Like [`start_from_file`](Self::start_from_file), with each node in its namespace of
    /// `network`, if there is one. They can then be reached only from a thread in the network.
    pub fn launch(
        binary: &Path,
        config: &Path,
        logs: Logs,
        network: Option<Arc<Network>>,
    ) -> Result<LocalCluster, Error> {
        LocalCluster::launch_with(binary, &["node".into()], config, logs, network)
    }

    fn launch_with(
        binary: &Path,
        node_command: &[String],
        config: &Path,
        logs: Logs,
        network: Option<Arc<Network>>,
    ) -> Result<LocalCluster, Error> {
        let mut local = LocalCluster {
            binary: binary.to_owned(),
            node_command: node_command.to_owned(),
            config: config.to_owned(),
            logs,
            cluster: Cluster::load(config)?,
            network,
            processes: Vec::new(),
            ports: Vec::new(),
            has_formed: false,
        };
        for node in &local.cluster.nodes {
            local.processes.push(Some(local.spawn(&node.name)?));
        }
        Ok(local)
    }

    /// The path of the cluster file.
    pub fn config(&self) -> &Path {
        &self.config
    }

    /// What the cluster file says.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// Waits until every node is voting and every stream has a coordinator. The first time, it forms
    /// the cluster if the nodes are empty.
    ///
    /// # Errors
    ///
    /// [`Error::NodeExited`] as soon as a node exits, and [`Error::Unavailable`] after `timeout`.
    pub fn wait_ready(&mut self, timeout: Duration) -> Result<(), Error> {
        health::wait_until(&self.cluster.clone(), timeout, |status| {
            self.check_running()?;
            self.has_formed |= status.version.is_some();
            if !self.has_formed {
                health::form_if_empty(&self.cluster, status)?;
            }
            Ok(status.ready())
        })
    }

    /// Like [`wait_ready`](Self::wait_ready), and then until each replica has executed what was
    /// decided by that time. A node that was paused or cut off votes long before that.
    pub fn wait_caught_up(&mut self, timeout: Duration) -> Result<(), Error> {
        let mut goal = None;
        health::wait_until(&self.cluster.clone(), timeout, |status| {
            self.check_running()?;
            Ok(status.ready()
                && health::has_executed(status, goal.get_or_insert_with(|| status.streams.clone())))
        })
    }

    /// Fails with the last words of a node that has ended by itself.
    pub fn check_running(&mut self) -> Result<(), Error> {
        self.poll_exit().map_or(Ok(()), |exit| Err(self.explain(exit)))
    }

    /// A node that has ended by itself, or by another's hand. Each exit is reported once.
    pub fn poll_exit(&mut self) -> Option<Exit> {
        self.cluster.nodes.iter().zip(&mut self.processes).find_map(|(node, process)| {
            let status = process.as_mut()?.exit_status()?;
            *process = None;
            Some(Exit { name: node.name.clone(), status })
        })
    }

    /// The process id of a node, if it is running or paused.
    pub fn pid(&mut self, name: &str) -> Option<u32> {
        self.process(name).ok()?.as_mut()?.pid()
    }

    /// What a node has written to its log file; nothing with [`Logs::Inherit`].
    pub fn log(&self, name: &str) -> String {
        let bytes = self.log_path(name).and_then(|path| fs::read(path).ok()).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Ends a node with `SIGKILL`, and waits until it is gone.
    pub fn kill(&mut self, name: &str) -> Result<(), Error> {
        *self.process(name)? = None;
        Ok(())
    }

    /// Ends a node with `SIGTERM`, and waits up to `timeout` until it has handed over and exited.
    pub fn shut_down(&mut self, name: &str, timeout: Duration) -> Result<(), Error> {
        self.signal(name, Signal::SIGTERM)?;
        let deadline = Instant::now() + timeout;
        while Instant::now() < deadline {
            match self.process(name)?.as_mut().and_then(Process::exit_status) {
                Some(status) if status.success() => return self.kill(name),
                Some(status) => return Err(self.explain(Exit { name: name.into(), status })),
                None => crate::interrupt::sleep_until(Instant::now() + Duration::from_millis(10))?,
            }
        }
        Err(Error::Unavailable(format!("node {name} still runs {timeout:?} after SIGTERM")))
    }

    /// Starts a node anew, after killing it if it still runs.
    pub fn restart(&mut self, name: &str) -> Result<(), Error> {
        self.kill(name)?;
        *self.process(name)? = Some(self.spawn(name)?);
        Ok(())
    }

    /// Kills a node if it still runs, and deletes its data folder, as if its disk were lost.
    pub fn wipe(&mut self, name: &str) -> Result<(), Error> {
        self.kill(name)?;
        let dir = &self.cluster.nodes[self.cluster.node(name)?].dir;
        match fs::remove_dir_all(dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.trying_to(format_args!("delete {}", dir.display())),
        }
    }

    /// Freezes a node with `SIGSTOP`. Its connections stay open.
    pub fn pause(&mut self, name: &str) -> Result<(), Error> {
        self.signal(name, Signal::SIGSTOP)
    }

    /// Lets a paused node go on.
    pub fn resume(&mut self, name: &str) -> Result<(), Error> {
        self.signal(name, Signal::SIGCONT)
    }

    fn explain(&self, Exit { name, status }: Exit) -> Error {
        let log = self.log(&name);
        Error::node_exited(name, status, &log)
    }

    fn signal(&mut self, name: &str, signal: Signal) -> Result<(), Error> {
        let Some(process) = self.process(name)? else {
            return Err(Error::Invalid(format!("node {name} is not running")));
        };
        process.signal(signal).trying_to(format_args!("send {signal} to node {name}"))
    }

    fn process(&mut self, name: &str) -> Result<&mut Option<Process>, Error> {
        Ok(&mut self.processes[self.cluster.node(name)?])
    }

    fn log_path(&self, name: &str) -> Option<PathBuf> {
        (self.logs == Logs::Files).then(|| self.config.with_file_name(format!("{name}.log")))
    }

    fn spawn(&self, name: &str) -> Result<Process, Error> {
        let mut command = Command::new(&self.binary);
        command.args(&self.node_command).arg("--config").arg(&self.config).args(["--name", name]);
        // Standard output is kept for the parent's results.
        command.stdin(Stdio::null()).stdout(Stdio::null());
        if let Some(path) = self.log_path(name) {
            let log = File::options().create(true).append(true).open(&path);
            command.stderr(log.trying_to(format_args!("open {}", path.display()))?);
        }
        let binary = &self.binary;
        let spawn = || Process::spawn(command).trying_to(format_args!("run {}", binary.display()));
        match &self.network {
            Some(network) => network.node(self.cluster.node(name)?).run(spawn),
            None => spawn(),
        }
    }
}
