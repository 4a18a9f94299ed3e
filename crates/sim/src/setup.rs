//! The cluster, the clients and the machines that a seed stands for.

use std::fmt;
use std::time::Duration;

use fastrand::Rng;
use psmr_runtime::{ClientOptions, Cluster, Reads, Replies, Storage};

use crate::layout::Site;
use crate::random::{RngExt, ms, us};
use crate::thread::WORKERS_MAX;

pub(crate) struct Setup {
    /// The founders' cluster file.
    pub(crate) cluster: Cluster,
    pub(crate) clients: Vec<ClientOptions>,
    /// By client: how many sequences it spreads its commands over. With none, their keys order them.
    pub(crate) sequences: Vec<u32>,
    pub(crate) fault_free: bool,
    /// After recovery, links between nodes are cut for good, as far as the cluster must bear that.
    pub(crate) lasting_cuts: bool,
    /// Wall clocks may be set wrong. If not, monotonic ones may drift far.
    pub(crate) wrong_clocks: bool,
    pub(crate) pace: Pace,
    /// What the kernel takes from a sender before there is a backlog.
    pub(crate) socket_bytes: usize,
    pub(crate) barrier_spins: u32,
}

/// How slow the machines are, faults aside.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    /// The longest that a frame travels.
    pub(crate) network: Duration,
    /// The longest that a thread waits for a core.
    pub(crate) scheduler: Duration,
    /// The longest that a write takes, with its sync.
    pub(crate) disk: Duration,
}

impl Pace {
    /// So fast that a command which waits for a timer stands out.
    pub(crate) const BRISK: Self = Self { network: us(100), scheduler: us(30), disk: us(100) };
}

impl Setup {
    pub(crate) fn draw(rng: &mut Rng, service: &str) -> Self {
        let fault_free = rng.one_in(10);
        let lasting_cuts = !fault_free && rng.one_in(5);
        let patient = fault_free || lasting_cuts;
        let clients: Vec<_> =
            (0..rng.pick(&[1, 2, 2, 3, 3, 4])).map(|_| draw_client(rng, patient)).collect();
        let (network, disk) = (rng.between(us(50), ms(4)), rng.between(us(50), ms(10)));
        Self {
            cluster: draw_cluster(rng, service),
            sequences: clients.iter().map(|_| rng.pick(&[0, 0, 0, 0, 1, 3])).collect(),
            clients,
            fault_free,
            lasting_cuts,
            wrong_clocks: !fault_free && rng.bool(),
            pace: Pace { network, disk, scheduler: rng.between(us(10), ms(2)) },
            socket_bytes: rng.pick(&[4 << 10, 64 << 10, 4 << 20]),
            barrier_spins: rng.u32(..3),
        }
    }

    /// Three nodes with two workers and disks, and two clients, on fast machines.
    pub(crate) fn plain(service: &str) -> Self {
        let mut cluster = Cluster::default();
        cluster.service = service.into();
        cluster.partitions = 2;
        cluster.nodes = (0..3).map(|node| Site::first(node).config(true)).collect();
        cluster.acceptors = vec![vec![0, 1, 2]; 3];
        Self {
            cluster,
            clients: vec![ClientOptions::default().with_timeout(ms(3000)).with_window(16); 2],
            sequences: vec![0; 2],
            fault_free: false,
            lasting_cuts: false,
            wrong_clocks: true,
            pace: Pace::BRISK,
            socket_bytes: 4 << 20,
            barrier_spins: 1,
        }
    }

    pub(crate) fn has_disks(&self) -> bool {
        self.cluster.storage == Storage::Disk
    }

    pub(crate) fn nodes(&self) -> std::ops::Range<usize> {
        0..self.cluster.nodes.len()
    }
}

fn draw_client(rng: &mut Rng, patient: bool) -> ClientOptions {
    let impatient = !patient && !rng.one_in(3);
    let timeout = if impatient { rng.between(ms(40), ms(1500)) } else { ms(10_000) };
    ClientOptions::default().with_timeout(timeout).with_window(rng.pick(&[1, 1, 2, 4, 16, 64]))
}

fn draw_cluster(rng: &mut Rng, service: &str) -> Cluster {
    let workers = if rng.bool() { rng.usize(1..=3) } else { rng.usize(1..=WORKERS_MAX) };
    let (replicas, acceptors) = draw_roles(rng, workers + 1);
    let node = |(node, replica)| Site::first(node).config(replica);
    let mut cluster = Cluster::default();
    cluster.service = service.into();
    cluster.workers = workers;
    cluster.partitions = workers.next_power_of_two() << rng.u32(..3);
    cluster.storage = rng.pick(&[Storage::Disk, Storage::Disk, Storage::Memory]);
    cluster.reads = rng.pick(&[Reads::Index, Reads::Index, Reads::Ordered]);
    cluster.replies = rng.pick(&[Replies::One, Replies::All]);
    cluster.log_bytes = rng.pick(&[64 << 10, 64 << 10, 256 << 10, 1 << 20]);
    cluster.nodes = replicas.into_iter().enumerate().map(node).collect();
    cluster.acceptors = acceptors;
    cluster.validate().expect("every set-up that is drawn is valid");
    cluster
}

/// Whether each node is a replica, and each stream's acceptors.
fn draw_roles(rng: &mut Rng, streams: usize) -> (Vec<bool>, Vec<Vec<usize>>) {
    let alike = |nodes| (vec![true; nodes], vec![(0..nodes).collect(); streams]);
    match rng.u32(..12) {
        0 => alike(1),
        1..=5 => alike(3),
        6..=7 => alike(5),
        // The paper's three acceptors and two replicas.
        8..=9 => (vec![false, false, false, true, true], vec![vec![0, 1, 2]; streams]),
        _ => draw_roles_per_stream(rng, streams),
    }
}

fn draw_roles_per_stream(rng: &mut Rng, streams: usize) -> (Vec<bool>, Vec<Vec<usize>>) {
    let mut nodes = [0, 1, 2, 3, 4];
    let mut draw_acceptors = |_| {
        rng.shuffle(&mut nodes);
        nodes[..rng.pick(&[1, 2, 3, 3, 3, 3, 3, 4, 5])].to_vec()
    };
    let acceptors: Vec<_> = (0..streams).map(&mut draw_acceptors).collect();
    let votes = |node| acceptors.iter().any(|stream| stream.contains(&node));
    let replicas = (0..nodes.len()).map(|node| node == nodes[0] || !votes(node) || rng.bool());
    (replicas.collect(), acceptors)
}

impl fmt::Display for Setup {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Cluster { workers, storage, reads, replies, log_bytes, nodes, acceptors, .. } =
            &self.cluster;
        let replicas: Vec<_> = self.nodes().filter(|&node| nodes[node].replica).collect();
        write!(
            formatter,
            "{workers} workers, replicas {replicas:?}, acceptors {acceptors:?}, {storage:?}, \
             reads {reads:?}, replies {replies:?}, log_bytes {log_bytes}, {:?}, {:?}",
            self.pace, self.clients
        )
    }
}
