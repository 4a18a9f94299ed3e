//! The keys of the cluster file, and how they become a [`Cluster`].

use std::path::{Path, PathBuf};
use std::time::Duration;

use psmr_transport::Io;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{ClusterError, FileKey, Mistake};
use super::lenient::{Lenient, TypeMismatch};
use super::source::{ClusterSource, find};
use super::values::{AddressText, CommandText, IoKeyword, Size, StreamName};
use super::{
    Cluster, NodeConfig, Poll, Reads, Rebalance, Replies, Storage, TlsFiles, WorkerConfig, rules,
};

#[derive(Default, Deserialize)]
#[serde(default)]
struct File {
    name: Option<String>,
    service: Option<String>,
    workers: Option<usize>,
    partitions: Option<usize>,
    storage: Storage,
    io: IoKeyword,
    poll: Poll,
    pin: Option<bool>,
    busy_poll_us: u64,
    zero_copy_bytes: Option<Size>,
    reads: Reads,
    replies: Replies,
    rebalance: Rebalance,
    skip: Vec<CommandText>,
    log_bytes: Option<Size>,
    redis_password_file: Option<PathBuf>,
    redis_master_name: Option<String>,
    insecure: bool,
    tls: Option<TlsTable>,
    node: Vec<NodeTable>,
    stream: Vec<StreamTable>,
}

#[derive(Deserialize)]
struct TlsTable {
    dir: Option<PathBuf>,
}

#[derive(Deserialize)]
struct NodeTable {
    name: String,
    address: AddressText,
    #[serde(default)]
    role: Role,
    dir: Option<PathBuf>,
    io: Option<IoKeyword>,
    cores: Option<Vec<usize>>,
    #[serde(default)]
    worker: Vec<WorkerTable>,
    redis: Option<AddressText>,
    metrics: Option<AddressText>,
    listen: Option<AddressText>,
    redis_listen: Option<AddressText>,
    metrics_listen: Option<AddressText>,
}

#[derive(Deserialize)]
struct WorkerTable {
    core: Option<usize>,
    address: Option<AddressText>,
    interface: Option<String>,
    queue: Option<u32>,
}

#[derive(Deserialize)]
struct StreamTable {
    name: StreamName,
    acceptors: Vec<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Role {
    #[default]
    Both,
    Acceptor,
    Replica,
}

pub(super) fn read(source: &ClusterSource, folder: &Path) -> Result<Cluster, ClusterError> {
    let document = source.document()?;
    if document.is_empty() {
        let cause = "the file is empty; it needs a [[node]] table with a name and an address";
        return Err(source.error(None, cause));
    }
    // The service's own table is left for `settings`, which is told its type.
    let named = find(&document, "service").find_map(|name| name.get_ref().as_str());
    let service = named.map_or(Cluster::default().service, |name| name.trim().to_owned());
    let entries = document.into_iter().filter(|(key, value)| {
        !(key.get_ref().eq_ignore_ascii_case(&service) && value.get_ref().is_table())
    });
    let entries: DeTable<'_> = entries.collect();
    let tables = entries.iter().filter(|(_, value)| value.get_ref().is_table());
    let tables: Vec<usize> = tables.map(|(key, _)| key.span().start).collect();
    let file = File::deserialize(Lenient(Spanned::new(0..0, DeValue::Table(entries))));
    let file = file.map_err(|TypeMismatch { offset, mut cause }| {
        // The mistake may as well be in the name of the service.
        if offset.is_some_and(|offset| tables.contains(&offset)) {
            cause += &format!(" (a service's table has its name, and `service` is `{service}`)");
        }
        source.error(offset, &cause)
    })?;
    let cluster = file.build(folder).map_err(|mistake| source.explain(&mistake))?;
    Ok(Cluster { source: source.clone(), ..cluster })
}

pub(super) fn settings<T>(source: &ClusterSource, service: &str) -> Result<T, ClusterError>
where
    T: DeserializeOwned + Default,
{
    let document = source.document()?;
    match find(&document, service).collect::<Vec<_>>()[..] {
        [] => Ok(T::default()),
        [table] => T::deserialize(Lenient(table.clone())).map_err(|misfit| {
            source.error(misfit.offset.or(Some(table.span().start)), &misfit.cause)
        }),
        [.., last] => {
            let cause = format!("the table [{service}] is given twice");
            Err(source.error(Some(last.span().start), &cause))
        }
    }
}

impl File {
    fn build(&self, folder: &Path) -> Result<Cluster, Mistake> {
        let default = Cluster::default();
        let service = self.service.as_ref().map(|name| name.trim().to_ascii_lowercase());
        let workers = self.workers.unwrap_or(default.workers);
        let mut cluster = Cluster {
            name: self.name.clone().unwrap_or(default.name),
            service: service.unwrap_or(default.service),
            workers,
            partitions: self.partitions.unwrap_or(default.partitions),
            storage: self.storage,
            io: self.io.into(),
            poll: self.poll,
            pin: self.pin.unwrap_or(default.pin),
            busy_poll: Duration::from_micros(self.busy_poll_us),
            zero_copy_bytes: self.zero_copy_bytes.as_ref().map(Size::bytes),
            reads: self.reads,
            replies: self.replies,
            rebalance: self.rebalance,
            skip: self.skip.iter().map(|command| command.0).collect(),
            log_bytes: self.log_bytes.as_ref().map_or(default.log_bytes, Size::bytes),
            tls: self.tls.as_ref().map(|tls| tls.build(folder)),
            redis_password_file: self.redis_password_file.as_ref().map(|file| folder.join(file)),
            redis_master_name: self.redis_master_name.clone().unwrap_or(default.redis_master_name),
            insecure: self.insecure,
            ..default
        };
        // Streams can be laid out only over sound numbers of workers and nodes.
        rules::check_settings(&cluster)?;
        for (index, node) in self.node.iter().enumerate() {
            let mistake = |cause| Mistake::new(FileKey::Node(index, "cores"), cause);
            cluster.nodes.push(node.build(folder, workers).map_err(mistake)?);
        }
        rules::check_nodes(&cluster)?;
        cluster.acceptors = self.acceptors(&cluster)?;
        let named = self.stream.iter().filter_map(|table| table.name.index(workers).ok());
        cluster.stream_tables = named.collect();
        rules::check_streams(&cluster)?;
        Ok(cluster)
    }

