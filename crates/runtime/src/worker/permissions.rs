//! What the holder of a certificate may say to a worker. Whatever is not allowed here is refused.

use psmr_paxos::NodeId;

use crate::membership::{Allowlist, Roster};
use crate::security::{Identity, Role};
use crate::support::printable;
use crate::wire::{Action, Caller, Frame, Refusal, Run};

/// Judges what arrives on one accepted connection. It keeps nothing, so a claim that only a later
/// roster shows to be false is refused from then on.
pub(super) struct Guard<'a> {
    holder: Identity<'a>,
    roster: Option<&'a Roster>,
    allowlist: &'a Allowlist,
}

impl<'a> Guard<'a> {
    /// `names` are those in the caller's certificate, and `roster` is the latest that is known.
    pub(super) fn new(
        names: &'a [String],
        roster: Option<&'a Roster>,
        allowlist: &'a Allowlist,
    ) -> Result<Self, Refusal> {
        let holder = Identity::among(names).ok_or_else(|| {
            Refusal::lasting("the caller's certificate lacks its one name NAME.ROLE.psmr")
        })?;
        Ok(Self { holder, roster, allowlist })
    }

    pub(super) fn check_caller(&self, caller: Caller) -> Result<(), Refusal> {
        match caller {
            Caller::Peer { node, .. } => {
                self.check_incarnation(node).and_then(|()| self.check_allowlist())
            }
            // This is how a newcomer makes itself known.
            Caller::Control { node } => self.check_incarnation(node),
            Caller::Client { .. } if self.holder.role == Role::Backup => self.check_client(),
            // These only choose what the caller is told.
            Caller::Client { .. } | Caller::Admin => Ok(()),
        }
    }

    /// Returns whether to act on the frame. One that cannot be judged yet is dropped.
    pub(super) fn check_frame(
        &self,
        caller: Caller,
        frame: &Frame,
        payload: &[u8],
    ) -> Result<bool, Refusal> {
        self.check_caller(caller)?;
        match frame {
            Frame::AskInfo | Frame::AskReport | Frame::Park { .. } | Frame::Unpark(_) => Ok(()),
            Frame::AskPart { .. } | Frame::Renew { .. } | Frame::Release(_) => Ok(()),
            // A newcomer's door is a client like any other.
            Frame::Home(node) => {
                return self.check_incarnation(*node).map(|()| self.check_allowlist().is_ok());
            }
            Frame::Submit | Frame::Read | Frame::Forward { .. } => self.check_run(payload),
            Frame::Paxos { .. }
            | Frame::Serve { .. }
            | Frame::Gossip(_)
            | Frame::AskTime(_)
            | Frame::Time(_)
            | Frame::Ping(_)
            | Frame::Pong(_)
            | Frame::Marks(_) => self.check_allowlist(),
            // A refusal would close the connection on which a newcomer is announced.
            Frame::Vouch { .. } | Frame::Door(_) => {
                return self.check_node().map(|()| self.check_allowlist().is_ok());
            }
            Frame::Announce { contact, .. } => {
                self.check_name(&contact.name).and_then(|()| self.check_incarnation(contact.id))
            }
            Frame::AskSnapshot { backup: Some(_), .. } if self.holder.role == Role::Backup => {
                Ok(())
            }
            Frame::AskSnapshot { backup: None, .. } if self.holder.role == Role::Node => {
                self.check_allowlist()
            }
            Frame::Propose { roster, .. } if self.holder.role == Role::Node => {
                return self.check_wish(roster);
            }
            _ => self.check_admin(),
        }
        .map(|()| true)
    }

    fn check_run(&self, mut run: &[u8]) -> Result<(), Refusal> {
        match Run::take(&mut run).map(|(run, _)| run.action) {
            Some(action) if action.is_unprivileged() => self.check_client(),
            Some(Action::Backup) if self.holder.role == Role::Backup => Ok(()),
            _ => self.check_admin(),
        }
    }

    /// A node may ask for its own place back, or for its new address, and for nothing else.
    fn check_wish(&self, next: &Roster) -> Result<bool, Refusal> {
        let Some(roster) = self.roster.filter(|it| it.version.checked_add(1) == Some(next.version))
        else {
            return Ok(false);
        };
        let own = next.nodes.iter().find(|node| self.holder.is_node(&node.name));
        if own.and_then(|own| roster.wish_of(own)).as_ref() == Some(next) {
            return Ok(true);
        }
        self.check_admin().map(|()| true)
    }

    /// An incarnation that the roster lacks is a newcomer's, which has no vote.
    fn check_incarnation(&self, id: NodeId) -> Result<(), Refusal> {
        let mut members = self.roster.iter().flat_map(|roster| &roster.nodes);
        match members.find(|member| member.id == id) {
            Some(member) => self.check_name(&member.name),
            None => self.check_node(),
        }
    }

    fn check_name(&self, name: &str) -> Result<(), Refusal> {
        self.require(self.holder.is_node(name), || format!("node {}", printable(name)))
    }

    fn check_node(&self) -> Result<(), Refusal> {
        self.require(self.is_node(), || "a node".into())
    }

    /// A newcomer may hear of its admission before this node does, so it is to try again.
    fn check_allowlist(&self) -> Result<(), Refusal> {
        self.check_node()?;
        if self.allowlist.includes(self.holder.name) {
            return Ok(());
        }
        Err(Refusal::passing(format!(
            "the caller has the certificate of {}, which is neither a member nor in the node's \
             cluster file",
            self.holder
        )))
    }

    fn check_client(&self) -> Result<(), Refusal> {
        self.require(self.holder.role != Role::Backup, || "a client".into())
    }

    pub(super) fn is_node(&self) -> bool {
        self.holder.role == Role::Node
    }

    pub(super) fn is_admin(&self) -> bool {
        self.holder.role == Role::Admin
    }

    fn check_admin(&self) -> Result<(), Refusal> {
        self.require(self.is_admin(), || "an administrator".into())
    }

    fn require(&self, holds: bool, wanted: impl FnOnce() -> String) -> Result<(), Refusal> {
        if holds {
            return Ok(());
        }
        Err(Refusal::forbidden(format!(
            "this takes the certificate of {}, and the caller has that of {}",
            wanted(),
            self.holder
        )))
    }
}
