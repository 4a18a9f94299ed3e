//! Batches and the runs in them. A run keeps the bytes that its client wrote, from the socket to
//! execution.

use psmr_paxos::{NodeId, Slot};
use serde::{Deserialize, Serialize};

use super::{Items, RepliesHeader, Stop};
use crate::groups::Groups;
use crate::version::{Program, Version};

/// In format 1, this ends a batch whose coordinator has screened its commands. The first release's
/// coordinators did not, and its replicas pass over this byte. In later formats all batches are screened.
pub(crate) const SCREENED: &[u8] = &[0xff];

/// The fixed-size start of a batch. Runs follow it to the end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BatchHeader {
    /// The cluster's time as the coordinator knows it, in microseconds since the Unix epoch.
    pub(crate) time_us: u64,
    pub(crate) seed: u64,
    /// The union of the runs' groups.
    pub(crate) groups: Groups,
    /// In a group's stream: after these runs, pass the slots of `all` before this.
    pub(crate) marker: Slot,
}

impl BatchHeader {
    pub(crate) const BYTES: usize = 32;

    pub(crate) fn write(&self, batch: &mut [u8]) {
        let words = [self.time_us, self.seed, self.groups.0, self.marker].map(u64::to_le_bytes);
        batch[..Self::BYTES].copy_from_slice(words.as_flattened());
    }

    /// Those of `everyone` that a batch of `all` names.
    pub(crate) fn destinations(batch: &[u8], everyone: Groups) -> Groups {
        Groups(Self::split(batch).0.groups.0 & everyone.0)
    }

    /// The header and the runs. Something too short to be a batch counts as an empty one.
    pub(crate) fn split(batch: &[u8]) -> (Self, &[u8]) {
        let Some(&words) = batch.as_chunks::<8>().0.first_chunk::<4>() else {
            return (Self::default(), &[]);
        };
        let [time_us, seed, groups, marker] = words.map(u64::from_le_bytes);
        (Self { time_us, seed, groups: Groups(groups), marker }, &batch[Self::BYTES..])
    }
}

/// One of a client's numbered sequences of commands. Its replies come from its group's worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LaneId {
    pub(crate) kind: LaneKind,
    pub(crate) group: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum LaneKind {
    /// The group's own logged commands.
    Own,
    /// Commands that go through `all`, and have the group among their destinations.
    Several,
    /// The group's reads that need no log entry, and so no session.
    Reads,
    /// The group's pieces of reads that span groups. No log ever holds these.
    Pieces,
}

impl LaneKind {
    pub(crate) const ALL: [Self; 4] = [Self::Own, Self::Several, Self::Reads, Self::Pieces];
}

/// The header of consecutive commands from one lane.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Run {
    pub(crate) proxy: u64,
    pub(crate) lane: LaneId,
    /// The replica that is to answer.
    pub(crate) replier: NodeId,
    /// Rises whenever the lane starts to send again from its oldest command.
    pub(crate) attempt: u32,
    /// The groups that the commands need. More than one means the stream `all`.
    pub(crate) groups: Groups,
    pub(crate) action: Action,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Action {
    /// Opens a new session in the lane's group.
    Open,
    Close {
        session: u64,
    },
    /// Commands numbered from `first`. The client waits for none before `acknowledged`: their
    /// replies are dropped, and those that have not run never will. A run without commands is
    /// answered with all the replies from `first` on.
    Commands {
        session: u64,
        first: u64,
        acknowledged: u64,
    },
    /// Reads numbered from `first`, which only the replier executes.
    Reads {
        first: u64,
    },
    /// Has every replica digest its state at this point. The run's `proxy` names the check.
    Check,
    /// Has the replier send its state at this point to whoever asked for the backup `proxy`.
    Backup,
    /// One step of filling a new cluster from a backup. The items are bytes of the backup's pieces.
    Restore {
        number: u64,
        step: RestoreStep,
    },
    /// Moves partitions, if the map is still that of `epoch`. The items are a byte for each
    /// partition, which names its group.
    Move {
        epoch: u64,
    },
    /// Has every replica digest these pieces of its state, to compare them with its peers.
    Audit {
        start: usize,
        end: usize,
    },
    /// Makes this the active version. The items are its settings.
    Upgrade(Version),
    /// As `Restore`, for a backup of a later `version` of the service than the first.
    RestoreOf {
        version: u32,
        number: u64,
        step: RestoreStep,
    },
    /// Like `Reads`, but each is answered only if its keys were last written in the slots before `noted`.
    Pieces {
        first: u64,
        noted: Slot,
    },
    /// Fires the timers of the run's groups that are due. From format 2 on.
    Timers,
    /// Like `Reads`, but every replica executes them, and so has their attachments. From format 2 on.
    SharedReads {
        first: u64,
    },
}