    fn acceptors(&self, cluster: &Cluster) -> Result<Vec<Vec<usize>>, Mistake> {
        let able: Vec<usize> =
            (0..self.node.len()).filter(|&node| self.node[node].role != Role::Replica).collect();
        if able.is_empty() {
            let cause = r#"no node can be an acceptor: every one has role = "replica""#;
            return Err(Mistake::new(FileKey::Node(0, "role"), cause));
        }
        let mut named = vec![None; cluster.workers + 1];
        for (index, table) in self.stream.iter().enumerate() {
            let mistake = |key, cause| Mistake::new(FileKey::Stream(index, key), cause);
            let stream = table.name.index(cluster.workers).map_err(|why| mistake("name", why))?;
            let acceptors =
                table.resolve(cluster, &able).map_err(|why| mistake("acceptors", why))?;
            if named[stream].replace(acceptors).is_some() {
                return Err(mistake("name", format!("stream `{}` is given twice", table.name.0)));
            }
        }
        let or_default = |(stream, named): (usize, Option<Vec<usize>>)| {
            named.unwrap_or_else(|| default_acceptors(stream, &able))
        };
        Ok(named.into_iter().enumerate().map(or_default).collect())
    }
}

/// Enough that any minority of the `able` nodes may fail. Among an even number that leaves one out,
/// which would only enlarge the quorum; each stream leaves out another, so that they share the work.
fn default_acceptors(stream: usize, able: &[usize]) -> Vec<usize> {
    if able.len() == 2 || !able.len().is_multiple_of(2) {
        return able.to_vec();
    }
    able.iter().copied().cycle().skip(stream).take(able.len() - 1).collect()
}

impl TlsTable {
    fn build(&self, folder: &Path) -> TlsFiles {
        TlsFiles::new(folder.join(self.dir.as_deref().unwrap_or(Path::new("tls"))))
    }
}

impl NodeTable {
    /// `Err` says what is wrong with `cores`.
    fn build(&self, folder: &Path, workers: usize) -> Result<NodeConfig, String> {
        let default = NodeConfig::new(&self.name, self.address.0.clone());
        let address = |text: &Option<AddressText>| text.as_ref().map(|text| text.0.clone());
        let mut node = NodeConfig {
            replica: self.role != Role::Acceptor,
            dir: folder.join(self.dir.as_ref().unwrap_or(&default.dir)),
            io: self.io.map(Io::from),
            workers: self.worker.iter().map(WorkerTable::build).collect(),
            redis: address(&self.redis),
            metrics: address(&self.metrics),
            listen: address(&self.listen),
            redis_listen: address(&self.redis_listen),
            metrics_listen: address(&self.metrics_listen),
            ..default
        };
        let Some(cores) = &self.cores else { return Ok(node) };
        if cores.len() != workers {
            let counts = format!("`{}` lists {} for workers = {workers}", self.name, cores.len());
            return Err(format!("`cores` needs one core per worker, but {counts}"));
        }
        if node.workers.is_empty() {
            node.workers.resize(workers, WorkerConfig::default());
        }
        for (worker, &core) in node.workers.iter_mut().zip(cores) {
            if worker.core.replace(core).is_some() {
                return Err("give either `cores`, or a `core` in each [[node.worker]]".into());
            }
        }
        Ok(node)
    }
}

impl WorkerTable {
    fn build(&self) -> WorkerConfig {
        WorkerConfig {
            core: self.core,
            address: self.address.as_ref().map(|address| address.0.clone()),
            interface: self.interface.as_ref().map(|name| name.trim().to_owned()),
            queue: self.queue,
        }
    }
}

impl StreamTable {
    fn resolve(&self, cluster: &Cluster, able: &[usize]) -> Result<Vec<usize>, String> {
        let resolve = |name: &String| match cluster.find_node(name)? {
            node if able.contains(&node) => Ok(node),
            _ => Err(format!(r#"node `{name}` has role = "replica", so it cannot be an acceptor"#)),
        };
        let acceptors: Vec<usize> = self.acceptors.iter().map(resolve).collect::<Result<_, _>>()?;
        rules::check_acceptors(cluster, &self.name.0, &acceptors)?;
        Ok(acceptors)
    }
}
