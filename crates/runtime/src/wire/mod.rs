//! What travels between nodes and clients.
//!
//! Every frame is a postcard-encoded [`Frame`], then a payload that is passed on as it is. Only a
//! connection's first frame, the [`Hello`], differs.
//!
//! A later release may add kinds of frame, and fields at the end of those without a payload. This one
//! passes over both.

mod arrival;
mod batch;
mod dialler;
#[cfg(test)]
mod fake_network;
mod gossip;
mod hello;
mod item;
mod marks;
mod report;

use std::time::Duration;

use psmr_paxos::{Ballot, NodeId, Slot};
use psmr_transport::{ConnectionId, Network, Options, SendError};
use serde::{Deserialize, Serialize};

pub use arrival::Arrival;
pub(crate) use batch::{
    Action, BatchHeader, LaneId, LaneKind, RestoreStep, Run, SCREENED, after_runs, runs,
};
pub(crate) use dialler::Dialler;
#[cfg(test)]
pub(crate) use fake_network::FakeNetwork;
pub(crate) use gossip::{Audit, DoorReport, Gossip, Slice};
pub(crate) use hello::{Caller, Hello, Refusal, Terms};
pub(crate) use item::{
    EncodeError, Failure, ItemResult, Items, push_failure, push_reply, push_value, push_version,
};
pub(crate) use marks::{Mark, Marks};
pub use report::NodeState;
pub(crate) use report::{
    Blocker, Digest, DiskUse, Placement, Resources, StreamReport, WorkerReport,
};

use crate::groups::{LoadReport, PartitionMap, StreamId};
use crate::limits::{COMMAND_BYTES_MAX, KEPT_REPLY_BYTES_MAX, REPLY_BYTES_MAX};
use crate::membership::{ClusterId, Contact, Directory, NodeInfo, Roster};
use crate::service::PartStart;
use crate::support::encode;
use crate::time::TimeReport;

pub(crate) const PARKING_INTERVAL: Duration = Duration::from_millis(500);

/// A link between peers holds the windows of two streams and the forwarded runs, each with one more of the
/// largest commands. This leaves room for votes beside those.
const BACKLOG_BYTES_MAX: usize = 128 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Frame {
    /// Refuses a hello, or a later frame, before the connection closes. It stays the first variant,
    /// so that every version can read it.
    Refused(Refusal),
    /// Accepts the hello of a peer or a client.
    Welcome {
        cluster: ClusterId,
        node: NodeId,
    },
    /// To a client or an administrator, at first and after each change: the cluster's nodes.
    Nodes {
        version: u64,
        nodes: Vec<Contact>,
    },

    /// Between peers, with a batch if the message has one.
    Paxos {
        stream: StreamId,
        message: psmr_paxos::Message,
    },
    /// From a coordinator, with runs of reads for `replier` to answer once it has executed the slots
    /// before `slot`. Any other receiver passes it on.
    Serve {
        slot: Slot,
        replier: NodeId,
    },
    /// From a control thread: this node's worker is inside service code, not dead.
    Vouch {
        cluster: ClusterId,
    },
    /// From a control thread: this node is running, here.
    Announce {
        cluster: ClusterId,
        contact: Contact,
    },

    /// From a client, with one run for the log.
    Submit,
    /// From a client, with one run of reads that need no log entry.
    Read,
    /// To a client: the sender has started to coordinate, or has stopped.
    Leadership {
        stream: StreamId,
        ballot: Ballot,
        held: bool,
    },
    /// To a client: whether the sender has the state, and so can be a replier. At first it has not.
    Serving(bool),
    /// To a client: the answer to [`Action::Open`].
    Opened {
        lane: LaneId,
        session: u64,
    },
    /// To a client, with one item for each command from `first` on.
    Replies(RepliesHeader),

    /// To a client that restores a backup: the step that the replica takes next, or why it takes none.
    Restored(Result<u64, String>),

    /// Asks the coordinator of `all` to make this the next roster.
    Propose {
        cluster: ClusterId,
        roster: Roster,
    },
    /// The coordinator is trying to, or will not.
    Verdict(Result<(), String>),
    /// Asks a replica for its state: as it is now, or as it will be at the [`Action::Backup`] that
    /// `backup` names.
    AskSnapshot {
        cluster: ClusterId,
        backup: Option<u64>,
    },
    /// With the next bytes of a snapshot.
    Chunk,

    /// Asks how far a node has come in forming the cluster.
    AskInfo,
    Info(Box<NodeInfo>),
    /// Asks for a worker's status.
    AskReport,
    Report(Box<WorkerReport>),
    /// Asks for the result of an [`Action::Check`].
    AskDigest {
        check: u64,
    },
    Digest(Option<Digest>),

    /// To a client, from worker 0 of a replica: where the partitions are, once any has moved.
    Map(PartitionMap),
    /// Asks worker 0 for its map and its load since it started. Only a replica has them.
    AskLoad,
    Load(Option<Box<LoadReport>>),
    /// From worker 0 of a replica to its peers, once a second.
    Gossip(Box<Gossip>),
    /// From an administrator to worker 0 of an empty node: form the cluster.
    Form {
        for_restore: bool,
    },
    /// Between peers, with the sender's monotonic clock.
    AskTime(Duration),
    Time(TimeReport),

    /// With a client's run for the coordinator, which may be up to `hops` links from the receiver.
    Forward {
        logged: bool,
        hops: u8,
    },
    /// To a client: the ballot of a coordinator to which the sender forwards runs, and over how many
    /// links.
    Route {
        stream: StreamId,
        route: Option<(Ballot, u8)>,
    },
    /// To a client: more of its bytes have arrived, or it is being held back.
    Receipt,
    /// Between peers, with a time that only its sender understands.
    Ping(Duration),
    Pong(Duration),
    /// Between peers on disk: how far each has seen the other's folder come.
    Marks(Box<Marks>),
    /// From a front door's proxy, once it is welcome: it runs inside this replica.
    Home(NodeId),

    /// From a client to a replica, with a read to run now and after each write to its keys, once the slots
    /// before `floor` are executed. Without a floor, the client only hears of those writes.
    Park {
        id: u64,
        floor: Option<Slot>,
        once: bool,
    },
    /// Ends one parked read of this connection, or all.
    Unpark(Option<u64>),
    /// To a client, about a parked read.
    Woken {
        id: u64,
        news: News,
    },
    /// To a client that has parked reads, once in a [`PARKING_INTERVAL`]: the replica keeps up.
    Parking,

    /// From a client to any worker of a replica, for a part of an attachment.
    AskPart {
        id: u64,
        start: PartStart,
    },
    /// The answer, with the part's bytes.
    Part {
        id: u64,
        start: PartStart,
        end: PartEnd,
    },
    /// From a client: it still wants these attachments, and whether they are being read.
    Renew {
        ids: Vec<u64>,
        are_read: bool,
    },
    /// From a client: it has no more use for this one.
    Release(u64),

    /// From a control thread to worker 0, five times a second and at each change.
    Door(Box<DoorReport>),
    /// Any kind that this release does not know. It stays the last variant.
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct RepliesHeader {
    pub(crate) lane: LaneId,
    /// Zero for reads.
    pub(crate) session: u64,
    pub(crate) attempt: u32,
    /// No earlier command of the session can still take effect.
    pub(crate) first: u64,
    /// Why the rest of the run was not executed.
    pub(crate) stop: Option<Stop>,
    /// For pieces of reads: the replica has executed the group's slots before this. For whole reads: they
    /// have seen no slot from this on.
    pub(crate) executed: Slot,
}

/// What has become of a parked read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum News {
    /// The payload is an item with its reply.
    Reply,
    /// Its reply may have changed. The replica will not run it, so its client has to.
    Changed,
    /// The worker has no room for it.
    Full,
}

