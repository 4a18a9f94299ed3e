//! The keeper's thread, as a step function. Off the command path, it encodes frozen state for
//! checkpoints, peers, backups and checks, and fetches a snapshot when this replica is too far behind.

mod audit;
mod fetch;
mod task;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, TryRecvError, channel};
use std::time::Duration;

use psmr_storage::snapshot::Writer;
use psmr_transport::{Event, Network};

use crate::commons::{Commons, Order, Orders};
use crate::folder::{CHECKPOINT, StorageError};
use crate::replica::{Board, Cut, Image, Job, Outlet, Share};
use crate::service::Service;
use crate::version::Version;
use crate::wire::{Digest, NodeState};
use audit::Auditing;
use fetch::Fetcher;
use task::{Progress, Sink, Task};

/// How often the keeper looks whether a checkpoint is due.
const LOOK_EVERY: Duration = Duration::from_millis(50);
/// How soon it tries again to pass bytes to an outlet that was full.
const OUTLET_RETRY: Duration = Duration::from_millis(1);
/// Each frozen view keeps old copies of whatever changes, so only so many checks run at once.
const CHECKS_MAX: usize = 2;

/// A node's keeper. It is driven like [`Control`](crate::step::Control), and blocks on the disk.
pub struct Keeper<S: Service> {
    commons: Arc<Commons<S>>,
    jobs: Receiver<Job<S>>,
    orders: Orders<S>,
    /// Of the replica that the workers were last given; absent on a node that is none.
    board: Option<Arc<Board>>,
    /// Those who wait for a snapshot, each with the backup that it is for.
    outlets: Vec<(Option<u64>, Outlet)>,
    freezing: Option<Freezing<S>>,
    tasks: VecDeque<Box<Task<S>>>,
    auditing: Auditing<S>,
    fetcher: Fetcher<S>,
    /// How many bytes had been logged at the last checkpoint, and its size.
    checkpointed: (u64, u64),
}

/// A snapshot whose shares are coming in.
struct Freezing<S: Service> {
    /// For a peer, or else for a checkpoint.
    outlet: Option<Outlet>,
    receiver: Receiver<Share<S>>,
    shares: Vec<Share<S>>,
}

impl<S: Service> Keeper<S> {
    pub(crate) fn new(commons: Arc<Commons<S>>, jobs: Receiver<Job<S>>, orders: Orders<S>) -> Self {
        let (outlets, tasks, checkpointed) = Default::default();
        let fetcher = Fetcher::default();
        Self {
            commons,
            jobs,
            orders,
            board: None,
            outlets,
            freezing: None,
            tasks,
            auditing: Auditing::new(),
            fetcher,
            checkpointed,
        }
    }

    /// Takes in one event.
    pub fn handle(&mut self, network: &mut dyn Network, event: Event<'_>, now: Duration) {
        self.fetcher.handle(network, event, &self.commons, now);
    }

    /// Does one piece of each task, and returns how long the thread may sleep unless it is woken.
    ///
    /// # Errors
    ///
    /// If a checkpoint cannot be written. The node must stop: its log would grow for ever.
    pub fn turn(
        &mut self,
        network: &mut dyn Network,
        now: Duration,
    ) -> Result<Duration, StorageError> {
        self.commons.desk.doorbell.answer();
        while let Ok(job) = self.jobs.try_recv() {
            self.take(job, now);
        }
        if self.board.as_ref().is_some_and(|board| board.is_halted()) {
            // Whatever this replica has is of no use to anybody, and would overwrite what arrives.
            self.tasks.retain(|task| !task.is_checkpoint());
            (self.freezing, self.outlets) = (None, Vec::new());
            if self.commons.stopped.get().is_none()
                && let Some((image, bytes)) = self.fetcher.turn(network, &self.commons, now)?
            {
                self.commons.meters.node.snapshots_fetched.add(1);
                self.install(image, bytes);
            }
        } else if self.board.is_some() {
            self.freeze(now)?;
        }
        let sleep = self.work(now)?;
        Ok(if !sleep.is_zero() && self.commons.desk.doorbell.may_sleep() {
            sleep
        } else {
            Duration::ZERO
        })
    }

    /// Gives the workers a replica that goes on from `image`, which is in a checkpoint of `bytes`.
    pub(crate) fn install(&mut self, image: Image<S>, bytes: u64) {
        let (cut, version) = (image.cut.clone(), image.version());
        self.board = Some(self.orders.install(image));
        self.note_checkpoint(&cut, version, bytes);
    }

    fn take(&mut self, job: Job<S>, now: Duration) {
        match job {
            Job::Check { id, .. }
                if self.tasks.iter().filter(|t| t.is_check()).count() >= CHECKS_MAX =>
            {
                self.commons.desk.finish_check(id, Digest::Busy);
            }
            Job::Check { id, slot, image } => self.start(image, Sink::check(id, slot), now),
            Job::Backup { id, image } => {
                if let Some(place) = self.outlets.iter().position(|(backup, _)| *backup == Some(id))
                {
                    let outlet = self.outlets.remove(place).1;
                    self.start(image, Sink::Outlet(outlet), now);
                }
            }
            Job::Audit(excerpt) => {
                // Replicas take their turns at different moments.
                let stagger = Duration::from_millis(self.commons.contact.id % 16);
                let overtaken = self.auditing.start(excerpt, now + stagger);
                overtaken.into_iter().for_each(|it| self.orders.send(0, Order::Audited(it)));
            }
            Job::Send { backup, outlet } => {
                self.outlets.retain(|(_, outlet)| outlet.is_open());
                self.outlets.extend(self.board.is_some().then_some((backup, outlet)));
            }
            Job::Started(board) => self.board = Some(board),
            Job::Retire(replica) => drop(replica),
        }
    }

