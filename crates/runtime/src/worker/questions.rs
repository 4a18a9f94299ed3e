//! What control threads and administrators ask of a worker.

use psmr_transport::ConnectionId;

use super::Worker;
use super::inbound::unexpected;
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
        let ours = self.commons.formed();
        match (frame, caller) {
            (Frame::AskStanding, _) => {
                return Ok(Some(Frame::Standing(Box::new(self.commons.standing()))));
            }
            (Frame::AskReport, _) => self.reports.ask(connection),
            (Frame::Form { for_restore }, Caller::Admin) => self.commons.allow_forming(for_restore),
            (Frame::AskReading, _) => {
                return Ok(Some(Frame::Reading(self.reading().map(Box::new))));
            }
            (Frame::AskDigest { check }, _) => {
                let unable = self.replica.is_none().then(|| Digest::Unable(self.node_state()));
                return Ok(Some(Frame::Digest(self.commons.desk.check(check).or(unable))));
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
            (Frame::Announce { contact, .. }, Caller::Control { .. }) if self.index == 0 => {
                if !self.view.circle.includes(&contact.name) {
                    self.warn_of_outsider(&contact.name);
                }
                self.commons.change_directory(|each| each.announce(connection, Some(contact)));
            }
            _ => return Err(unexpected()),
        }
        Ok(None)
    }
}
