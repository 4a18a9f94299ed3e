//! Compares this replica's digests with its peers', and says when the next are due.
//!
//! Replicas write their checkpoints at different cuts, so those cannot be compared. An audit is a cut
//! in the log, as often as a checkpoint can be due. It covers a few megabytes, and the next goes on
//! from there, so that its cost does not grow with the state.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use psmr_paxos::{NodeId, Slot};

use crate::cluster::Cluster;
use crate::wire::{Audit, Slice};

/// What an audit aims to cover.
const SLICE_BYTES: u64 = 4 << 20;
/// Partitions can differ much in size, so a slice is at most so many times the last.
const GROWTH_MAX: usize = 16;
/// How long commands that fill no checkpoint go without an audit.
const QUIET_INTERVAL: Duration = Duration::from_secs(5);
/// So many of its latest audits are kept and sent, for a peer that is behind or ahead.
const AUDITS_KEPT: usize = 8;

#[derive(Default)]
pub(super) struct Auditor {
    audits: VecDeque<Audit>,
    /// At the last audit: the time, and the bytes of commands that had been executed.
    audited: (Duration, u64),
    /// How many pieces have not been covered since the last command.
    owed: usize,
    /// How many pieces the next audit covers.
    slice_pieces: usize,
    peers: BTreeMap<NodeId, Comparison>,
}

#[derive(Default)]
struct Comparison {
    last: Option<(Slot, usize)>,
    /// By piece: whether the last slice that covered it differed.
    suspect: Vec<bool>,
}

impl Auditor {
    pub(super) fn audits(&self) -> Vec<Audit> {
        self.audits.clone().into()
    }

    /// Takes in this replica's own digest.
    pub(super) fn record(&mut self, cluster: &Cluster, audit: Audit, now: Duration, executed: u64) {
        let owed = if executed > self.audited.1 { cluster.partitions + 1 } else { self.owed };
        (self.owed, self.audited) = (owed.saturating_sub(audit.slice.len()), (now, executed));
        // A slice that the end of the state has cut short says little of the partitions' size.
        if audit.slice.end <= cluster.partitions || audit.slice.start == 0 {
            let fitting = audit.slice.len() as u64 * SLICE_BYTES / audit.bytes.max(1);
            self.slice_pieces = (fitting as usize).min(GROWTH_MAX * audit.slice.len());
        }
        self.audits.push_back(audit);
        self.audits.drain(..self.audits.len().saturating_sub(AUDITS_KEPT));
    }

    /// The slice to audit next, if it is time.
    pub(super) fn due(&self, cluster: &Cluster, now: Duration, executed: u64) -> Option<Slice> {
        let (pieces, fresh) = (cluster.partitions + 1, executed - self.audited.1);
        let is_overdue = now > self.audited.0 + QUIET_INTERVAL && (fresh > 0 || self.owed > 0);
        let (start, count) = self.audits.back().map_or((0, pieces.div_ceil(GROWTH_MAX)), |last| {
            (last.slice.end % pieces, self.slice_pieces)
        });
        // A small state is covered whole each time.
        let start = if count >= pieces { 0 } else { start };
        (is_overdue || fresh >= cluster.log_bytes as u64)
            .then(|| start..pieces.min(start + count.max(1)))
    }

    /// Compares a peer's audits with this replica's. Returns how many were new, and one that has
    /// ended their agreement.
    pub(super) fn compare(&mut self, peer: NodeId, theirs: &[Audit]) -> (u64, Option<&Audit>) {
        let comparison = self.peers.entry(peer).or_default();
        let (agreed, mut compared, mut differing) = (comparison.agrees(), 0, None);
        for own in &self.audits {
            let other = theirs.iter().take(AUDITS_KEPT).find(|other| other.place == own.place);
            let Some(other) = other.filter(|_| Some(own.place) > comparison.last) else { continue };
            let (differs, suspect) = (other.digest != own.digest, &mut comparison.suspect);
            suspect.resize(suspect.len().max(own.slice.end), false);
            own.slice.clone().for_each(|piece| suspect[piece] = differs);
            (comparison.last, compared) = (Some(own.place), compared + 1);
            differing = differing.or(differs.then_some(own));
        }
        (compared, differing.filter(|_| agreed))
    }

    pub(super) fn differing(&self) -> impl Iterator<Item = NodeId> {
        self.peers.iter().filter(|(_, it)| !it.agrees()).map(|(&peer, _)| peer)
    }

    pub(super) fn keep_peers(&mut self, is_member: impl Fn(NodeId) -> bool) {
        self.peers.retain(|&peer, _| is_member(peer));
    }
}

impl Comparison {
    fn agrees(&self) -> bool {
        !self.suspect.contains(&true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn audit(slot: Slot, slice: Slice, digest: u64) -> Audit {
        Audit { place: (slot, 0), bytes: slice.len() as u64 * (256 << 10), slice, digest }
    }

    #[test]
    fn after_the_last_command_audits_cover_everything_in_slices_and_then_stop() {
        let (cluster, mut auditor, mut covered) = (Cluster::default(), Auditor::default(), vec![]);
        assert_eq!(auditor.due(&cluster, 9 * QUIET_INTERVAL, 0), None);
        for round in 1..100 {
            let now = 2 * QUIET_INTERVAL * round;
            if let Some(slice) = auditor.due(&cluster, now, 1) {
                assert!(slice.len() <= 17);
                covered.extend(slice.clone());
                auditor.record(&cluster, audit(round.into(), slice, 0), now, 1);
            }
        }
        assert_eq!(covered, Vec::from_iter(0..=cluster.partitions));
    }

    #[test]
    fn a_small_last_piece_does_not_make_the_next_slice_large() {
        let (cluster, mut auditor) = (Cluster::default(), Auditor::default());
        auditor.record(&cluster, audit(1, 240..256, 0), Duration::ZERO, 1);
        auditor.record(&cluster, Audit { bytes: 100, ..audit(2, 256..257, 0) }, Duration::ZERO, 1);
        assert_eq!(auditor.due(&cluster, 2 * QUIET_INTERVAL, 2), Some(0..16));
    }

    #[test]
    fn a_peer_differs_until_the_same_pieces_have_agreed() {
        let (cluster, mut auditor) = (Cluster::default(), Auditor::default());
        let mut round = |slot, slice: Slice, theirs| {
            auditor.record(&cluster, audit(slot, slice.clone(), 0), Duration::ZERO, 0);
            let is_news = auditor.compare(7, &[audit(slot, slice, theirs)]).1.is_some();
            (is_news, auditor.differing().count())
        };
        assert_eq!(round(1, 0..8, 0), (false, 0));
        assert_eq!(round(2, 8..16, 1), (true, 1));
        assert_eq!(round(3, 0..12, 0), (false, 1));
        assert_eq!(round(4, 12..20, 0), (false, 0));
    }
}
