//! Makes a backup from one stopped node's folder: the way out when a quorum is lost for good.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::channel;

use psmr_paxos::{Batch, Saved, Slot};
use psmr_storage::{Disk, Folder};

use super::AdminError;
use super::backup::BackupFile;
use crate::cluster::Cluster;
use crate::folder::{Identity, StoredLog, is_old_copy, read_checkpoint};
use crate::membership::Roster;
use crate::meters::WorkerMeters;
use crate::replica::{JobQueue, Replica, Runner, ServicePanic, Slots, Snapshot};
use crate::service::Service;
use crate::support::Numa;
use crate::sync::{Doorbell, MeetingRules};
use crate::version::Catalog;
use crate::wire::BatchHeader;

/// What an offline backup holds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Salvage {
    /// Its size.
    pub bytes: u64,
    /// How many slots of all streams together it covers. Of two replicas' folders, the one with more is further on.
    pub slots: u64,
    /// What may be missing from it, or in it without ever having been acknowledged.
    pub warnings: Vec<String>,
}

/// Writes a backup from the folder of the stopped replica `name`, and changes nothing there.
///
/// # Errors
///
/// If the folder is in use or holds no usable state, or `path` exists or cannot be written.
pub fn backup_offline<S: Service>(
    cluster: &Cluster,
    name: &str,
    service: S,
    path: &Path,
) -> Result<Salvage, AdminError> {
    let valid = cluster.validate().and_then(|()| cluster.require_service(S::NAME));
    let me =
        valid.and_then(|()| cluster.node(name)).map_err(|e| AdminError::Invalid(e.to_string()))?;
    let file = BackupFile::create(path)?;
    let (catalog, dir) =
        (Arc::new(Catalog::new(&service, cluster.partitions)), &cluster.nodes[me].dir);
    let unusable = |cause| {
        AdminError::Invalid(format!("cannot use the data folder {}: {cause}", dir.display()))
    };
    let mut warnings = vec![format!(
        "commands that the other nodes acknowledged while node {name} was behind, cut off or \
         down are missing"
    )];
    let (snapshot, logs, slots) =
        read_folder(cluster, me, (&service, &catalog), &mut warnings).map_err(unusable)?;
    let snapshot =
        catch_unwind(AssertUnwindSafe(|| replay(cluster, snapshot, &logs, (service, &catalog))));
    let snapshot = snapshot.map_err(|panic| match panic.downcast::<ServicePanic>() {
        Ok(panic) => AdminError::Invalid(panic.to_string()),
        Err(panic) => resume_unwind(panic),
    })?;
    let snapshot = snapshot.map_err(unusable)?;
    let rosters = logs.iter().filter_map(|log| Roster::of(log.saved.members()));
    let revocations = rosters.max_by_key(|it| it.version).map(|it| it.revocations);
    Ok(Salvage {
        bytes: file.fill(snapshot, catalog, revocations.unwrap_or_default())?,
        slots,
        warnings,
    })
}

/// The checkpoint, the groups' logs followed by that of `all`, and the sum of their ends.
fn read_folder<S: Service>(
    cluster: &Cluster,
    me: usize,
    (service, catalog): (&S, &Arc<Catalog<S>>),
    warnings: &mut Vec<String>,
) -> Result<(Snapshot<S>, Vec<Votes>, Slot), String> {
    if !cluster.nodes[me].replica {
        return Err("the node is only an acceptor, and holds no state".into());
    }
    let folder =
        Folder::open_existing(&cluster.nodes[me].dir).map_err(|error| error.to_string())?;
    let disk: Arc<dyn Disk> = Arc::new(folder);
    let expected = Identity::new(cluster, me, catalog, 0);
    let identity = expected.read_like(&disk, catalog).map_err(|error| error.to_string())?;
    let identity =
        identity.filter(|each| each.joined.is_some()).ok_or("it holds no cluster's data")?;
    if is_old_copy(&disk, identity.incarnation).map_err(|error| error.to_string())? {
        warnings.push(
            "this folder is a copy, or was put back, so another replica's may be much newer".into(),
        );
    }
    let checkpoint = read_checkpoint(&disk, &identity, catalog, &Numa::default());
    let snapshot = match checkpoint.map_err(|error| error.to_string())? {
        Some((snapshot, _)) => snapshot,
        None => Snapshot::new(cluster, service, identity.founding),
    };
    catalog
        .program
        .check(snapshot.version())
        .map_err(|cause| format!("its state is of {cause}"))?;
    let starts = snapshot.cut.groups.iter().map(|group| group.applied).chain([snapshot.cut.all]);
    let (mut logs, mut slots) = (Vec::new(), 0_u64);
    for (stream, start) in starts.enumerate() {
        let log = StoredLog::read(&disk, cluster, stream, identity.incarnation);
        let StoredLog { saved, damage, .. } = log.map_err(|error| error.to_string())?;
        let ([first, decided, end], name) = (saved.frontiers(), cluster.stream_name(stream));
        if first > start {
            return Err(format!("the node was waiting for a snapshot: stream {name} has a gap"));
        }
        warnings.extend(damage.map(|damage| format!("{damage}; what followed is missing")));
        warnings.extend((end > decided).then(|| {
            let count = end - decided;
            format!("the last {count} batches of stream {name} are included, though not known as decided")
        }));
        slots = slots.saturating_add(end.max(start));
        logs.push(Votes::new(saved, start));
    }
    Ok((snapshot, logs, slots))
}

