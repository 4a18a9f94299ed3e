//! A whole cluster inside one process, for the tests of a service.

use std::net::{Ipv4Addr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::admin::{self, ClusterStatus};
use crate::client::Client;
use crate::cluster::Cluster;
use crate::limits::WORKERS_MAX;
use crate::node::{Node, NodeError};
use crate::proxy::ClientOptions;
use crate::service::Service;

/// How long a [`TestCluster`] and its clients wait for anything. Only a test that fails waits so long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Below the ports that the kernel gives to outgoing connections.
const FIRST_PORT: usize = 27_400;
const LOOK_EVERY: Duration = Duration::from_millis(20);

type Starter = Box<dyn Fn(&Cluster, &str) -> Result<Node, NodeError> + Send + Sync>;

/// Nodes named `a`, `b`, `c` and so on, with real threads, sockets and files.
///
/// Each cluster has a loopback address and a temporary folder of its own, so tests can run side by
/// side. Whatever goes wrong is a panic, as suits a test.
pub struct TestCluster<S> {
    cluster: Cluster,
    /// By node; absent while it is stopped.
    nodes: Vec<Option<Node>>,
    /// By node: starts it on its latest program.
    starters: Vec<Starter>,
    /// The first node's.
    service: S,
    /// These two are dropped after the nodes.
    _folder: TempDir,
    _claim: UdpSocket,
}

impl<S: Service + Clone> TestCluster<S> {
    /// Starts three nodes, each with two workers and a data folder, and waits until they are ready.
    #[track_caller]
    pub fn start(service: S) -> Self {
        Self::start_with("", vec![service; 3])
    }

    /// Starts a node for each of `services`, and waits until they are ready. `settings` are lines for
    /// the cluster file, such as `workers = 4`.
    #[track_caller]
    pub fn start_with(settings: &str, services: impl Into<Vec<S>>) -> Self {
        let (services, (host, claim)) = (services.into(), claim_loopback_address());
        assert!(services.len() <= 26, "a test cluster has up to 26 nodes, one for each letter");
        let mut file = format!("service = {:?}\n{settings}\n", S::NAME);
        for (index, name) in (0..services.len()).zip('a'..) {
            let port = FIRST_PORT + index * WORKERS_MAX;
            file += &format!("[[node]]\nname = '{name}'\naddress = '{host}:{port}'\n");
        }
        let folder = TempDir::new().expect("a temporary folder");
        let cluster = succeeded(Cluster::parse(&file, folder.path()));
        let (service, starters) =
            (services[0].clone(), services.into_iter().map(starter).collect());
        let mut this =
            Self { cluster, nodes: Vec::new(), starters, service, _folder: folder, _claim: claim };
        this.restart_all();
        this
    }

    /// The cluster, for a [`Pipeline`](crate::Pipeline) or the functions of [`admin`].
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// A new client, which routes by the first node's service.
    #[track_caller]
    pub fn client(&self) -> Client<S> {
        self.client_of(self.service.clone())
    }

    /// A new client of another version of the service.
    #[track_caller]
    pub fn client_of<T: Service>(&self, service: T) -> Client<T> {
        let options = ClientOptions { timeout: PATIENCE, ..ClientOptions::default() };
        succeeded(Client::connect(&self.cluster, service, options))
    }

    /// Stops a node, as a crash would.
    #[track_caller]
    pub fn stop(&mut self, name: &str) {
        self.nodes[succeeded(self.cluster.node(name))] = None;
    }

    /// Starts a node again, having stopped it if it ran. This does not wait until it is ready.
    #[track_caller]
    pub fn restart(&mut self, name: &str) {
        self.stop(name);
        let index = succeeded(self.cluster.node(name));
        self.nodes[index] = Some(self.start_node(index));
    }

    /// Like [`restart`](Self::restart), but on another version of the service from now on.
    #[track_caller]
    pub fn restart_with<T: Service + Clone>(&mut self, name: &str, service: T) {
        self.starters[succeeded(self.cluster.node(name))] = starter(service);
        self.restart(name);
    }

    /// Stops all nodes, starts them again, and waits until they are ready.
    #[track_caller]
    pub fn restart_all(&mut self) {
        self.nodes.clear();
        self.nodes = (0..self.starters.len()).map(|index| Some(self.start_node(index))).collect();
        succeeded(admin::form(&self.cluster, PATIENCE));
        self.wait_ready();
    }

    /// How the nodes and the streams stand.
    #[track_caller]
    pub fn status(&self) -> ClusterStatus {
        succeeded(admin::status(&self.cluster, PATIENCE))
    }

    /// Waits until the status meets `condition`.
    #[track_caller]
    pub fn wait_until(&self, condition: impl Fn(&ClusterStatus) -> bool) {
        let (started, mut status) = (Instant::now(), self.status());
        while !condition(&status) {
            assert!(started.elapsed() < PATIENCE, "gave up waiting, at {status:#?}");
            thread::sleep(LOOK_EVERY);
            status = self.status();
        }
    }

    /// Waits until every node votes and every stream has a coordinator.
    #[track_caller]
    pub fn wait_ready(&self) {
        self.wait_until(ClusterStatus::ready);
    }

    /// Waits until a node has stopped by itself, and returns why.
    #[track_caller]
    pub fn wait_for_failure(&mut self, name: &str) -> NodeError {
        let index = succeeded(self.cluster.node(name));
        self.wait_until(|status| !status.nodes.iter().any(|node| node.name == name && node.up));
        let node = self.nodes[index].take().expect("the node was not stopped by the test");
        node.wait().expect_err("only a failure stops it")
    }

    /// Waits until the cluster is ready, and checks that all replicas have the same state at one cut.
    #[track_caller]
    pub fn assert_replicas_agree(&self) {
        self.wait_ready();
        let report = succeeded(admin::check(&self.cluster, PATIENCE));
        assert!(report.agree(), "the replicas differ: {report:#?}");
        assert!(report.complete(), "a replica gave no digest: {report:#?}");
    }

    #[track_caller]
    fn start_node(&self, index: usize) -> Node {
        succeeded(self.starters[index](&self.cluster, &self.cluster.nodes[index].name))
    }
}

fn starter<S: Service + Clone>(service: S) -> Starter {
    Box::new(move |cluster, name| Node::start(cluster, name, service.clone()))
}

/// Like `unwrap`, but with the error's message for people.
#[track_caller]
fn succeeded<T>(result: Result<T, impl std::error::Error>) -> T {
    match result {
        Ok(value) => value,
        Err(error) => panic!("{error}"),
    }
}

/// An address in 127/8 that no other test cluster has, in this process or another, for as long as
/// the socket is open. So a stopped node's ports stay free for it.
fn claim_loopback_address() -> (Ipv4Addr, UdpSocket) {
    // Only a socket on the wildcard address could be in the way of so many.
    let mut attempts = 0..100;
    loop {
        let [second, third, last, ..] = crate::random_id().to_le_bytes().map(|byte| byte % 254 + 1);
        let host = Ipv4Addr::new(127, second, third, last);
        match UdpSocket::bind((host, FIRST_PORT as u16)) {
            Ok(claim) => return (host, claim),
            Err(_) if attempts.next().is_some() => {}
            Err(error) => panic!("cannot claim {host}:{FIRST_PORT}: {error}"),
        }
    }
}
