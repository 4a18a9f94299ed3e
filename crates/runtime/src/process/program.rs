//! A service, as the program of its nodes.

use std::fmt::Display;
use std::fs;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;
use serde::de::DeserializeOwned;

use super::arguments::{Arguments, Command, NodeArguments};
use super::escape::printable;
use super::failure::Failure;
use super::lifetime::run_process;
use super::stdout::print;
use super::supervision::run_node;
use super::{logging, signals, stderr};
use crate::admin;
use crate::cluster::{Cluster, ClusterError, TableReader};
use crate::node::{FrontDoors, Node};
use crate::service::Service;
use crate::version::Program;

type SetUp<S> = Box<dyn Fn(&Cluster) -> Result<S, ClusterError> + Send + Sync>;
type OpenDoors<S> = Box<dyn FnOnce(&Cluster, usize, &S) -> Result<Option<FrontDoors>, Failure>>;

/// All that `psmr node` does, for the service `S`.
///
/// ```no_run
/// # use psmr_runtime::multicast::Multicast as MyService;
/// # use psmr_runtime::process::NodeProgram;
/// fn main() -> std::process::ExitCode {
///     NodeProgram::new(|()| MyService::default()).main()
/// }
/// ```
///
/// [`main`](Self::main) and [`run`](Self::run) take charge of the process, so call one of them once,
/// and return what it gives from your own `main`. To run a node among other things, use [`Node`].
///
/// - On `SIGTERM` or Ctrl-C the node hands over. A process that still runs 10 s later is ended.
/// - It logs to standard error as `PSMR_LOG` and `PSMR_LOG_FORMAT` say, panics included, and never
///   waits for the reader. But if you have set a `tracing` subscriber, that gets the events, and
///   the panic hook is left alone.
/// - It tells systemd when it is ready, and when it stops.
/// - The soft limit on open files is raised to the hard one.
/// - The exit status is 0 after a signal, 2 if the arguments or the cluster file are wrong, 3 for a
///   cause that may pass, and 4 if the service has panicked on a logged command.
#[must_use]
pub struct NodeProgram<S> {
    set_up: SetUp<S>,
    open_doors: Option<OpenDoors<S>>,
}

impl<S: Service> NodeProgram<S> {
    /// `new` makes the service from [its table](Cluster::settings) in the cluster file, or from `()`
    /// if it has none. A value that `T` refuses to deserialize is reported with its line.
    ///
    /// It should be quick, and do nothing else: a worker also calls it when an operator's file has
    /// another table, to see whether that gives the same [settings](Service::settings).
    pub fn new<T: DeserializeOwned + Default>(
        new: impl Fn(T) -> S + Send + Sync + 'static,
    ) -> Self {
        Self { set_up: Box::new(move |cluster| cluster.settings().map(&new)), open_doors: None }
    }

    /// Gives the node the front doors that `open` makes, if any, from the cluster, the node's index
    /// in it and the service. An error ends the process with status 2.
    pub fn with_doors<E: Display>(
        self,
        open: impl FnOnce(&Cluster, usize, &S) -> Result<Option<FrontDoors>, E> + 'static,
    ) -> Self {
        let open: OpenDoors<S> =
            Box::new(|cluster, me, service| open(cluster, me, service).map_err(Failure::usage));
        Self { open_doors: Some(open), ..self }
    }

    /// Does what the process's arguments say. They are those of the two commands of `psmr` that
    /// need the service itself:
    ///
    /// ```text
    /// PROGRAM node --config FILE --name NAME [--io IO]
    /// PROGRAM backup OUT --offline --config FILE --name NAME
    /// ```
    pub fn main(self) -> ExitCode {
        run_process(|| {
            let arguments = match Arguments::try_parse() {
                Ok(arguments) => arguments,
                Err(error) if error.use_stderr() => return Err(error.into()),
                Err(help) => return print(help.to_string()),
            };
            let config = arguments.cluster_file()?;
            match arguments.command {
                Command::Node(node) => self.serve(&config, &node),
                Command::Backup { file, name, .. } => {
                    logging::start(None)?;
                    let whole = file.clone();
                    signals::before_dying(move || remove_draft(&whole));
                    let bytes = self.back_up(&Cluster::load(config)?, &name, &file)?;
                    let file = printable(file.as_os_str().as_encoded_bytes());
                    print(format!("wrote {bytes} bytes to {file}\n"))
                }
            }
        })
    }

    /// Runs the node `name` of the cluster file `config`, for a program that reads its own arguments.
    pub fn run(self, config: impl AsRef<Path>, name: &str) -> ExitCode {
        let node = NodeArguments { name: name.into(), io: None };
        run_process(|| self.serve(config.as_ref(), &node))
    }

    fn serve(self, config: &Path, node: &NodeArguments) -> Result<(), Failure> {
        logging::start(Some(&node.name))?;
        run_node(|| self.start(Cluster::load(config)?, node))
    }

    /// Returns once the node listens.
    #[doc(hidden)]
    pub fn start(self, mut cluster: Cluster, arguments: &NodeArguments) -> Result<Node, Failure> {
        let service = self.service(&cluster)?;
        let me = cluster.node(&arguments.name)?;
        cluster.nodes[me].io = arguments.io.or(cluster.nodes[me].io);
        let doors = match self.open_doors {
            Some(open) => open(&cluster, me, &service)?,
            None if cluster.nodes[me].redis.is_some() => {
                let cause = format!("`redis` needs `service = \"kv\"`, and this is `{}`", S::NAME);
                return Err(Failure::usage(cause));
            }
            None => None,
        };
        let set_up = self.set_up;
        let read = move |other: &Cluster| set_up(other).map(|service| Program::of(&service));
        cluster.table_reader = Some(TableReader::new(read));
        Ok(Node::start_with_doors(&cluster, &cluster.nodes[me].name, service, doors)?)
    }

    /// Writes `file` from the folder of the stopped replica `name`, warns of what may be missing,
    /// and returns its size.
    #[doc(hidden)]
    pub fn back_up(&self, cluster: &Cluster, name: &str, file: &Path) -> Result<u64, Failure> {
        if file == Path::new("-") {
            return Err(Failure::usage("an offline backup needs a file, not standard output"));
        }
        let salvage = admin::backup_offline(cluster, name, self.service(cluster)?, file)?;
        for warning in &salvage.warnings {
            stderr::remark(&format!("warning: {warning}"));
        }
        stderr::remark(&format!(
            "it covers {} slots; of several replicas' backups, restore the one with the most",
            salvage.slots
        ));
        Ok(salvage.bytes)
    }

    fn service(&self, cluster: &Cluster) -> Result<S, ClusterError> {
        cluster.require_service(S::NAME)?;
        (self.set_up)(cluster)
    }
}

/// Tidies up after a backup to `file` that is interrupted, and says what it leaves.
pub fn remove_draft(file: &Path) -> &'static str {
    match fs::remove_file(admin::backup_draft(file)).is_err() && file.exists() {
        true => "the file exists, and is whole",
        false => "no file was written",
    }
}
