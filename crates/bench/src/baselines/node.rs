//! One node of a baseline.

use std::path::Path;
use std::{panic, process};

use psmr_kvstore::KvStore;
use psmr_local::Error;
use psmr_netfs::NetFs;
use psmr_runtime::lab::{Execution, Experiment};
use psmr_runtime::{Cluster, Node, NodeError, Service, Storage};

use crate::options::contender::BDB_HAS_NO_FILES;
use crate::options::{Contender, System};
use crate::usage::allowed_cores;

/// Runs the node `name` of the cluster file `config` as one of `contender`, until it fails. With
/// `record`, the file's first node records its streams beside the file.
pub fn serve(contender: Contender, config: &Path, name: &str, record: bool) -> Result<(), Error> {
    abort_on_panic();
    let cluster = Cluster::load(config)?;
    let recording = config.parent().filter(|_| record && cluster.node(name).ok() == Some(0));
    start(contender, &cluster, name, recording)?.wait().map_err(explain)
}

pub(super) fn start(
    contender: Contender,
    cluster: &Cluster,
    name: &str,
    recording: Option<&Path>,
) -> Result<Node, Error> {
    check(contender, cluster)?;
    let host = cluster.nodes[cluster.node(name)?].address.host();
    let is_alone = cluster.nodes.iter().filter(|node| node.address.host() == host).count() == 1;
    let execution = execution(contender, &if is_alone { allowed_cores() } else { Vec::new() });
    let lab = Experiment { execution, recording: recording.map(Path::to_owned) };

    match (cluster.choose_service(&[KvStore::NAME, NetFs::NAME])?, contender.system) {
        (NetFs::NAME, System::Bdb) => return Err(Error::Invalid(BDB_HAS_NO_FILES.into())),
        (NetFs::NAME, _) => lab.start(cluster, name, NetFs::new(cluster.settings()?)),
        #[cfg(feature = "berkeley-db")]
        (_, System::Bdb) => lab.start(cluster, name, super::berkeley::Store::open(cluster)?),
        #[cfg(not(feature = "berkeley-db"))]
        (_, System::Bdb) => {
            return Err(Error::Invalid(crate::options::contender::BDB_MISSING.into()));
        }
        _ => lab.start(cluster, name, KvStore::new(cluster.settings()?)),
    }
    .map_err(explain)
}

/// A scheduler has the first of a replica's `cores`, and its threads the others.
pub(super) fn execution(Contender { system, threads }: Contender, cores: &[usize]) -> Execution {
    match system {
        System::PaperMerge => Execution::Turns,
        System::SpSmr | System::NoRep => {
            Execution::Scheduled { threads, cores: cores.iter().copied().skip(1).collect() }
        }
        System::Psmr | System::Smr | System::Bdb | System::Unrelated => Execution::Markers,
    }
}

/// The other threads would wait for ever for one that has panicked.
pub(super) fn abort_on_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::abort();
    }));
}

fn check(contender: Contender, cluster: &Cluster) -> Result<(), Error> {
    let is_single = cluster.nodes.len() == 1 && cluster.storage == Storage::Memory;
    let need = if contender.system == System::Unrelated {
        "one replica alone, and is no cluster".into()
    } else if cluster.workers != contender.groups() {
        format!("`workers = {}`", contender.groups())
    } else if !contender.is_replicated() && !is_single {
        "a single node, with `storage = \"memory\"`".into()
    } else {
        return Ok(());
    };
    Err(Error::Invalid(format!("{contender} needs {need}")))
}

fn explain(error: NodeError) -> Error {
    let kind = if error.is_configuration() { Error::Invalid } else { Error::Unavailable };
    kind(error.to_string())
}