    /// Asks the workers for a snapshot when one is wanted, and starts its task when it is whole.
    fn freeze(&mut self, now: Duration) -> Result<(), StorageError> {
        if self.freezing.is_none() {
            let waiting = self.outlets.iter().position(|(backup, _)| backup.is_none());
            let outlet = waiting.map(|place| self.outlets.remove(place).1);
            if outlet.is_none() && !self.checkpoint_is_due() {
                return Ok(());
            }
            if outlet.is_none() {
                self.commons.desk.wants_checkpoint.store(false, Relaxed);
            }
            let (sender, receiver) = channel();
            self.orders.send(0, Order::Freeze(sender));
            self.freezing = Some(Freezing { outlet, receiver, shares: Vec::new() });
        }
        let Some(mut freezing) = self.freezing.take() else { return Ok(()) };
        while freezing.shares.len() < self.commons.cluster.workers {
            match freezing.receiver.try_recv() {
                Ok(share) => freezing.shares.push(share),
                Err(TryRecvError::Disconnected) => return Ok(()),
                Err(TryRecvError::Empty) => {
                    self.freezing = Some(freezing);
                    return Ok(());
                }
            }
        }
        let sink = match (freezing.outlet, &self.commons.disk) {
            (Some(outlet), _) => Sink::Outlet(outlet),
            (None, Some(disk)) => {
                self.checkpointed.0 = self.commons.logged_bytes();
                Sink::Checkpoint(Writer::create(disk, CHECKPOINT)?)
            }
            (None, None) => return Ok(()),
        };
        if let Some(image) = Image::join(freezing.shares) {
            self.start(image, sink, now);
        }
        Ok(())
    }

    /// Once the log has grown by the size of the state: then checkpoints cost a fixed share of the work, and
    /// the disk and a restart take time and room in proportion to the state.
    fn checkpoint_is_due(&self) -> bool {
        let (logged, size) = self.checkpointed;
        // Replicas that kept step would all be slow at once.
        let stagger = size / 3 * (self.commons.contact.id % 16) / 16;
        let interval = (size + stagger).max(self.commons.cluster.log_bytes as u64);
        // Catching up, this node's or a peer's, comes first for a while.
        let is_busy = !self.tasks.is_empty() || self.commons.state() == NodeState::CatchingUp;
        let interval = if is_busy { 2 * interval } else { interval };
        // After an upgrade the next program may no longer know the earlier version.
        let versions = &self.commons.versions;
        let is_outdated = self.commons.disk.is_some()
            && (versions.executed.get() > versions.checkpointed.get()
                || self.commons.desk.wants_checkpoint.load(Relaxed));
        (is_outdated || self.commons.logged_bytes() - logged >= interval)
            && self.commons.formed().is_some()
            && !self.tasks.iter().any(|task| task.is_checkpoint())
    }

    fn start(&mut self, image: Image<S>, sink: Sink, now: Duration) {
        let cluster = self.commons.formed().unwrap_or_default();
        let pieces = image.into_pieces(cluster, self.commons.catalog.clone());
        self.tasks.push_back(Task::new(pieces, sink, now));
    }

    fn work(&mut self, now: Duration) -> Result<Duration, StorageError> {
        self.auditing.turn(now).into_iter().for_each(|it| self.orders.send(0, Order::Audited(it)));
        let mut sleep = self.auditing.due_at().map_or(LOOK_EVERY, |at| at.saturating_sub(now));
        for task in std::mem::take(&mut self.tasks) {
            match task.step(now)? {
                Progress::Busy(task) => {
                    self.tasks.push_back(task);
                    sleep = Duration::ZERO;
                }
                Progress::Blocked(task) => {
                    self.tasks.push_back(task);
                    sleep = sleep.min(OUTLET_RETRY);
                }
                Progress::Checkpointed { cut, version, bytes } => {
                    tracing::debug!("wrote a checkpoint of {bytes} bytes");
                    self.commons.meters.node.checkpoints.add(1);
                    self.note_checkpoint(&cut, version, bytes);
                }
                Progress::Checked { id, digest } => self.commons.desk.finish_check(id, digest),
                Progress::Over => {}
            }
        }
        Ok(sleep)
    }

    fn note_checkpoint(&mut self, cut: &Cut, version: Version, bytes: u64) {
        self.checkpointed.1 = bytes;
        self.commons.versions.checkpointed.raise(version);
        for (worker, position) in cut.groups.iter().enumerate() {
            self.orders.send(worker, Order::Checkpointed { group: position.applied, all: cut.all });
        }
    }
}
