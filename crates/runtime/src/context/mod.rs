//! What a node's threads share. A command's path only reads it, and writes its worker's own line.

mod baseline;
mod doors;
mod drain;
mod gauges;
mod health;
mod instructions;
mod resources;
mod versions;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use psmr_storage::Disk;

use psmr_transport::{Address, Tls};

pub(crate) use baseline::Baseline;
pub use doors::DoorStanding;
pub(crate) use instructions::{Instruction, Instructions};
pub(crate) use resources::Findings;

use crate::cluster::Cluster;
use crate::folder::{History, Identity};
use crate::membership::{Allowlist, ClusterId, Contact, Directory, NodeInfo, Phase, Roster};
use crate::meters::Meters;
use crate::replica::{JobQueue, Replica, Runner, Snapshot, WantedMarkers};
use crate::service::Service;
use crate::support::{Numa, printable};
use crate::sync::{Doorbell, MeetingRules};
use crate::version::{Catalog, Version};
use crate::wire::{Caller, Hello, Refusal, Terms};

use doors::Doors;
use drain::Drain;
use gauges::Gauges;
use versions::Versions;

pub(crate) struct NodeContext<S: Service> {
    pub(crate) cluster: Cluster,
    pub(crate) terms: Terms,
    pub(crate) catalog: Arc<Catalog<S>>,
    pub(crate) versions: Versions,
    /// Why this replica executes no more, until the node is started on another program.
    pub(crate) stopped: OnceLock<String>,
    /// This node.
    pub(crate) contact: Contact,
    pub(crate) disk: Option<Arc<dyn Disk>>,
    pub(crate) history: Option<Arc<History>>,
    /// What all its transports share, if they use TLS.
    pub(crate) tls: OnceLock<Tls>,
    pub(crate) service: Arc<S>,
    pub(crate) meeting_rules: MeetingRules,
    pub(crate) linger: Duration,
    pub(crate) numa: Numa,
    pub(crate) baseline: Option<Box<dyn Baseline<S>>>,
    /// One of each for each worker.
    pub(crate) doorbells: Vec<Arc<Doorbell>>,
    pub(crate) gauges: Vec<CachePadded<Gauges>>,
    pub(crate) meters: Meters,
    pub(crate) findings: Mutex<Findings>,
    /// The first step of stopping.
    pub(crate) drain: Drain,
    /// The node is about to stop, and hands its duties over.
    pub(crate) leaving: AtomicBool,
    pub(crate) wanted: WantedMarkers,
    /// A timer that is due needs several groups, so worker 0 is to have it fired in `all`.
    pub(crate) timers_need_all: AtomicBool,
    pub(crate) job_queue: Arc<JobQueue<S>>,
    pub(crate) wake_maintainer: Box<dyn Fn() + Send + Sync>,
    /// The size so far of the largest snapshot that was fetched.
    pub(crate) incoming_bytes: AtomicU64,
    /// The cluster, and its roster when this node joined.
    pub(crate) joined: OnceLock<(ClusterId, Roster)>,
    /// How far it has come until then.
    pub(crate) phase: Mutex<Phase>,
    /// An administrator has told it to form the cluster, and whether that is for a restore.
    pub(crate) order_to_form: Mutex<Option<bool>>,
    /// This replica differs from most others, and answers nobody.
    pub(crate) withholding: AtomicBool,
    /// Some other replica has said that it serves.
    pub(crate) hears_replica: AtomicBool,
    pub(crate) doors: Mutex<Doors>,
    pub(crate) directory: Mutex<Directory>,
    /// Rises with each change, so that a worker need not lock the directory to notice one.
    pub(crate) directory_version: AtomicU64,
}

impl<S: Service> NodeContext<S> {
    /// The cluster that this node belongs to.
    pub(crate) fn formed(&self) -> Option<ClusterId> {
        self.joined.get().map(|(cluster, _)| *cluster)
    }

    /// The roster when this node joined.
    pub(crate) fn met(&self) -> Option<&Roster> {
        self.joined.get().map(|(_, roster)| roster)
    }

