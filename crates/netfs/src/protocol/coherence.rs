//! What mounts ask of the cluster so that their caches and locks hold for all of them.
//!
//! A mount has a *claim* on each inode that it holds open or caches; one that lets it cache is a *grant*.
//! A change that conflicts with another mount's grant is not made. It leaves a *notice* in that mount's
//! mailbox, and is sent again once the notice is answered. `docs/netfs-caching.md` has an example.

use std::cell::Cell;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};

pub use super::lock::{Lock, LockMode, LockOwner};
use crate::{Attributes, Command, InodeId, Packed};

/// The most inodes that one request claims, and the most notices that one reply brings.
pub const BATCH_MAX: usize = 2048;

/// What a mount asks. Each text names the type of its reply. One that conflicts with other mounts'
/// grants gets a [`Ticket`] in place of that, and has only posted their notices.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// A read gets its own reply, and a change gets `Changed`.
    Call {
        /// Any that names an inode, and no handle.
        #[serde(deserialize_with = "unnested")]
        command: Box<Command>,
        /// The inode that the command will find under its name, if the mount knows. For a new inode, any
        /// number in the partition that is to take it.
        hint: Option<InodeId>,
        /// Whether the mount asks for grants on the inodes that the command names.
        wants_grants: bool,
    },
    /// Writes mapped pages back, which takes [`Level::Mapped`]: `Changed`.
    WriteBack {
        /// The file.
        inode: InodeId,
        /// Where the pages start.
        offset: u64,
        /// Their bytes.
        data: Packed,
    },
    /// Raises the mount's claims: a `Vec<Option<Stat>>`, with nothing for an inode that is gone.
    Claim {
        /// At most [`BATCH_MAX`].
        inodes: Vec<InodeId>,
        /// What the mount needs. With none and without `wants_grants`, this is a read.
        level: Level,
        /// Whether it also takes [`Level::Cached`] wherever that costs no recall.
        wants_grants: bool,
    },
    /// Lowers the mount's claim: `()`.
    Release {
        /// The inode.
        inode: InodeId,
        /// What it keeps at most.
        level: Level,
        /// The [number](Notice::number) of a notice that this answers.
        answers: Option<u64>,
    },
    /// Takes, changes or removes a lock: the `Option<Lock>` that stands in the way.
    Lock(InodeId, Lock),
    /// Only looks for that `Option<Lock>`. As a parked read, it waits until there is none.
    TestLock(InodeId, Lock),
    /// As [`Lock`](Self::Lock), for a program whose last test has found a lock. It may have taken that for a
    /// sign that the file is in use and sound, as SQLite does, so it hears of a mapping that was lost since.
    JoinLock(InodeId, Lock),
    /// Reads the mount's `Mail`. As a subscription, it waits for notices.
    Mail {
        /// The number of the last notice that the mount has.
        after: u64,
    },
    /// Whether any of a ticket's notices is unanswered: a `bool`. As a parked read, it waits until none is.
    Await(Ticket),
    /// Revokes all grants of the mounts that have left a ticket's notices unanswered, but for one that is
    /// still writing pages back: whether there is such a one, a `bool`. The sender has had the ticket for
    /// [`RECALL_WAIT_MAX`](crate::limits::RECALL_WAIT_MAX).
    Revoke(Ticket),
    /// Renews the lease, and never starts one: `()`.
    Renew,
    /// Drops the mount's grants and notices, and lets it have grants again if they were revoked: `()`. It
    /// also renews the lease, and comes after all that the mount has sent.
    Resume,
}

/// How much a mount claims of an inode. Each level has the rights of those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Level {
    /// No claim.
    #[default]
    None,
    /// The inode stays, also without a name.
    Kept,
    /// A call that makes the file longer returns only once the mount has heard of it.
    Followed,
    /// A grant: no other mount changes the inode.
    Cached,
    /// A grant that no other mount shares. The mount may have newer data than the cluster.
    Mapped,
}

/// An inode, as one mount finds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stat {
    /// Its attributes.
    pub attributes: Attributes,
    /// That mount's claim.
    pub level: Level,
    /// Whether it has extended attributes.
    pub has_xattrs: bool,
    /// Where it ends, if it is a file and not empty.
    pub end: Option<End>,
}

/// A file's last byte. A kernel learns of a greater size by being given that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct End {
    /// Where it lies.
    pub offset: u64,
    /// Its value.
    pub byte: u8,
}

/// The outcome of a mount's change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changed {
    /// The inode that it has made.
    pub made: Option<Stat>,
    /// The others that it has changed, unless they are gone.
    pub stats: Vec<Stat>,
    /// The notices of a greater size, which must be answered before the call returns.
    pub ticket: Option<Ticket>,
}

/// Stands for the notices that one command has posted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    /// What they are about: at most four inodes.
    pub inodes: Vec<InodeId>,
    /// The number of the last.
    pub number: u64,
}

/// Asks a mount to give up any grant on an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notice {
    /// Counts the notices to all mounts.
    pub number: u64,
    /// The inode.
    pub inode: InodeId,
    /// Its new end, if it has grown.
    pub end: Option<End>,
}

/// A mount's mailbox at one moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mail {
    /// The next ones that are unanswered, by their numbers.
    pub notices: Vec<Notice>,
    /// The mount has answered all its notices up to this number.
    pub answered: u64,
    /// The number of the last notice to any mount.
    pub posted: u64,
}

/// Decodes a command that holds no further one, since each would take more of a worker's stack.
fn unnested<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Box<Command>, D::Error> {
    thread_local!(static IS_INSIDE: Cell<bool> = const { Cell::new(false) });
    if IS_INSIDE.replace(true) {
        return Err(D::Error::custom("a mount's call holds another"));
    }
    let command = Box::deserialize(deserializer);
    IS_INSIDE.set(false);
    command
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_inside_a_call_does_not_decode() {
        let wrap = |command: Command| {
            let command = command.into();
            Command::Mounted(1, Request::Call { command, hint: None, wants_grants: false })
        };
        let decode = |command: &Command| {
            postcard::from_bytes::<Command>(&postcard::to_stdvec(command).unwrap()).ok()
        };
        let once = wrap(Command::Statfs);
        assert_eq!(decode(&wrap(once.clone())), None);
        assert_eq!(decode(&once), Some(once));
    }
}
