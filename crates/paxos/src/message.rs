//! What members say to each other.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::log::Kind;
use crate::{Ballot, Batch, Health, NodeId, Slot};

/// A message for another member of the stream, to be carried in any serde encoding.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Message {
    /// The sender's membership. Members act only on messages of their own.
    pub(crate) epoch: u32,
    pub(crate) body: Body,
}

/// A message to send, and the batch that travels beside it.
#[derive(Clone, Debug)]
pub struct Envelope {
    /// The member to send it to.
    pub to: NodeId,
    /// The message.
    pub message: Message,
    /// Kept apart so that it is never encoded again.
    pub batch: Option<Batch>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Body {
    /// Asks for the receiver's membership, which is later than the sender's.
    Behind,
    /// The sender's membership, as its batch.
    Membership,
    /// The pre-vote: would you follow me? `invited` says that the coordinator asked for it.
    PreVote { invited: bool },
    /// Yes, with any ballot above this one.
    Support { promised: Ballot },
    /// Phase 1a.
    Prepare { ballot: Ballot },
    /// Part of phase 1b: the sender's vote in an undecided slot, with its batch.
    Report { ballot: Ballot, slot: Slot, voted: Ballot, kind: Kind },
    /// The end of phase 1b: the slots in `decided..end` have been reported.
    Promise { ballot: Ballot, decided: Slot, end: Slot, health: Health },
    /// The sender has promised a higher ballot than the one it was shown.
    Reject { promised: Ballot },
    /// Phase 2a, with its batch.
    Accept { lead: Lead, slot: Slot, kind: Kind },
    /// Every slot before `sent` has been sent to the receiver.
    Heartbeat { lead: Lead, sent: Slot },
    /// Phase 2b, for many slots at once.
    Ack(Ack),
    /// The coordinator asks the receiver to take over.
    Invite { ballot: Ballot },
    /// Asks any member for decided slots. `gap_in` is a pass of which some did not arrive.
    Fetch { from: Slot, gap_in: Option<u32>, progress: Progress },
    /// Passes on to the coordinator what `member` said in a fetch.
    Relayed { member: NodeId, progress: Progress },
    /// A decided slot, with its batch.
    Decided { promised: Ballot, slot: Slot, kind: Kind },
    /// Answers a fetch, and follows each series of decided slots.
    Fetched(Source),
    /// The sender's election goes on: what it needs is still arriving.
    Electing { ballot: Ballot },
    /// Answers an ack: the sender no longer leads in that ballot.
    Retired { ballot: Ballot },
    /// From a member that may have forgotten promises: what has the receiver promised?
    AskPromised,
    /// The answer.
    Promised { promised: Ballot },
}

/// A member's state, as it tells one that fetches from it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Source {
    pub(crate) promised: Ballot,
    /// It has forgotten the slots before this.
    pub(crate) first: Slot,
    pub(crate) horizon: Horizon,
    /// It hears a coordinator.
    pub(crate) led: bool,
    /// It has sent the slots before this, in this pass.
    pub(crate) sent: Slot,
    pub(crate) pass: u32,
}

/// The coordinator's state, which rides on everything that it sends.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Lead {
    pub(crate) ballot: Ballot,
    /// Echoed in acks, which thereby confirm the ballot as of this round's start.
    pub(crate) round: u64,
    /// The coordinator has forgotten the slots before this.
    pub(crate) first: Slot,
    pub(crate) decided: Slot,
    /// The coordinator has proposed the slots before this.
    pub(crate) end: Slot,
    pub(crate) horizon: Horizon,
}

/// How far a log may be trimmed.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Horizon {
    /// No member needs the slots before this.
    pub(crate) unneeded: Slot,
    /// No replica has a use for the slots before this, even after a crash; or else half of them have
    /// passed a fence behind these slots, and the others are standing still. Only these may be
    /// dropped by a log that is full, or that has a checkpoint.
    pub(crate) safe: Slot,
    /// The coordinator's log is full behind `safe`.
    pub(crate) is_full: bool,
}

impl Horizon {
    pub(crate) fn raise(&mut self, other: Self) {
        self.unneeded = self.unneeded.max(other.unneeded);
        if other.safe >= self.safe {
            (self.safe, self.is_full) = (other.safe, other.is_full);
        }
    }
}

/// How far a member has come, which decides the stream's pace and what its log keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Progress {
    /// Even after a crash, the member has no use for the slots before this.
    pub(crate) applied: Slot,
    /// The member is a replica, and is not waiting for a checkpoint.
    pub(crate) executing: bool,
    /// See [`Stream::set_fenced`](crate::Stream::set_fenced).
    pub(crate) fenced: Slot,
    /// See [`Stream::ask_for_fence`](crate::Stream::ask_for_fence).
    pub(crate) fence_asked: Slot,
    /// See [`Stream::await_slots`](crate::Stream::await_slots).
    pub(crate) awaited: Slot,
}

/// A member's state, as it tells the coordinator.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ack {
    pub(crate) ballot: Ballot,
    pub(crate) round: u64,
    /// Each earlier slot has the sender's synced vote in `ballot`, or is known to it as decided.
    pub(crate) matched: Slot,
    /// Even after a crash, the sender knows the slots before this as decided.
    pub(crate) decided: Slot,
    /// The slot that the sender takes next, if that was sent and did not arrive.
    pub(crate) missing: Option<Slot>,
    pub(crate) progress: Progress,
    /// See [`Stream::set_fit`](crate::Stream::set_fit).
    pub(crate) fit: bool,
}

impl Body {
    /// Whether the slot that this message can make a log jump to leaves room to count on from it.
    pub(crate) fn is_plausible(&self) -> bool {
        match *self {
            Self::Accept { lead: Lead { first, .. }, .. }
            | Self::Heartbeat { lead: Lead { first, .. }, .. }
            | Self::Fetched(Source { first, .. }) => first < Slot::MAX / 2,
            _ => true,
        }
    }
}

/// The messages that wait for the driver.
#[derive(Default)]
pub(crate) struct Outbox {
    pub(crate) epoch: u32,
    ready: VecDeque<Envelope>,
    /// Each waits until so many records are synced.
    held: VecDeque<(u64, Envelope)>,
}

impl Outbox {
    pub(crate) fn send(&mut self, to: NodeId, body: Body) {
        self.ready.push_back(self.envelope(to, body, None));
    }

    pub(crate) fn send_with(&mut self, to: NodeId, body: Body, batch: &Batch) {
        self.ready.push_back(self.envelope(to, body, Some(batch)));
    }

    /// Sends a message once the first `records` records are synced.
    pub(crate) fn hold(&mut self, records: u64, to: NodeId, body: Body, batch: Option<&Batch>) {
        self.held.push_back((records, self.envelope(to, body, batch)));
    }

    /// Drops the held messages, which belong to a ballot that has been overruled.
    pub(crate) fn drop_held(&mut self) {
        self.held.clear();
    }

    pub(crate) fn pop(&mut self, synced: u64) -> Option<Envelope> {
        let is_due = |(records, _): &mut (u64, Envelope)| *records <= synced;
        self.ready.pop_front().or_else(|| Some(self.held.pop_front_if(is_due)?.1))
    }

    fn envelope(&self, to: NodeId, body: Body, batch: Option<&Batch>) -> Envelope {
        Envelope { to, message: Message { epoch: self.epoch, body }, batch: batch.cloned() }
    }
}
