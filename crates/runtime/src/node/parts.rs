//! Puts a node together, without threads or sockets.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use psmr_paxos::Saved;
use psmr_paxos::plant::{Bug, planted};
use psmr_storage::{Disk, LogMaintainer};

use crate::cluster::Cluster;
use crate::context::{Baseline, Instructions, NodeContext};
use crate::control::Control;
use crate::folder::{History, Identity, StorageError, StoredLog, read_checkpoint};
use crate::groups::StreamId;
use crate::membership::{Contact, Phase};
use crate::meters::Meters;
use crate::replica::{Job, JobQueue, LoadError, Snapshot, WantedMarkers};
use crate::sequencer::Sequencer;
use crate::service::Service;
use crate::snapshotter::Snapshotter;
use crate::support::Numa;
use crate::sync::{Doorbell, MeetingRules};
use crate::version::Catalog;
use crate::wire::Terms;
use crate::worker::Worker;

/// A part of a node that another can wake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WakeTarget {
    /// The worker with this index.
    Worker(usize),
    /// The snapshotter.
    Snapshotter,
    /// Whoever runs the log maintainers.
    Maintainer,
}

/// What a node's driver provides.
pub struct Setup {
    /// Must differ from run to run. It seeds all of the node's randomness, and becomes its
    /// incarnation unless the disk holds one.
    pub seed: u64,
    /// The data folder, exactly if the cluster's storage is on disk.
    pub disk: Option<Arc<dyn Disk>>,
    /// How often a worker spins at a barrier before it goes back to its driver.
    pub spins: u32,
    /// How long it then goes on taking turns before it may sleep.
    pub linger: Duration,
    /// Ends the sleep that the part's last turn allowed.
    pub wake: Arc<dyn Fn(WakeTarget) + Send + Sync>,
}

/// The step functions that make up one run of a node. [`Node`](crate::Node) gives each a thread.
pub struct NodeParts<S: Service> {
    /// Worker `i` expects the connections that arrive at that worker's address.
    pub workers: Vec<Worker<S>>,
    /// Forms and joins the cluster, and vouches for busy workers.
    pub control: Control<S>,
    /// Writes, sends and fetches snapshots.
    pub snapshotter: Snapshotter<S>,
    /// They have a thread of their own, since a log may wait for its maintainer.
    pub maintainers: LogMaintainers,
    pub(crate) context: Arc<NodeContext<S>>,
}

/// Prepare and remove the files of a node's logs, and write its history.
pub struct LogMaintainers {
    /// Each with the doorbell of its log's worker.
    logs: Vec<(LogMaintainer, Arc<Doorbell>)>,
    history: Option<Arc<History>>,
}

impl LogMaintainers {
    /// Does what the logs have asked for, and blocks on the disk meanwhile.
    ///
    /// # Errors
    ///
    /// If the disk fails or is full. The node must stop.
    pub fn work(&mut self) -> Result<(), StorageError> {
        for (maintainer, worker) in
            self.logs.iter_mut().filter(|(maintainer, _)| maintainer.has_work())
        {
            maintainer.work()?;
            worker.ring();
        }
        Ok(self.history.as_deref().map_or(Ok(()), History::store)?)
    }
}

impl<S: Service> NodeParts<S> {
    /// The node at index `me` of a [valid](Cluster::validate) cluster, with whatever its disk holds.
    ///
    /// # Errors
    ///
    /// If the disk fails, is another node's, or has lost what no peer can repair.
    pub fn new(
        cluster: &Cluster,
        me: usize,
        service: S,
        setup: Setup,
    ) -> Result<Self, StorageError> {
        Self::assemble(cluster, me, service, setup, Numa::default(), None)
    }

    pub(crate) fn assemble(
        cluster: &Cluster,
        me: usize,
        service: S,
        setup: Setup,
        numa: Numa,
        baseline: Option<Box<dyn Baseline<S>>>,
    ) -> Result<Self, StorageError> {
        let catalog = Arc::new(Catalog::new(&service, cluster.partitions));
        let incarnation = if planted(Bug::RestartedNodeVotes) { me as u64 + 1 } else { setup.seed };
        let mut identity = Identity::new(cluster, me, &catalog, incarnation);
        if let Some(disk) = &setup.disk {
            identity = identity.open(disk, cluster, &catalog)?;
        }
        let read = |disk| History::read(disk, identity.incarnation, cluster.workers, setup.seed);
        let history = setup.disk.as_ref().map(read).transpose()?.map(Arc::new);
        let doorbell = |target| {
            let wake = setup.wake.clone();
            Doorbell::new(move || wake(target))
        };
        let (job_queue, jobs) = JobQueue::new(doorbell(WakeTarget::Snapshotter));
        let (workers, config, wake) = (0..cluster.workers, &cluster.nodes[me], setup.wake.clone());
        let context = Arc::new(NodeContext {
            cluster: cluster.clone(),
            terms: Terms::of_service(cluster, &service),
            catalog,
            versions: Default::default(),
            stopped: OnceLock::new(),
            contact: Contact {
                id: identity.incarnation,
                name: config.name.clone(),
                addresses: config.addresses(),
                replica: config.replica,
            },
            disk: setup.disk.clone(),
            history,
            tls: OnceLock::new(),
            service: Arc::new(service),
            meeting_rules: MeetingRules {
                spins: baseline.as_ref().map_or(setup.spins, |it| it.barrier_spins()),
                leader_rank: me,
            },
            linger: setup.linger,
            numa,
            baseline,
            doorbells: workers.clone().map(|i| Arc::new(doorbell(WakeTarget::Worker(i)))).collect(),
            gauges: workers.map(|_| Default::default()).collect(),
            meters: Meters::new(cluster),
            findings: Mutex::default(),
            drain: Default::default(),
            leaving: false.into(),
            timers_need_all: false.into(),
            wanted: WantedMarkers::new(cluster.workers),
            job_queue: Arc::new(job_queue),
            wake_maintainer: Box::new(move || wake(WakeTarget::Maintainer)),
            incoming_bytes: 0.into(),
            joined: OnceLock::new(),
            phase: Mutex::new(Phase::Waiting),
            order_to_form: Mutex::default(),
            withholding: false.into(),
            hears_replica: false.into(),
            doors: Mutex::default(),
            directory: Mutex::default(),
            directory_version: 0.into(),
        });
        context.resume(&identity);
        Self::around(context, identity, jobs, setup.seed)
    }

