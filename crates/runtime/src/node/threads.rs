//! Runs a node's parts on real threads and sockets.

use std::io;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::thread::JoinHandle;
use std::time::Duration;

use psmr_storage::Disk;
use psmr_transport::{Address, Io, Options, Waker};

use super::door::ReservedDoor;
use super::listening::{Callers, listening_address};
use super::local::LocalConnections;
use super::loops::{run_control, run_maintainers, run_monitor, run_snapshotter, run_worker};
use super::placement::Cores;
use super::quota::Quota;
use super::site::{Site, serves_door};
use super::tunnel::{SideNetwork, Tunnel, TunnelEnd};
use super::watcher::run_watcher;
use super::{
    DoorDriver, FrontDoors, NodeError, NodeHandle, NodeParts, Setup, WakeTarget, placement, startup,
};
use crate::cluster::{Cluster, Storage};
use crate::context::{Baseline, NodeContext};
use crate::membership::Contact;
use crate::monitor::Server;
use crate::security::{Credentials, Identity, Reloader, Role};
use crate::service::Service;
use crate::sync::{BARRIER_LINGER, BARRIER_SPINS};

/// A running node. Dropping it stops the node, as a crash would.
pub struct Node {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
    results: (Sender<ThreadResult>, Receiver<ThreadResult>),
    handle: NodeHandle,
}

/// `Ok` when a thread listens, and later when the node is shut down; `Err` when any thread fails.
pub(super) type ThreadResult = Result<(), NodeError>;

