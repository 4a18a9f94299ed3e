//! The snapshotter's thread, as a step function. Off the command path, it encodes frozen state for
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

use crate::context::{Instruction, Instructions, NodeContext};
use crate::folder::{CHECKPOINT, StorageError};
use crate::replica::{ChunkSender, Cut, Job, Share, SharedProgress, Snapshot};
use crate::service::Service;
use crate::version::Version;
use crate::wire::{Digest, NodeState};
use audit::Auditing;
use fetch::Fetcher;
use task::{Progress, Sink, Task};

/// How often the snapshotter looks whether a checkpoint is due.
const LOOK_EVERY: Duration = Duration::from_millis(50);
/// How soon it tries again to pass bytes to a chunk sender that was full.
const CHUNK_SENDER_RETRY: Duration = Duration::from_millis(1);
/// Each frozen view keeps old copies of whatever changes, so only so many checks run at once.
const CHECKS_MAX: usize = 2;

/// A node's snapshotter. It is driven like [`Control`](crate::step::Control), and blocks on the disk.
pub struct Snapshotter<S: Service> {
    context: Arc<NodeContext<S>>,
    jobs: Receiver<Job<S>>,
    instructions: Instructions<S>,
    /// Of the replica that the workers were last given; absent on a node that is none.
    progress: Option<Arc<SharedProgress>>,
    /// Those who wait for a snapshot, each with the backup that it is for.
    chunk_senders: Vec<(Option<u64>, ChunkSender)>,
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
    chunk_sender: Option<ChunkSender>,
    receiver: Receiver<Share<S>>,
    shares: Vec<Share<S>>,
}

impl<S: Service> Snapshotter<S> {
    pub(crate) fn new(
        context: Arc<NodeContext<S>>,
        jobs: Receiver<Job<S>>,
        instructions: Instructions<S>,
    ) -> Self {
        let (chunk_senders, tasks, checkpointed) = Default::default();
        let fetcher = Fetcher::default();
        Self {
            context,
            jobs,
            instructions,
            progress: None,
            chunk_senders,
            freezing: None,
            tasks,
            auditing: Auditing::new(),
            fetcher,
            checkpointed,
        }
    }

    /// Takes in one event.
    pub fn handle(&mut self, network: &mut dyn Network, event: Event<'_>, now: Duration) {
        self.fetcher.handle(network, event, &self.context, now);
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
        self.context.job_queue.doorbell.answer();
        while let Ok(job) = self.jobs.try_recv() {
            self.take(job, now);
        }
        if self.progress.as_ref().is_some_and(|progress| progress.is_halted()) {
            // Whatever this replica has is of no use to anybody, and would overwrite what arrives.
            self.tasks.retain(|task| !task.is_checkpoint());
            (self.freezing, self.chunk_senders) = (None, Vec::new());
            if self.context.stopped.get().is_none()
                && let Some((snapshot, bytes)) = self.fetcher.turn(network, &self.context, now)?
            {
                self.context.meters.node.snapshots_fetched.add(1);
                self.install(snapshot, bytes);
            }
        } else if self.progress.is_some() {
            self.freeze(now)?;
        }
        let sleep = self.work(now)?;
        Ok(if !sleep.is_zero() && self.context.job_queue.doorbell.may_sleep() {
            sleep
        } else {
            Duration::ZERO
        })
    }

    /// Gives the workers a replica that goes on from `snapshot`, which is in a checkpoint of `bytes`.
    pub(crate) fn install(&mut self, snapshot: Snapshot<S>, bytes: u64) {
        let (cut, version) = (snapshot.cut.clone(), snapshot.version());
        self.progress = Some(self.instructions.install(snapshot));
        self.note_checkpoint(&cut, version, bytes);
    }

    fn take(&mut self, job: Job<S>, now: Duration) {
        match job {
            Job::Check { id, .. }
                if self.tasks.iter().filter(|t| t.is_check()).count() >= CHECKS_MAX =>
            {
                self.context.job_queue.finish_check(id, Digest::Busy);
            }
            Job::Check { id, slot, snapshot } => self.start(snapshot, Sink::check(id, slot), now),
            Job::Backup { id, snapshot } => {
                if let Some(place) =
                    self.chunk_senders.iter().position(|(backup, _)| *backup == Some(id))
                {
                    let chunk_sender = self.chunk_senders.remove(place).1;
                    self.start(snapshot, Sink::Transfer(chunk_sender), now);
                }
            }
            Job::Audit(frozen_slice) => {
                // Replicas take their turns at different moments.
                let stagger = Duration::from_millis(self.context.contact.id % 16);
                let overtaken = self.auditing.start(frozen_slice, now + stagger);
                overtaken
                    .into_iter()
                    .for_each(|it| self.instructions.send(0, Instruction::Audited(it)));
            }
            Job::Send { backup, chunk_sender } => {
                self.chunk_senders.retain(|(_, chunk_sender)| chunk_sender.is_open());
                self.chunk_senders
                    .extend(self.progress.is_some().then_some((backup, chunk_sender)));
            }
            Job::Started(progress) => self.progress = Some(progress),
            Job::Free(garbage) => drop(garbage),
        }
    }