    /// Opens the logs and the checkpoint, and makes each part.
    fn around(
        context: Arc<NodeContext<S>>,
        identity: Identity,
        jobs: Receiver<Job<S>>,
        seed: u64,
    ) -> Result<Self, StorageError> {
        let mut maintainers = LogMaintainers { logs: Vec::new(), history: context.history.clone() };
        let mut sequencer = |stream| open_stream(&context, stream, seed, &mut maintainers);
        let mut all = Some(sequencer(context.cluster.workers)?);
        let (instructions, receivers): (Vec<_>, Vec<_>) =
            (0..context.cluster.workers).map(|_| channel()).unzip();
        let worker = |(index, instructions)| {
            Ok(Worker::new(index, context.clone(), sequencer(index)?, all.take(), instructions))
        };
        let workers = receivers.into_iter().enumerate().map(worker);
        let workers = workers.collect::<Result<_, StorageError>>()?;
        let mut snapshotter =
            Snapshotter::new(context.clone(), jobs, Instructions::new(&context, &instructions));
        let instructions = Instructions::new(&context, &instructions);
        if context.contact.replica && identity.joined.is_some() {
            match usable_checkpoint(&context, &identity)? {
                Some((snapshot, bytes)) => snapshotter.install(snapshot, bytes),
                None => instructions.install_start(identity.founding),
            }
        }
        maintainers.work()?;
        let control = Control::new(context.clone(), instructions, identity);
        Ok(Self { workers, control, snapshotter, maintainers, context })
    }
}

fn open_stream<S: Service>(
    context: &NodeContext<S>,
    stream: StreamId,
    seed: u64,
    maintainers: &mut LogMaintainers,
) -> Result<Sequencer, StorageError> {
    let (cluster, me) = (&context.cluster, &context.contact);
    let meters = context.meters.streams[stream].clone();
    let Some(disk) = &context.disk else {
        return Ok(Sequencer::new(cluster, stream, me, Saved::default(), None, seed, meters));
    };
    let stored = StoredLog::read(disk, cluster, stream, me.id)?;
    context.gauges[cluster.host_of(stream)].logged_bytes.fetch_add(stored.bytes, Relaxed);
    let history = context.history.as_deref().expect("a folder has a history");
    history.check_log((stream, &cluster.stream_name(stream)), stored.generation());
    if history.is_outdated()
        && stored.saved.is_sole_acceptor(me.id)
        && cluster.acceptors[stream].len() > 1
    {
        return Err(StorageError::Unfit(format!(
            "its data folder may be an old one, from when it was the only acceptor of stream {}, and \
             the cluster file names others. If they have joined since, start it with an empty folder; \
             if not, start it once on a file without them",
            cluster.stream_name(stream)
        )));
    }
    // Resuming raises the generation, which could hide from the next start what has been found.
    if history.is_outdated() {
        history.store()?;
    }
    let (saved, log, maintainer) = stored.resume(cluster, me.id)?;
    history.set_generation(stream, log.generation());
    maintainers.logs.push((maintainer, context.doorbells[cluster.host_of(stream)].clone()));
    Ok(Sequencer::new(cluster, stream, me, saved, Some(log), seed, meters))
}

/// The checkpoint and its size. One that is damaged is as good as none.
fn usable_checkpoint<S: Service>(
    context: &NodeContext<S>,
    identity: &Identity,
) -> Result<Option<(Snapshot<S>, u64)>, StorageError> {
    let read = |disk| read_checkpoint(disk, identity, &context.catalog, &context.numa);
    context.disk.as_ref().map_or(Ok(None), read).or_else(|error| match error {
        LoadError::Incompatible(cause) => {
            Err(StorageError::Unfit(format!("its checkpoint does not fit: {cause}")))
        }
        LoadError::Unsound(cause) => {
            tracing::warn!("the checkpoint is of no use, and will be replaced: {cause}");
            Ok(None)
        }
    })
}