impl Action {
    /// A step of restoring a backup of this `version` of the service.
    pub(crate) fn restore(version: u32, number: u64, step: RestoreStep) -> Self {
        match version {
            1 => Self::Restore { number, step },
            _ => Self::RestoreOf { version, number, step },
        }
    }

    /// What [`restore`](Self::restore) was given, if this is such a step.
    pub(crate) fn as_restore(self) -> Option<(u32, u64, RestoreStep)> {
        match self {
            Self::Restore { number, step } => Some((1, number, step)),
            Self::RestoreOf { version, number, step } => Some((version, number, step)),
            _ => None,
        }
    }

    /// Whether it is one of the runtime's own, and may change what the service's reads see.
    pub(crate) fn changes_state(self) -> bool {
        self.as_restore().is_some() || matches!(self, Self::Move { .. } | Self::Upgrade(_))
    }

    pub(crate) fn only_reads(self) -> bool {
        matches!(self, Self::Reads { .. } | Self::SharedReads { .. } | Self::Pieces { .. })
    }

    /// If it is in a log.
    pub(crate) fn is_for_every_replica(self) -> bool {
        !matches!(self, Self::Reads { .. } | Self::Pieces { .. })
    }

    /// Whether anybody may send it, and have it forwarded.
    pub(crate) fn is_unprivileged(self) -> bool {
        use Action::{Close, Commands, Open, Timers};
        self.only_reads() || matches!(self, Open | Close { .. } | Commands { .. } | Timers)
    }
}

/// What the bytes of an [`Action::Restore`] are, together with those of the `Part`s before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum RestoreStep {
    Manifest,
    Part,
    Shared,
    Partition(usize),
    End,
    /// A further part of this partition, from format 2 on.
    NextPart(usize),
}

impl Run {
    /// The most that a header takes.
    pub(crate) const BYTES_MAX: usize = 96;

    /// An encoded run of the runtime's own, for all of so many `groups`. Running it twice must be
    /// harmless: it has no session.
    pub(crate) fn system(
        groups: usize,
        id: u64,
        replier: NodeId,
        action: Action,
        bytes: &[u8],
    ) -> Vec<u8> {
        let (lane, groups) = (LaneId { kind: LaneKind::Several, group: 0 }, Groups::first(groups));
        let mut run = Vec::new();
        Self { proxy: id, lane, replier, attempt: 0, groups, action }.encode(bytes, &mut run);
        run
    }

    /// The header of its replies from number `first` on.
    pub(crate) fn replies(&self, session: u64, first: u64, stop: Option<Stop>) -> RepliesHeader {
        RepliesHeader { lane: self.lane, session, attempt: self.attempt, first, stop, executed: 0 }
    }

    /// Replaces `bytes` with this header and its `items`.
    pub(crate) fn encode(&self, items: &[u8], bytes: &mut Vec<u8>) {
        bytes.clear();
        *bytes = super::encode(&(self, items.len()), std::mem::take(bytes));
        bytes.extend_from_slice(items);
    }

    /// Names what this run, with its `items`, asks for that `program` lacks.
    pub(crate) fn check_known(&self, items: Items<'_>, program: &Program) -> Result<(), String> {
        if let Some((service, ..)) = self.action.as_restore() {
            let known = program.check(Version { service, ..Version::FIRST });
            return known.map_err(|cause| format!("a backup of {cause}"));
        }
        let Action::Upgrade(next) = self.action else { return Ok(()) };
        program.check(next).map_err(|cause| format!("an upgrade to {cause}"))?;
        let ours = program.settings(next.service).unwrap_or_default();
        let theirs = String::from_utf8_lossy(items.as_bytes());
        if ours != theirs {
            return Err(format!("an upgrade to the set-up {theirs:?}, and this node has {ours:?}"));
        }
        Ok(())
    }

    /// Takes one run off the front of `bytes`.
    pub(crate) fn take<'a>(bytes: &mut &'a [u8]) -> Option<(Self, Items<'a>)> {
        let ((run, items), rest) = postcard::take_from_bytes::<(Self, &[u8])>(bytes).ok()?;
        *bytes = rest;
        Some((run, Items::new(items)))
    }
}

/// The runs in `bytes`.
pub(crate) fn runs(mut bytes: &[u8]) -> impl Iterator<Item = (Run, Items<'_>)> {
    std::iter::from_fn(move || Run::take(&mut bytes))
}

/// What follows the last of the runs in `bytes`.
pub(crate) fn after_runs(mut bytes: &[u8]) -> &[u8] {
    while Run::take(&mut bytes).is_some() {}
    bytes
}