    /// Asks the workers for a snapshot when one is wanted, and starts its task when it is whole.
    fn freeze(&mut self, now: Duration) -> Result<(), StorageError> {
        if self.freezing.is_none() {
            let waiting = self.chunk_senders.iter().position(|(backup, _)| backup.is_none());
            let chunk_sender = waiting.map(|place| self.chunk_senders.remove(place).1);
            if chunk_sender.is_none() && !self.checkpoint_is_due() {
                return Ok(());
            }
            if chunk_sender.is_none() {
                self.context.job_queue.wants_checkpoint.store(false, Relaxed);
            }
            let (sender, receiver) = channel();
            self.instructions.send(0, Instruction::Freeze(sender));
            self.freezing = Some(Freezing { chunk_sender, receiver, shares: Vec::new() });
        }
        let Some(mut freezing) = self.freezing.take() else { return Ok(()) };
        while freezing.shares.len() < self.context.cluster.workers {
            match freezing.receiver.try_recv() {
                Ok(share) => freezing.shares.push(share),
                Err(TryRecvError::Disconnected) => return Ok(()),
                Err(TryRecvError::Empty) => {
                    self.freezing = Some(freezing);
                    return Ok(());
                }
            }
        }
        let sink = match (freezing.chunk_sender, &self.context.disk) {
            (Some(chunk_sender), _) => Sink::Transfer(chunk_sender),
            (None, Some(disk)) => {
                self.checkpointed.0 = self.context.logged_bytes();
                Sink::Checkpoint(Writer::create(disk, CHECKPOINT)?)
            }
            (None, None) => return Ok(()),
        };
        if let Some(snapshot) = Snapshot::join(freezing.shares) {
            self.start(snapshot, sink, now);
        }
        Ok(())
    }

    /// Once the log has grown by the size of the state: then checkpoints cost a fixed share of the work, and
    /// the disk and a restart take time and room in proportion to the state.
    fn checkpoint_is_due(&self) -> bool {
        let (logged, size) = self.checkpointed;
        // Replicas that kept step would all be slow at once.
        let stagger = size / 3 * (self.context.contact.id % 16) / 16;
        let interval = (size + stagger).max(self.context.cluster.log_bytes as u64);
        // Catching up, this node's or a peer's, comes first for a while.
        let is_busy = !self.tasks.is_empty() || self.context.state() == NodeState::CatchingUp;
        let interval = if is_busy { 2 * interval } else { interval };
        // After an upgrade the next program may no longer know the earlier version.
        let versions = &self.context.versions;
        let is_outdated = self.context.disk.is_some()
            && (versions.executed.get() > versions.checkpointed.get()
                || self.context.job_queue.wants_checkpoint.load(Relaxed));
        (is_outdated || self.context.logged_bytes() - logged >= interval)
            && self.context.formed().is_some()
            && !self.tasks.iter().any(|task| task.is_checkpoint())
    }

    fn start(&mut self, snapshot: Snapshot<S>, sink: Sink, now: Duration) {
        let cluster = self.context.formed().unwrap_or_default();
        let mut pieces = snapshot.into_pieces(cluster, self.context.catalog.clone());
        if let (Sink::Transfer(_), Some(roster)) = (&sink, &self.context.directory().roster) {
            pieces.set_revocations(roster.revocations.clone());
        }
        self.tasks.push_back(Task::new(pieces, sink, now));
    }

    fn work(&mut self, now: Duration) -> Result<Duration, StorageError> {
        self.auditing
            .turn(now)
            .into_iter()
            .for_each(|it| self.instructions.send(0, Instruction::Audited(it)));
        let mut sleep = self.auditing.due_at().map_or(LOOK_EVERY, |at| at.saturating_sub(now));
        for task in std::mem::take(&mut self.tasks) {
            match task.step(now)? {
                Progress::Busy(task) => {
                    self.tasks.push_back(task);
                    sleep = Duration::ZERO;
                }
                Progress::Blocked(task) => {
                    self.tasks.push_back(task);
                    sleep = sleep.min(CHUNK_SENDER_RETRY);
                }
                Progress::Checkpointed { cut, version, bytes } => {
                    tracing::debug!("wrote a checkpoint of {bytes} bytes");
                    self.context.meters.node.checkpoints.add(1);
                    self.note_checkpoint(&cut, version, bytes);
                }
                Progress::Checked { id, digest } => self.context.job_queue.finish_check(id, digest),
                Progress::Over => {}
            }
        }
        Ok(sleep)
    }

    fn note_checkpoint(&mut self, cut: &Cut, version: Version, bytes: u64) {
        self.checkpointed.1 = bytes;
        self.context.versions.checkpointed.raise(version);
        for (worker, position) in cut.groups.iter().enumerate() {
            self.instructions
                .send(worker, Instruction::Checkpointed { group: position.applied, all: cut.all });
        }
    }
}