/// Executes `logs` on this thread, through the workers' own merge.
fn replay<S: Service>(
    cluster: &Cluster,
    snapshot: Snapshot<S>,
    logs: &[Votes],
    (service, catalog): (S, &Arc<Catalog<S>>),
) -> Result<Snapshot<S>, String> {
    let stuck = "its logs cannot be merged";
    let (all, groups) = logs.split_last().ok_or(stuck)?;
    let doorbells: Vec<_> = groups.iter().map(|_| Arc::new(Doorbell::new(|| {}))).collect();
    let (service, job_queue) = (Arc::new(service), Arc::new(JobQueue::new(Doorbell::new(|| {})).0));
    let runner = |_| {
        Runner::new(
            cluster,
            (service.clone(), catalog.clone()),
            job_queue.clone(),
            0,
            WorkerMeters::new(cluster),
        )
    };
    let mut replicas = Replica::assemble(snapshot, &doorbells, MeetingRules::default(), runner);
    let mut relay = replicas[0].relay.take().ok_or(stuck)?;
    let mut advance = || {
        let advance = |(replica, log): (&mut Replica<S>, &Votes)| {
            while replica.executor.advance(log, &mut |_, _, _| {}) {}
            replica.executor.applied(log) > Some(log.end)
        };
        let done = replicas.iter_mut().zip(groups).map(advance).filter(|done| *done).count();
        let stopped = replicas.iter().find_map(|replica| replica.executor.runner.stopped.clone());
        stopped.map_or(Ok(done == groups.len()), Err)
    };
    // The oldest batch that is left always has all its destinations at hand, so each round gets on.
    loop {
        if relay.pass(all) > Some(all.end) {
            relay.finish();
        }
        if advance()? {
            break;
        }
    }
    let (sender, shares) = channel();
    relay.freeze(sender);
    relay.pass(all);
    advance()?;
    Snapshot::join(shares.try_iter().collect()).ok_or_else(|| stuck.into())
}

/// All that a node voted for in one stream, then a marker that covers whatever is left in `all`.
struct Votes {
    saved: Saved,
    end: Slot,
    empty: Batch,
    last: Batch,
}

impl Votes {
    fn new(saved: Saved, start: Slot) -> Self {
        let mut last = [0; BatchHeader::BYTES];
        BatchHeader { marker: Slot::MAX, ..BatchHeader::default() }.write(&mut last);
        // The checkpoint may be ahead of the log, and inside the marker of slot `start`.
        let end = saved.frontiers()[2].max(start + 1);
        Self { saved, end, empty: Batch::default(), last: last[..].into() }
    }
}

impl Slots for Votes {
    fn first(&self) -> Slot {
        0
    }

    fn batch(&self, slot: Slot) -> Option<&Batch> {
        match slot.cmp(&self.end) {
            std::cmp::Ordering::Less => Some(self.saved.batch(slot).unwrap_or(&self.empty)),
            std::cmp::Ordering::Equal => Some(&self.last),
            std::cmp::Ordering::Greater => None,
        }
    }
}
