//! Tells whether a node's folder has gone back in time.
//!
//! A copy shows in the identity of the file `history`, which is written anew at each start, and once a
//! second while the logs grow. A snapshot of the volume keeps that identity. It shows to a peer which
//! remembers a later [`Mark`] of this node than the file does. The file also remembers how far each
//! log has come, in case one goes back alone.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use psmr_paxos::NodeId;
use psmr_paxos::plant::{Bug, planted};
use psmr_storage::{Disk, Error, read_bound_value, write_bound_value};
use serde::{Deserialize, Serialize};

use crate::groups::StreamId;
use crate::limits::NODES_MAX;
use crate::wire::{Mark, Marks};

const FILE: &str = "history";
const FORMAT: u8 = 1;
/// A peer that has missed more restarts than this can tell nothing.
const RUNS_MAX: usize = 64;
const PEERS_MAX: usize = 2 * NODES_MAX;

/// The contents of the file.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Record {
    incarnation: NodeId,
    /// The folder may have gone back, and some stream has not been repaired since.
    is_outdated: bool,
    /// The last mark of each of the latest runs, this one included.
    runs: Vec<Mark>,
    peers: BTreeMap<NodeId, Mark>,
    /// By stream: a generation that its log has reached.
    generations: BTreeMap<StreamId, u64>,
}

impl Record {
    fn has_passed(&self, mark: Mark) -> bool {
        self.runs.first().is_some_and(|oldest| mark.run < oldest.run)
            || self
                .runs
                .iter()
                .any(|it| (it.run, it.id) == (mark.run, mark.id) && it.tick >= mark.tick)
    }
}

#[derive(Default)]
struct State {
    record: Record,
    stored: Record,
    /// The record is to be written without waiting for the next tick.
    is_due: bool,
    /// By peer: the mark that it remembers of this node, and whether that is settled.
    claims: BTreeMap<NodeId, (Mark, bool)>,
    /// The workers whose streams are repaired, a bit for each.
    repaired: u64,
}

/// Shared by a node's threads. Only [`store`](Self::store) blocks on the disk.
pub(crate) struct History {
    disk: Arc<dyn Disk>,
    workers: usize,
    state: Mutex<State>,
    /// How often this run has found the folder outdated.
    findings: AtomicU64,
    /// In the record, or still in the file.
    is_outdated: AtomicBool,
    /// Rises whenever there is something new to tell a peer.
    news: AtomicU64,
}

impl History {
    /// Begins the run `id`, which has to be [stored](Self::store) before the node takes any part.
    pub(crate) fn read(
        disk: &Arc<dyn Disk>,
        incarnation: NodeId,
        workers: usize,
        id: u64,
    ) -> Result<Self, Error> {
        let (mut record, doubt) = read_record(disk, incarnation)?;
        doubt.inspect(|cause| warn(cause));
        record.is_outdated = doubt.is_some();
        let run = record.runs.last().map_or(0, |last| last.run.saturating_add(1));
        record.runs.drain(..record.runs.len().saturating_sub(RUNS_MAX - 1));
        record.runs.push(Mark { run, id, tick: 0 });
        Ok(Self {
            disk: disk.clone(),
            workers,
            findings: u64::from(record.is_outdated).into(),
            is_outdated: record.is_outdated.into(),
            news: 0.into(),
            state: Mutex::new(State { record, is_due: true, ..State::default() }),
        })
    }

    /// Takes in the `generation` in which the log of the `stream` with this `name` has been found.
    pub(crate) fn check_log(&self, (stream, name): (StreamId, &str), generation: u64) {
        let state = &mut *self.lock();
        if state.record.generations.get(&stream).is_some_and(|&known| generation < known) {
            self.doubt(state, &format!("the log of stream {name} is older than its data folder"));
        }
    }

    pub(crate) fn set_generation(&self, stream: StreamId, generation: u64) {
        self.lock().record.generations.insert(stream, generation);
    }

