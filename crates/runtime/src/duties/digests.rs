//! Has the replicas compare digests, and finds out whether this one is outvoted.

use std::collections::BTreeMap;
use std::time::Duration;

use psmr_paxos::{NodeId, Slot};

use super::auditor::Auditor;
use super::{Host, PULSE_INTERVAL, PULSE_LASTS, replicas_of};
use crate::commons::Commons;
use crate::groups::Reading;
use crate::membership::Contact;
use crate::service::Service;
use crate::wire::{Audit, Pulse, Slice};

#[derive(Default)]
pub(crate) struct Digests {
    auditor: Auditor,
    /// When a peer last said that it is not outvoted.
    sound_peer_at: Option<Duration>,
    /// The rest serves a coordinator. By replica: when its last pulse came, and the place of its last audit.
    last_audits: BTreeMap<NodeId, (Duration, Option<(Slot, usize)>)>,
    audit_allowed_at: Duration,
}

impl Digests {
    /// Takes in this replica's own digest.
    pub(crate) fn record<S: Service>(&mut self, host: &Host<'_, S>, audit: Audit) {
        let Commons { cluster, meters, .. } = host.commons;
        self.auditor.record(cluster, audit, host.now, meters.executed_bytes());
    }

    /// The names of the replicas whose digests differ from this one's.
    pub(crate) fn differing_replicas<S: Service>(&self, commons: &Commons<S>) -> Vec<String> {
        let differs = |node: &Contact| self.auditor.differing().any(|id| id == node.id);
        replicas_of(commons).into_iter().filter(differs).map(|node| node.name).collect()
    }

    /// Whether answers, snapshots and backups are better had from a peer. If all replicas differ, none is.
    pub(crate) fn withholds_state<S: Service>(&self, commons: &Commons<S>, now: Duration) -> bool {
        self.is_outvoted(commons) && self.sound_peer_at.is_some_and(|at| now < at + PULSE_LASTS)
    }

    /// Whether this replica differs from more than half of all.
    fn is_outvoted<S: Service>(&self, commons: &Commons<S>) -> bool {
        2 * self.auditor.differing().count() > replicas_of(commons).len()
    }

    pub(super) fn pulse<S: Service>(&self, host: &Host<'_, S>, reading: Option<Reading>) -> Pulse {
        let Commons { cluster, meters, .. } = host.commons;
        let due = self.auditor.due(cluster, host.now, meters.executed_bytes());
        let due = due.filter(|_| host.replicas().len() > 1);
        Pulse {
            audits: self.auditor.audits(),
            outvoted: self.is_outvoted(host.commons),
            due,
            reading,
        }
    }

    pub(super) fn compare<S: Service>(
        &mut self,
        host: &Host<'_, S>,
        peer: &Contact,
        pulse: &Pulse,
    ) {
        if !pulse.outvoted {
            self.sound_peer_at = Some(host.now);
        }
        let (compared, differing) = self.auditor.compare(peer.id, &pulse.audits);
        host.commons.meters.node.digests_compared.add(compared);
        if let Some(Audit { place: (slot, _), slice, .. }) = differing {
            tracing::error!(
                peer = peer.name,
                slot,
                "REPLICAS DIFFER: this node and node {} have different state at slot {slot}, in \
                 pieces {} to {}. The service is not deterministic, or a host is faulty; \
                 `psmr check` compares the whole state",
                peer.name,
                slice.start,
                slice.end.saturating_sub(1)
            );
        }
    }

    /// The slice that a replica asks to have audited, if it may.
    pub(super) fn next_audit(
        &mut self,
        from: NodeId,
        pulse: &Pulse,
        now: Duration,
    ) -> Option<Slice> {
        // A replica that has stopped executing would ask for the same slice for ever.
        let last = pulse.audits.last().map(|audit| audit.place);
        self.last_audits.insert(from, (now, last));
        self.last_audits.retain(|_, (at, _)| now < *at + PULSE_LASTS);
        let is_furthest = self.last_audits.values().all(|(_, it)| *it <= last);
        let slice = pulse.due.clone().filter(|_| is_furthest && now >= self.audit_allowed_at)?;
        self.audit_allowed_at = now + PULSE_INTERVAL;
        Some(slice)
    }

    /// Tells the rest of the node how this replica compares.
    pub(super) fn publish<S: Service>(&mut self, host: &Host<'_, S>) {
        let (replicas, meters) = (host.replicas(), &host.commons.meters.node);
        self.auditor.keep_peers(|id| replicas.iter().any(|node| node.id == id));
        meters.replicas_differing.set(self.auditor.differing().count() as u64);
        meters.outvoted.set(self.is_outvoted(host.commons).into());
        host.commons.set_withholding(self.withholds_state(host.commons, host.now));
    }
}