    /// The roster that the streams started with, if this node has seen it.
    pub(crate) fn founders(&self) -> Option<&Roster> {
        self.met().filter(|roster| roster.version == 0)
    }

    /// Takes up what the node's `identity` says, if it has joined.
    pub(crate) fn resume(&self, identity: &Identity) {
        if let Some((cluster, roster)) = identity.joined.clone() {
            self.versions.active.raise(identity.version);
            self.versions.recorded.raise(identity.version);
            self.enter(Phase::Formed { cluster, roster, goal: None, founding: identity.founding });
        }
    }

    pub(crate) fn enter(&self, phase: Phase) {
        if let Phase::Formed { cluster, roster, founding, .. } = &phase {
            self.learn(roster);
            self.versions.founding.get_or_init(|| *founding);
            self.versions.checkpointed.raise(founding.version);
            self.joined.get_or_init(|| (*cluster, roster.clone()));
            self.doorbells.iter().for_each(|doorbell| doorbell.ring());
        }
        let mut current = lock(&self.phase);
        // An order was meant for the nodes as they were then, and a cluster has been found since.
        if matches!(phase, Phase::Stranger { .. }) && !matches!(*current, Phase::Stranger { .. }) {
            *lock(&self.order_to_form) = None;
        }
        *current = phase;
    }

    pub(crate) fn allow_forming(&self, for_restore: bool) {
        *lock(&self.order_to_form) = Some(for_restore);
    }

    /// If the node may form the cluster: whether that is for a restore. In memory nothing is at stake.
    pub(crate) fn may_form(&self) -> Option<bool> {
        lock(&self.order_to_form).or(self.disk.is_none().then_some(false))
    }

    pub(crate) fn is_withholding(&self) -> bool {
        self.withholding.load(Relaxed)
    }

    pub(crate) fn set_withholding(&self, withholding: bool) {
        self.withholding.store(withholding, Relaxed);
    }

    pub(crate) fn info(&self) -> NodeInfo {
        let Directory { roster, goal, .. } = self.directory().clone();
        let phase = match (self.formed(), roster, self.versions.founding.get()) {
            (Some(cluster), Some(roster), Some(&founding)) => {
                Phase::Formed { cluster, roster, goal, founding }
            }
            _ => lock(&self.phase).clone(),
        };
        let (program, active) = (self.catalog.program.clone(), self.versions.active.get());
        let serves =
            self.contact.replica && self.is_ready() && self.meters.node.restoring.get() == 0;
        NodeInfo { contact: self.contact.clone(), phase, program, active, serves }
    }

    /// The version that a program must know to go on from what this node has, and no earlier one.
    pub(crate) fn stored_version(&self) -> Option<Version> {
        let Versions { recorded, checkpointed, executed, .. } = &self.versions;
        let state = if self.disk.is_some() { checkpointed } else { executed };
        recorded.get().min(if self.contact.replica { state } else { recorded }.get())
    }

    /// Has this replica execute no more. The node goes on voting.
    pub(crate) fn stop_executing(&self, cause: &str) {
        if self.stopped.set(printable(cause)).is_ok() {
            tracing::error!("this replica has stopped executing, and only votes: {cause}");
        }
    }

