//! Runs a node's parts on real threads and sockets.

use std::io;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender, channel, sync_channel};
use std::thread::JoinHandle;

use psmr_storage::{Disk, Folder};
use psmr_transport::{Address, Options, Transport, Waker};

use super::loops::{run_control, run_janitors, run_keeper, run_worker};
use super::{Commons, FrontDoors, NodeParts, Setup, Sleeper, placement};
use crate::admin::Placement;
use crate::folder::StorageError;
use crate::wire::transport_options;
use crate::{Cluster, ClusterError, Service, Storage};

/// A few microseconds: enough to meet a worker that has a core of its own, and little to lose to one
/// that has not.
const BARRIER_SPINS: u32 = 256;

/// Why a node did not start, or has stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it all")]
pub enum NodeError {
    #[error(transparent)]
    Cluster(#[from] ClusterError),
    #[error("there is no core {core} for this process, which may use cores {allowed:?}")]
    MissingCore { core: usize, allowed: Vec<usize> },
    #[error("cannot resolve this node's address {address}: {source}")]
    Unresolved { address: Address, source: io::Error },
    #[error(
        "{address} is beyond loopback, and traffic is not encrypted; `insecure = true` allows it"
    )]
    Insecure { address: SocketAddr },
    #[error("{source}")]
    Listen { address: SocketAddr, source: io::Error },
    #[error("cannot set up I/O: {0}")]
    Transport(#[source] io::Error),
    #[error("cannot use the data folder {}: {source}", dir.display())]
    Folder { dir: PathBuf, source: StorageError },
    #[error("the node has stopped, having acknowledged nothing that its disk lacks: {0}")]
    Storage(#[from] StorageError),
    #[error("the node has stopped: {0}")]
    Io(#[from] io::Error),
    #[error("the node has stopped: its thread {thread} panicked")]
    Panicked { thread: String },
}

impl NodeError {
    /// Whether the cluster file does not fit this host.
    pub fn is_configuration(&self) -> bool {
        !matches!(self, Self::Storage(_) | Self::Io(_) | Self::Panicked { .. })
    }
}

/// A running node. Dropping it stops the node, as a crash would.
pub struct Node {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
    news: (Sender<News>, Receiver<News>),
}

/// `Ok` when a worker listens; `Err` when any thread fails.
type News = Result<(), NodeError>;

impl Node {
    /// Starts the node called `name`, and returns once its workers listen. It serves when every node
    /// of the cluster has started.
    ///
    /// # Errors
    ///
    /// If the cluster is not valid, or a core, a port, the data folder or the chosen I/O is not to be had.
    pub fn start<S: Service>(cluster: &Cluster, name: &str, service: S) -> Result<Self, NodeError> {
        Self::start_with_doors(cluster, name, service, None)
    }

    /// Like [`start`](Self::start), but each worker also serves a front door, if there are `doors`.
    ///
    /// # Errors
    ///
    /// As for `start`.
    pub fn start_with_doors<S: Service>(
        cluster: &Cluster,
        name: &str,
        service: S,
        doors: Option<FrontDoors>,
    ) -> Result<Self, NodeError> {
        cluster.validate()?;
        cluster.require_service(S::NAME)?;
        let me = cluster.node(name)?;
        let cores = placement::cores(cluster, me)?;
        let first_address = placement::listening_address(cluster, &cluster.nodes[me].address)?;
        let wakers: Arc<[Waker]> = cores.iter().map(|_| Waker::new()).collect::<io::Result<_>>()?;
        let (keeper_waker, (call_janitor, janitor_calls)) = (Waker::new()?, sync_channel(1));
        let wake = {
            let (wakers, keeper) = (wakers.clone(), keeper_waker.clone());
            move |sleeper| match sleeper {
                Sleeper::Worker(index) => wakers[index].wake(),
                Sleeper::Keeper => keeper.wake(),
                Sleeper::Janitor => drop(call_janitor.try_send(())),
            }
        };
        let parts = open_folder(cluster, me).and_then(|disk| {
            let (seed, spins, wake) = (crate::random_id(), BARRIER_SPINS, Arc::new(wake));
            NodeParts::new(cluster, me, service, Setup { seed, disk, spins, wake })
        });
        let dir = cluster.nodes[me].dir.clone();
        let parts = parts.map_err(|source| NodeError::Folder { dir, source })?;

        let doorway = doors.map(|doors| doors.reserve(cluster)).transpose()?;
        let mut node = Self { stop: Arc::default(), threads: Vec::new(), news: channel() };
        for (index, worker) in parts.workers.into_iter().enumerate() {
            let address = SocketAddr::new(first_address.ip(), first_address.port() + index as u16);
            let site = Site { index, core: cores[index], address, waker: wakers[index].clone() };
            let (commons, listening) = (parts.commons.clone(), node.news.0.clone());
            let doorway = doorway.clone();
            node.spawn(format!("worker-{index}"), move |stop| {
                let mut transport = site.open(&commons)?;
                let door = doorway.map(|each| each.open(index, &mut *transport)).transpose()?;
                let _ = listening.send(Ok(()));
                run_worker(worker, door, transport, commons.cluster.poll, stop)
            })?;
            node.next_news()?;
        }
        node.spawn("control".into(), move |stop| run_control(parts.control, stop))?;
        node.spawn("keeper".into(), move |stop| run_keeper(parts.keeper, keeper_waker, stop))?;
        if cluster.storage == Storage::Disk {
            node.spawn("janitor".into(), move |stop| {
                run_janitors(parts.janitors, &janitor_calls, stop)
            })?;
        }
        Ok(node)
    }

    /// Waits for as long as the node runs, which is until it fails.
    ///
    /// # Errors
    ///
    /// Why it stopped.
    pub fn wait(self) -> Result<(), NodeError> {
        self.next_news()
    }

    fn next_news(&self) -> Result<(), NodeError> {
        self.news.1.recv().expect("the node itself holds a sender")
    }

    /// Starts a thread whose failure stops the whole node: a replica must not go on in part.
    fn spawn(
        &mut self,
        name: String,
        work: impl FnOnce(&AtomicBool) -> Result<(), NodeError> + Send + 'static,
    ) -> io::Result<()> {
        let (stop, news) = (self.stop.clone(), self.news.0.clone());
        let thread = std::thread::Builder::new().name(name.clone()).spawn(move || {
            let outcome = catch_unwind(AssertUnwindSafe(|| work(&stop)));
            if let Err(error) = outcome.unwrap_or(Err(NodeError::Panicked { thread: name })) {
                stop.store(true, Relaxed);
                let _ = news.send(Err(error));
            }
        })?;
        self.threads.push(thread);
        Ok(())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // No thread sleeps for longer than a heartbeat.
        self.stop.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

fn open_folder(cluster: &Cluster, me: usize) -> Result<Option<Arc<dyn Disk>>, StorageError> {
    Ok(match cluster.storage {
        Storage::Disk => Some(Arc::new(Folder::open(&cluster.nodes[me].dir)?)),
        Storage::Memory => None,
    })
}

/// Where one worker runs.
struct Site {
    index: usize,
    core: usize,
    address: SocketAddr,
    waker: Waker,
}

impl Site {
    /// Pins the calling thread, and gives it its own ring and port.
    fn open<S: Service>(self, commons: &Commons<S>) -> Result<Box<dyn Transport>, NodeError> {
        let Self { index, core, address, waker } = self;
        if !core_affinity::set_for_current(core_affinity::CoreId { id: core }) {
            let text = format!("cannot pin worker {index} to core {core}");
            return Err(io::Error::other(text).into());
        }
        let options = Options { io: commons.cluster.io, waker: Some(waker), ..transport_options() };
        let mut transport = psmr_transport::open(options).map_err(NodeError::Transport)?;
        placement::wait_for_port(|| transport.listen(address))
            .map_err(|source| NodeError::Listen { address, source })?;
        let io = transport.backend().to_string();
        tracing::info!("worker {index} listens on {address}, on core {core}, with {io}");
        commons.gauges[index].placement.get_or_init(|| Placement { core, io });
        Ok(transport)
    }
}
