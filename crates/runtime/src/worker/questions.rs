//! What control threads and administrators ask of a worker.

use psmr_transport::ConnectionId;

use super::Worker;
use super::inbound::unexpected;
use crate::groups::LoadReport;
use crate::membership::Roster;
use crate::service::Service;
use crate::wire::{Caller, Digest, Frame, Refusal};

impl<S: Service> Worker<S> {
    /// Takes in a frame from a control thread or an administrator, and returns the answer.
    pub(super) fn on_question(
        &mut self,
        connection: ConnectionId,
        caller: Caller,
        frame: Frame,
    ) -> Result<Option<Frame>, Refusal> {
        let ours = self.context.formed();
        match (frame, caller) {
            (Frame::AskInfo, _) => {
                return Ok(Some(Frame::Info(Box::new(self.context.info()))));
            }
            (Frame::AskReport, _) => self.reports.ask(connection),
            (Frame::Form { for_restore }, Caller::Admin) => self.context.allow_forming(for_restore),
            (Frame::AskLoad, _) => {
                return Ok(Some(Frame::Load(self.load_report().map(Box::new))));
            }
            (Frame::AskDigest { check }, _) => {
                let unable = self.replica.is_none().then(|| Digest::Unable(self.node_state()));
                return Ok(Some(Frame::Digest(self.context.job_queue.check(check).or(unable))));
            }
            (Frame::AskSnapshot { cluster, backup }, _) if ours == Some(cluster) => {
                self.on_ask_snapshot(connection, backup)?;
            }
            (Frame::AskSnapshot { .. }, _) => return Err(Refusal::passing("it is no member")),
            (
                Frame::Vouch { cluster }
                | Frame::Announce { cluster, .. }
                | Frame::Propose { cluster, .. },
                _,
            ) if ours != Some(cluster) => {}
            (Frame::Propose { roster, .. }, _) => {
                return Ok(self.handle_proposal(roster).map(Frame::Verdict));
            }
            (Frame::Vouch { .. }, Caller::Control { node }) => {
                let now = self.clock.now;
                self.sequencers_mut().for_each(|each| each.stream.handle_vouch(node, now));
            }
            (Frame::Announce { contact, .. }, Caller::Control { .. }) if self.duties.is_some() => {
                if !self.view.allowlist.includes(&contact.name) {
                    self.warn_of_outsider(&contact.name);
                }
                self.context.change_directory(|each| each.announce(connection, Some(contact)));
            }
            (Frame::Door(report), Caller::Control { node }) if self.duties.is_some() => {
                let mut members = self.view.roster.iter().flat_map(|roster| &roster.nodes);
                if let Some(member) = members.find(|member| member.id == node) {
                    self.context.doors().hear(&member.name, connection, &report);
                }
            }
            _ => return Err(unexpected()),
        }
        Ok(None)
    }

    /// Takes in a proposal for the `next` roster, and gives a verdict if it coordinates `all`.
    pub fn handle_proposal(&mut self, next: Roster) -> Option<Result<(), String>> {
        self.duties().and_then(|(duties, host)| duties.handle_proposal(&host, next))
    }

    /// On worker 0 of a replica: its map, and its load since the node started.
    pub(super) fn load_report(&self) -> Option<LoadReport> {
        let duties = self.duties.as_ref().filter(|_| self.replica.is_some())?;
        Some(duties.partitions.load_report(&self.context))
    }

    fn on_ask_snapshot(
        &mut self,
        connection: ConnectionId,
        backup: Option<u64>,
    ) -> Result<(), Refusal> {
        let Some(duties) = self.duties.as_mut().filter(|_| self.replica.is_some()) else {
            return Err(Refusal::passing("it has no state to give"));
        };
        if duties.digests.withholds_state(&self.context, self.clock.now) {
            return Err(Refusal::passing("its state differs from that of the other replicas"));
        }
        duties.transfers.start(&self.context, connection, backup)
    }
}