    pub(crate) fn doors(&self) -> MutexGuard<'_, Doors> {
        lock(&self.doors)
    }

    pub(crate) fn directory(&self) -> MutexGuard<'_, Directory> {
        lock(&self.directory)
    }

    pub(crate) fn directory_version(&self) -> u64 {
        self.directory_version.load(Acquire)
    }

    /// Runs `change`, which returns whether the workers should take another look.
    pub(crate) fn change_directory(&self, change: impl FnOnce(&mut Directory) -> bool) {
        if change(&mut self.directory()) {
            self.directory_version.fetch_add(1, Release);
            self.doorbells.iter().for_each(|doorbell| doorbell.ring());
        }
    }

    /// Takes in a roster that has been decided.
    pub(crate) fn learn(&self, roster: &Roster) {
        if roster.is_valid(self.cluster.workers) {
            self.change_directory(|directory| {
                let is_news = directory.learn(roster);
                if let Some(tls) = self.tls.get().filter(|_| is_news) {
                    roster.revocations.enforce(tls);
                }
                is_news
            });
        }
    }

    /// Holds `tls` to the revocations of the latest roster, from now on.
    pub(crate) fn enforce_revocations(&self, tls: Tls) {
        let (directory, tls) = (self.directory(), self.tls.get_or_init(|| tls));
        directory.roster.iter().for_each(|roster| roster.revocations.enforce(tls));
    }

    /// The running nodes that this one may deal with.
    pub(crate) fn contacts(&self) -> Vec<Contact> {
        let directory = self.directory();
        directory.contacts(&Allowlist::new(&self.cluster, &directory))
    }

    /// Which worker, of any node, listens at `address`.
    pub(crate) fn worker_at(&self, address: &Address) -> Option<usize> {
        let known = self.contacts().into_iter().map(|contact| contact.addresses);
        let mut nodes = self.cluster.nodes.iter().map(|node| node.addresses()).chain(known);
        nodes.find_map(|node| (0..self.cluster.workers).find(|&i| node.of_worker(i) == *address))
    }

    pub(crate) fn store_history_soon(&self) {
        if self.history.as_deref().is_some_and(History::is_due) {
            (self.wake_maintainer)();
        }
    }

    pub(crate) fn logged_bytes(&self) -> u64 {
        self.gauges.iter().map(|gauges| gauges.logged_bytes.load(Relaxed)).sum()
    }

    /// The workers' shares of a replica that goes on from `snapshot`.
    pub(crate) fn assemble(&self, snapshot: Snapshot<S>) -> Vec<Replica<S>> {
        let mut replicas =
            Replica::assemble(snapshot, &self.doorbells, self.meeting_rules, |worker| {
                let (service, job_queue) = (self.service.clone(), self.job_queue.clone());
                let meters = self.meters.workers[worker].clone();
                Runner::new(
                    &self.cluster,
                    (service, self.catalog.clone()),
                    job_queue,
                    self.contact.id,
                    meters,
                )
            });
        if let Some(baseline) = &self.baseline {
            for Replica { executor, .. } in &mut replicas {
                executor.strategy = baseline.strategy(&self.service, self.contact.id);
            }
        }
        replicas
    }

    /// Decides on a hello that reached `worker`, and returns the cluster to welcome the caller to.
    pub(crate) fn admit(&self, hello: &Hello, worker: usize) -> Result<Option<ClusterId>, Refusal> {
        self.terms.check(&hello.terms)?;
        self.terms.check_table(&hello.terms, &self.cluster)?;
        let (me, (wanted, wanted_worker)) = (&self.contact, &hello.to);
        if !wanted.eq_ignore_ascii_case(&me.name) || *wanted_worker != worker {
            return Err(Refusal::lasting(format!(
                "the caller's cluster file has worker {wanted_worker} of node {} at this address, \
                 where worker {worker} of node {} listens",
                printable(wanted),
                me.name
            )));
        }
        match (hello.caller, self.formed()) {
            (Caller::Peer { cluster, .. }, Some(ours)) if cluster != ours => Err(Refusal::lasting(
                "the caller is a node of another cluster, which has the same cluster file",
            )),
            (Caller::Peer { to, .. }, _) if to != me.id => {
                Err(Refusal::passing("the caller wants an earlier incarnation of this node"))
            }
            (Caller::Peer { node, .. }, _) if node >= me.id => {
                Err(Refusal::lasting("the caller claims to be a node that would not dial this one"))
            }
            (Caller::Peer { .. } | Caller::Client { .. }, None) => {
                Err(Refusal::passing(format!("it is {}", self.state())))
            }
            (Caller::Peer { .. } | Caller::Client { .. }, cluster) => Ok(cluster),
            (Caller::Control { .. } | Caller::Admin, _) => Ok(None),
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