/// What follows a part of an attachment.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum PartEnd {
    /// The part that starts here.
    Next(PartStart),
    Last,
    /// There is no part: the replica lacks the attachment.
    Absent,
}

/// Why a replica stopped short of a run's end. The client sends the rest again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Stop {
    /// The next command in number order has not arrived.
    Gap,
    /// Too many reply bytes wait for the client.
    Full,
    /// The next command needs the log, or all groups.
    Detour,
    /// There is no such session.
    Expired,
    /// The next command needs a partition that has moved to another group.
    Moved,
    /// The next read has an attachment, and so needs the log and every replica.
    Unshared,
}

impl Frame {
    /// Tells a client of the members.
    pub(crate) fn nodes(directory: &Directory) -> Self {
        let version = directory.roster.as_ref().map_or(0, |roster| roster.version);
        Self::Nodes { version, nodes: directory.members() }
    }

    /// Splits a frame from its payload.
    pub(crate) fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        postcard::take_from_bytes(bytes).ok()
    }

    pub(crate) fn send(
        &self,
        network: &mut dyn Network,
        connection: ConnectionId,
        payload: &[u8],
    ) -> Result<(), SendError> {
        // Everything on a command's path fits the stack.
        match postcard::to_slice(self, &mut [0; 128]) {
            Ok(header) => network.send(connection, &[header, payload]),
            Err(_) => network.send(connection, &[&encode(self, Vec::new()), payload]),
        }
    }

    /// Sends a frame whose loss is made up for by a timeout.
    pub(crate) fn post(&self, network: &mut dyn Network, connection: ConnectionId, payload: &[u8]) {
        let _ = self.send(network, connection, payload);
    }
}

/// Transport options whose frames are large enough for anything that is sent. A caller begins with a
/// short hello, and a silent peer is given up soon, since another node can take its place.
pub(crate) fn transport_options() -> Options {
    let payload = COMMAND_BYTES_MAX.max(KEPT_REPLY_BYTES_MAX + REPLY_BYTES_MAX);
    Options::default()
        .with_message_bytes_max(payload + 1024)
        .with_backlog_bytes_max(BACKLOG_BYTES_MAX)
        .with_first_message_bytes_max(64 << 10)
        .with_silence_timeout(Duration::from_secs(5))
}