    fn doubt(&self, state: &mut State, cause: &str) {
        if !std::mem::replace(&mut state.record.is_outdated, true) {
            warn(cause);
            (state.repaired, state.is_due) = (0, true);
            self.is_outdated.store(true, Relaxed);
            self.findings.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn findings(&self) -> u64 {
        self.findings.load(Relaxed)
    }

    /// Whether the node may have forgotten votes, or would think so after a restart.
    pub(crate) fn is_outdated(&self) -> bool {
        self.is_outdated.load(Relaxed)
    }

    pub(crate) fn news(&self) -> u64 {
        self.news.load(Relaxed)
    }

    pub(crate) fn marks_for(&self, peer: NodeId) -> Option<Marks> {
        let state = self.lock();
        let settled = state.claims.get(&peer).and_then(|&(mark, is)| is.then_some(mark));
        let seen = state.record.peers.get(&peer).copied();
        Some(Marks { own: *state.stored.runs.last()?, seen, settled })
    }

    /// Takes in the `marks` of the `peer` with this `name`. If there are too many peers, only those
    /// that `is_member` are remembered.
    pub(crate) fn hear(
        &self,
        (peer, name): (NodeId, Option<&str>),
        marks: &Marks,
        is_member: impl Fn(NodeId) -> bool,
    ) {
        let state = &mut *self.lock();
        if state.record.peers.len().max(state.claims.len()) > PEERS_MAX {
            state.record.peers.retain(|&peer, _| is_member(peer));
            state.claims.retain(|&peer, _| is_member(peer));
        }
        let known = state.claims.get(&peer).map(|&(mark, _)| mark);
        if let Some(mark) = marks.seen.filter(|&mark| Some(mark) != known) {
            let has_passed = state.record.has_passed(mark) || planted(Bug::RestartedNodeVotes);
            if !has_passed {
                let witness = name.map_or("a peer".into(), |name| format!("node {name}"));
                let cause = format!(
                    "{witness} has seen this node further on than its data folder is, as when a \
                     volume is rolled back"
                );
                self.doubt(state, &cause);
            }
            state.claims.insert(peer, (mark, has_passed || state.stored.is_outdated));
            self.news.fetch_add(1, Relaxed);
        }
        let seen = state.record.peers.get(&peer).copied();
        if seen.is_none_or(|seen| Some(seen) == marks.settled && seen != marks.own) {
            state.record.peers.insert(peer, marks.own);
            state.is_due |= seen.is_none_or(|seen| seen.id != marks.own.id);
            self.news.fetch_add(1, Relaxed);
        }
    }

    /// Takes in whether the streams of `worker` are repaired, as of so many [findings](Self::findings).
    pub(crate) fn set_repaired(&self, worker: usize, findings: u64, is_repaired: bool) {
        let mut state = self.lock();
        if findings == self.findings() && state.record.is_outdated {
            state.repaired = state.repaired & !(1 << worker) | u64::from(is_repaired) << worker;
            if state.repaired.count_ones() as usize == self.workers {
                (state.record.is_outdated, state.is_due) = (false, true);
                state.claims.values_mut().for_each(|(_, is_settled)| *is_settled = true);
            }
        }
    }

    /// To be called once a second, with whether the logs have `grown` since.
    pub(crate) fn tick(&self, grown: bool) {
        let state = &mut *self.lock();
        if let Some(own) = state.record.runs.last_mut() {
            own.tick += u64::from(grown);
        }
        state.is_due |= state.record != state.stored;
    }

    pub(crate) fn is_due(&self) -> bool {
        self.lock().is_due
    }

    /// Writes the file, if that is due.
    pub(crate) fn store(&self) -> Result<(), Error> {
        let due = {
            let mut state = self.lock();
            std::mem::take(&mut state.is_due).then(|| state.record.clone())
        };
        let Some(record) = due else { return Ok(()) };
        let bytes = postcard::to_extend(&record, vec![FORMAT]).expect("numbers always encode");
        write_bound_value(&self.disk, FILE, &bytes)?;
        let state = &mut *self.lock();
        if record.is_outdated {
            state.claims.values_mut().for_each(|(_, is_settled)| *is_settled = true);
        } else if state.stored.is_outdated {
            tracing::info!("this node has caught up, and its votes count again");
        }
        self.is_outdated.store(record.is_outdated || state.record.is_outdated, Relaxed);
        state.stored = record;
        self.news.fetch_add(1, Relaxed);
        Ok(())
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The record, and any reason to think the folder outdated. A folder that is new has no file, and nor
/// has one of release 0.1.0.
fn read_record(
    disk: &Arc<dyn Disk>,
    incarnation: NodeId,
) -> Result<(Record, Option<&'static str>), Error> {
    let new = Record { incarnation, ..Record::default() };
    let unreadable = Some("the file `history` in its data folder is unreadable");
    let (bytes, is_copy) = match read_bound_value(disk, FILE) {
        Ok(Some(found)) => found,
        Ok(None) => return Ok((new, None)),
        Err(error) if error.is_rot() => return Ok((new, unreadable)),
        Err(error) => return Err(error),
    };
    let record =
        bytes.strip_prefix(&[FORMAT]).and_then(|it| postcard::from_bytes::<Record>(it).ok());
    Ok(match record {
        None => (new, unreadable),
        Some(record) if record.incarnation != incarnation => (new, None),
        Some(record) if is_copy => (record, Some("this node's data folder is a copy")),
        Some(record) if record.is_outdated => {
            (record, Some("this node has not caught up since its data folder was put back"))
        }
        Some(record) => (record, None),
    })
}

/// Whether a stopped node's folder may have gone back in time.
pub(crate) fn is_old_copy(disk: &Arc<dyn Disk>, incarnation: NodeId) -> Result<bool, Error> {
    Ok(read_record(disk, incarnation)?.1.is_some())
}

fn warn(cause: &str) {
    tracing::warn!(
        "{cause}; it may have forgotten votes, so until it has caught up, an election needs a \
         quorum without it, or every acceptor"
    );
}