impl Node {
    /// Starts the node called `name`, and returns once its workers listen. It serves when every node
    /// of the cluster has started, and on disk when the cluster has been [formed](crate::admin::form).
    /// It waits up to a minute for a host that is still booting.
    ///
    /// # Errors
    ///
    /// If the cluster is not valid, or a certificate, a core, a port, the data folder or the chosen I/O is not to be had.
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
        Self::start_with_baseline(cluster, name, service, doors, None)
    }

    pub(crate) fn start_with_baseline<S: Service>(
        cluster: &Cluster,
        name: &str,
        service: S,
        doors: Option<FrontDoors>,
        baseline: Option<Box<dyn Baseline<S>>>,
    ) -> Result<Self, NodeError> {
        cluster.validate()?;
        cluster.require_service(S::NAME)?;
        let me = cluster.node(name)?;
        let credentials = startup::wait_for_credentials(cluster, name)?;
        let tls = || credentials.as_ref().map(|credentials| credentials.tls.clone());
        let quota = Quota::of_process(cluster, doors.is_some())?;
        let Cores { pinned, are_own, numa } = Cores::of_process(cluster, me)?;
        let sites = pinned.iter().enumerate().map(|(i, &core)| Site::new(cluster, me, i, core));
        let sites: Vec<Site> = sites.collect::<Result<_, _>>()?;
        let wakers: Arc<[Waker]> = sites.iter().map(|site| site.waker.clone()).collect();
        let (snapshotter_waker, (call_maintainer, maintainer_calls)) =
            (Waker::new()?, sync_channel(1));
        let wake = wake_by(wakers.clone(), snapshotter_waker.clone(), call_maintainer);
        let parts = startup::open_folder(cluster, me).and_then(|disk| {
            NodeParts::assemble(cluster, me, service, setup_of(are_own, disk, wake), numa, baseline)
        });
        let dir = cluster.nodes[me].dir.clone();
        let parts = parts.map_err(|source| NodeError::Folder { dir, source })?;

        let reserved = doors.clone().map(|it| it.reserve(cluster, me, quota.door)).transpose()?;
        let at = |index| reserved.clone().filter(|it| serves_door(&sites, index, it.address.ip()));
        let mut reserved_doors = Vec::from_iter((0..sites.len()).map(at));
        let mut tunnel_ends: Vec<Vec<TunnelEnd>> = sites.iter().map(|_| Vec::new()).collect();
        let [control_side, snapshotter_side] = [Waker::new()?, snapshotter_waker].map(|waker| {
            let bypasses = cluster.io_of(&cluster.nodes[me]) == Io::Xdp;
            let dig = || dig_tunnel(&parts.context, &waker, &wakers, &mut tunnel_ends);
            let (tunnel, tls) = (bypasses.then(dig), tls());
            move || SideNetwork::open(waker, tunnel, tls)
        });
        let results = channel();
        let handle = NodeHandle::new(&parts.context, results.0.clone());
        let mut node = Self { stop: Arc::default(), threads: Vec::new(), results, handle };
        node.spawn_observers(&parts.context, me, credentials.clone(), doors)?;
        let workers = parts.workers.into_iter().zip(sites).zip(tunnel_ends);
        let workers = workers.zip(local_connections(&parts.context));
        for (index, (((worker, site), tunnel_ends), mut local)) in workers.enumerate() {
            let (context, listening) = (parts.context.clone(), node.results.0.clone());
            let (reserved, tls) = (reserved_doors[index].take(), tls());
            node.spawn(format!("worker-{index}"), move |stop| {
                let mut transport = site.open(&context, tls, quota.native)?;
                let open = |door: ReservedDoor| door.open(index, &mut *transport, &mut local);
                let door = reserved.map(open).transpose()?;
                let tunnel_ends = tunnel_ends.into_iter().map(|each| Box::new(each) as _);
                let doors = door.into_iter().chain(tunnel_ends);
                let doors = doors.map(|door| DoorDriver::new(door, context.clone())).collect();
                let _ = listening.send(Ok(()));
                run_worker(worker, doors, local, transport, stop)
            })?;
            node.next_result()?;
        }
        node.spawn("control".into(), |stop| run_control(parts.control, control_side()?, stop))?;
        node.spawn("snapshotter".into(), |stop| {
            run_snapshotter(parts.snapshotter, snapshotter_side()?, stop)
        })?;
        if cluster.storage == Storage::Disk {
            node.spawn("maintainer".into(), move |stop| {
                run_maintainers(parts.maintainers, &maintainer_calls, stop)
            })?;
        }
        Ok(node)
    }

    /// A way for other threads to watch the node, and to shut it down.
    pub fn handle(&self) -> NodeHandle {
        self.handle.clone()
    }

    /// Waits for as long as the node runs, which is until it fails or is
    /// [shut down](NodeHandle::shut_down).
    ///
    /// # Errors
    ///
    /// Why it stopped.
    pub fn wait(self) -> Result<(), NodeError> {
        self.next_result()
    }

    /// Starts the watcher, and the monitor if node `me` has a port for it.
    fn spawn_observers<S: Service>(
        &mut self,
        context: &Arc<NodeContext<S>>,
        me: usize,
        credentials: Option<Credentials>,
        doors: Option<FrontDoors>,
    ) -> Result<(), NodeError> {
        let (cluster, config) = (&context.cluster, context.cluster.nodes[me].listening());
        let (password, metrics) = doors.map(|it| (it.password, it.metrics)).unwrap_or_default();
        credentials.iter().for_each(|it| context.enforce_revocations(it.tls.clone()));
        let (watched, reloader) = (context.clone(), Reloader::new(credentials, password));
        let folder = context.disk.is_some().then_some(config.dir);
        self.spawn("watcher".into(), move |stop| {
            run_watcher(&watched, reloader, folder.as_deref(), stop);
            Ok(())
        })?;
        let Some(address) = &config.metrics else { return Ok(()) };
        let address = listening_address(cluster, address, Callers::Monitoring)?;
        self.spawn_monitor(address, Server::new(context.clone(), metrics))
    }

    fn spawn_monitor<S: Service>(
        &mut self,
        address: SocketAddr,
        server: Server<S>,
    ) -> Result<(), NodeError> {
        let listening = self.results.0.clone();
        self.spawn("monitor".into(), move |stop| {
            let strangers_max = Server::<S>::CONNECTIONS_MAX / 2;
            let options = Options::default().with_io(Io::Epoll).with_strangers_max(strangers_max);
            let mut transport = psmr_transport::open(options)?;
            let address = placement::claim_port(address)?;
            startup::wait_for_port(|| {
                transport.listen_unframed(address, Server::<S>::CONNECTIONS_MAX)
            })
            .map_err(|source| NodeError::Listen { address, source })?;
            let _ = listening.send(Ok(()));
            run_monitor(server, transport, stop)
        })?;
        self.next_result()
    }

    fn next_result(&self) -> Result<(), NodeError> {
        self.results.1.recv().expect("the node itself holds a sender")
    }

    /// Starts a thread whose failure stops the whole node: a replica must not go on in part.
    fn spawn(
        &mut self,
        name: String,
        work: impl FnOnce(&AtomicBool) -> Result<(), NodeError> + Send + 'static,
    ) -> io::Result<()> {
        let (stop, results) = (self.stop.clone(), self.results.0.clone());
        let thread = std::thread::Builder::new().name(name.clone()).spawn(move || {
            let outcome = catch_unwind(AssertUnwindSafe(|| work(&stop)));
            if let Err(error) = outcome.unwrap_or_else(|it| Err(NodeError::of_panic(name, it))) {
                stop.store(true, Relaxed);
                let _ = results.send(Err(error));
            }
        })?;
        self.threads.push(thread);
        Ok(())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // No thread sleeps for longer than a heartbeat, unless it is parked.
        self.stop.store(true, Relaxed);
        self.threads.iter().for_each(|thread| thread.thread().unpark());
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

fn wake_by(
    workers: Arc<[Waker]>,
    snapshotter: Waker,
    maintainer: SyncSender<()>,
) -> Arc<dyn Fn(WakeTarget) + Send + Sync> {
    Arc::new(move |target| match target {
        WakeTarget::Worker(index) => workers[index].wake(),
        WakeTarget::Snapshotter => snapshotter.wake(),
        WakeTarget::Maintainer => drop(maintainer.try_send(())),
    })
}

fn setup_of(
    has_own_cores: bool,
    disk: Option<Arc<dyn Disk>>,
    wake: Arc<dyn Fn(WakeTarget) + Send + Sync>,
) -> Setup {
    let spins = if has_own_cores { BARRIER_SPINS } else { 0 };
    let linger = if has_own_cores { BARRIER_LINGER } else { Duration::ZERO };
    Setup { seed: crate::random_id(), disk, spins, linger, wake }
}

fn local_connections<S: Service>(context: &NodeContext<S>) -> Vec<LocalConnections> {
    let Contact { name, addresses, .. } = &context.contact;
    let addresses = (0..context.cluster.workers).map(|worker| addresses.of_worker(worker));
    let name = Identity { role: Role::Node, name }.dns_name();
    LocalConnections::of_node(&name, addresses.zip(context.doorbells.iter().cloned()))
}

/// On AF_XDP: a tunnel for the thread that `waker` wakes. Its ends are added to `tunnel_ends`.
fn dig_tunnel<S: Service>(
    context: &Arc<NodeContext<S>>,
    waker: &Waker,
    workers: &[Waker],
    tunnel_ends: &mut [Vec<TunnelEnd>],
) -> Tunnel {
    let context = context.clone();
    let router = move |address: &Address| context.worker_at(address).unwrap_or(0);
    let (tunnel, ends) = Tunnel::new(Box::new(router), waker, workers);
    tunnel_ends.iter_mut().zip(ends).for_each(|(tunnel_ends, end)| tunnel_ends.push(end));
    tunnel
}
