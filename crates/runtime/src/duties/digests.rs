//! Has the replicas compare digests, and finds out whether this one is outvoted.

use std::collections::BTreeMap;
use std::time::Duration;

use psmr_paxos::{NodeId, Slot};

use super::auditor::Auditor;
use super::{GOSSIP_INTERVAL, GOSSIP_LASTS, Host, replicas_of};
use crate::context::NodeContext;
use crate::groups::LoadReport;
use crate::membership::Contact;
use crate::service::Service;
use crate::wire::{Audit, Gossip, Slice};

#[derive(Default)]
pub(crate) struct Digests {
    auditor: Auditor,
    /// When a peer last said that it is not outvoted.
    sound_peer_at: Option<Duration>,
    /// The rest serves a coordinator. By replica: when its last gossip came, and the place of its last audit.
    last_audits: BTreeMap<NodeId, (Duration, Option<(Slot, usize)>)>,
    audit_allowed_at: Duration,
}

impl Digests {
    /// Takes in this replica's own digest.
    pub(crate) fn record<S: Service>(&mut self, host: &Host<'_, S>, audit: Audit) {
        let NodeContext { cluster, meters, .. } = host.context;
        self.auditor.record(cluster, audit, host.now, meters.executed_bytes());
    }

    /// The names of the replicas whose digests differ from this one's.
    pub(crate) fn differing_replicas<S: Service>(&self, context: &NodeContext<S>) -> Vec<String> {
        let differs = |node: &Contact| self.auditor.differing().any(|id| id == node.id);
        replicas_of(context).into_iter().filter(differs).map(|node| node.name).collect()
    }

    /// Whether answers, snapshots and backups are better had from a peer. If all replicas differ, none is.
    pub(crate) fn withholds_state<S: Service>(
        &self,
        context: &NodeContext<S>,
        now: Duration,
    ) -> bool {
        self.is_outvoted(context) && self.sound_peer_at.is_some_and(|at| now < at + GOSSIP_LASTS)
    }

    /// Whether this replica differs from more than half of all.
    fn is_outvoted<S: Service>(&self, context: &NodeContext<S>) -> bool {
        2 * self.auditor.differing().count() > replicas_of(context).len()
    }

    pub(super) fn gossip<S: Service>(
        &self,
        host: &Host<'_, S>,
        load_report: Option<LoadReport>,
    ) -> Gossip {
        let NodeContext { cluster, meters, .. } = host.context;
        let due = self.auditor.due(cluster, host.now, meters.executed_bytes());
        let due = due.filter(|_| host.replicas().len() > 1);
        Gossip {
            audits: self.auditor.audits(),
            outvoted: self.is_outvoted(host.context),
            due,
            load_report,
        }
    }

    pub(super) fn compare<S: Service>(
        &mut self,
        host: &Host<'_, S>,
        peer: &Contact,
        gossip: &Gossip,
    ) {
        if !gossip.outvoted {
            self.sound_peer_at = Some(host.now);
        }
        let (compared, differing) = self.auditor.compare(peer.id, &gossip.audits);
        host.context.meters.node.digests_compared.add(compared);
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
        gossip: &Gossip,
        now: Duration,
    ) -> Option<Slice> {
        // A replica that has stopped executing would ask for the same slice for ever.
        let last = gossip.audits.last().map(|audit| audit.place);
        self.last_audits.insert(from, (now, last));
        self.last_audits.retain(|_, (at, _)| now < *at + GOSSIP_LASTS);
        let is_furthest = self.last_audits.values().all(|(_, it)| *it <= last);
        let slice = gossip.due.clone().filter(|_| is_furthest && now >= self.audit_allowed_at)?;
        self.audit_allowed_at = now + GOSSIP_INTERVAL;
        Some(slice)
    }

    /// Tells the rest of the node how this replica compares.
    pub(super) fn publish<S: Service>(&mut self, host: &Host<'_, S>) {
        let (replicas, meters) = (host.replicas(), &host.context.meters.node);
        self.auditor.keep_peers(|id| replicas.iter().any(|node| node.id == id));
        meters.replicas_differing.set(self.auditor.differing().count() as u64);
        meters.outvoted.set(self.is_outvoted(host.context).into());
        host.context.set_withholding(self.withholds_state(host.context, host.now));
    }
}
