//! What clients ask of the store, and what it answers.
//!
//! Logs hold these types in their serde encoding, so new variants go at the end.

use serde::{Deserialize, Serialize};

use crate::Bytes;
#[cfg(doc)]
use crate::Error;
use crate::redis_commands::request::{Request, Response};

/// A request to the store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Command {
    /// Adds an entry, or fails with [`Error::Exists`].
    Insert {
        /// A key that is absent.
        key: Bytes,
        /// Its value.
        value: Bytes,
    },
    /// Replaces a value and keeps its deadline, or fails with [`Error::NotFound`].
    Update {
        /// A key that is present.
        key: Bytes,
        /// Its new value.
        value: Bytes,
    },
    /// Gives a [`Reply::Value`], or fails with [`Error::NotFound`].
    Read {
        /// The key to look up.
        key: Bytes,
    },
    /// Removes an entry, or fails with [`Error::NotFound`].
    Delete {
        /// The key to remove.
        key: Bytes,
    },
    /// Gives a [`Reply::Range`] of entries in the order of their keys. It passes over those that hold no string,
    /// [up to a limit](crate::Error::RangeInterrupted).
    Range {
        /// The least key to include.
        from: Bytes,
        /// The least key to leave out, if any.
        to: Option<Bytes>,
        /// The most entries to return.
        limit: u32,
    },
    /// Gives a [`Reply::Transaction`].
    Transaction(Box<Transaction>),
    /// Sets a key's value, whether or not the key is present, and takes away its deadline.
    Put {
        /// The key to set.
        key: Bytes,
        /// Its new value.
        value: Bytes,
    },
    /// What the Redis front door asks for. Only it can make one.
    #[doc(hidden)]
    Redis(Request),
    /// Gives a [`Reply::Usage`].
    Usage,
    /// Replaces the memory limit, or fails with [`Error::OutOfMemory`] if more is stored already.
    SetMemoryLimit {
        /// The most that the entries may be charged together.
        bytes: u64,
    },
}

impl Command {
    /// A [`Command::Insert`].
    pub fn insert(key: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        Self::Insert { key: key.into(), value: value.into() }
    }

    /// A [`Command::Update`].
    pub fn update(key: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        Self::Update { key: key.into(), value: value.into() }
    }

    /// A [`Command::Put`].
    pub fn put(key: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        Self::Put { key: key.into(), value: value.into() }
    }

    /// A [`Command::Read`].
    pub fn read(key: impl Into<Bytes>) -> Self {
        Self::Read { key: key.into() }
    }

    /// A [`Command::Delete`].
    pub fn delete(key: impl Into<Bytes>) -> Self {
        Self::Delete { key: key.into() }
    }

    /// The key to prefetch with those of other commands. One with many sees to them itself.
    #[inline]
    pub(crate) fn key(&self) -> Option<&Bytes> {
        match self {
            Self::Insert { key, .. }
            | Self::Update { key, .. }
            | Self::Put { key, .. }
            | Self::Read { key }
            | Self::Delete { key } => Some(key),
            Self::Redis(request) => request.only_key(),
            Self::Range { .. }
            | Self::Transaction(_)
            | Self::Usage
            | Self::SetMemoryLimit { .. } => None,
        }
    }
}

/// Compares, and then runs one of two lists of operations, all in one atomic step.
///
/// Operations run in order, so a read sees the writes before it. A transaction that fails with an
/// [`Error`] has changed nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Transaction {
    /// The conditions to test.
    pub comparisons: Vec<Comparison>,
    /// What to do if every comparison holds.
    pub then: Vec<Operation>,
    /// What to do if any does not.
    pub otherwise: Vec<Operation>,
}

impl Transaction {
    /// The operations of both branches.
    pub(crate) fn operations(&self) -> impl Iterator<Item = &Operation> + Clone {
        self.then.iter().chain(&self.otherwise)
    }

    /// Every key that is named, as often as it is named.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &Bytes> + Clone {
        self.comparisons.iter().map(Comparison::key).chain(self.operations().map(Operation::key))
    }

    pub(crate) fn only_reads(&self) -> bool {
        self.operations().all(|operation| matches!(operation, Operation::Read { .. }))
    }
}

/// A condition of a [`Transaction`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Comparison {
    /// The key is present and has this value.
    Equal {
        /// The key to look up.
        key: Bytes,
        /// The value that it must have.
        value: Bytes,
    },
    /// The key is absent or has another value.
    NotEqual {
        /// The key to look up.
        key: Bytes,
        /// The value that it must not have.
        value: Bytes,
    },
    /// The key is present.
    Exists {
        /// The key to look up.
        key: Bytes,
    },
    /// The key is absent.
    Absent {
        /// The key to look up.
        key: Bytes,
    },
}

impl Comparison {
    pub(crate) fn key(&self) -> &Bytes {
        match self {
            Self::Equal { key, .. }
            | Self::NotEqual { key, .. }
            | Self::Exists { key }
            | Self::Absent { key } => key,
        }
    }

    /// Whether it holds when its key's value is `found`.
    pub(crate) fn holds(&self, found: Option<&Bytes>) -> bool {
        match self {
            Self::Equal { value, .. } => found == Some(value),
            Self::NotEqual { value, .. } => found != Some(value),
            Self::Exists { .. } => found.is_some(),
            Self::Absent { .. } => found.is_none(),
        }
    }
}

/// A step of a [`Transaction`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Operation {
    /// Sets a key's value, whether or not the key is present, and takes away its deadline.
    Put {
        /// The key to set.
        key: Bytes,
        /// Its new value.
        value: Bytes,
    },
    /// Removes a key if it is present.
    Delete {
        /// The key to remove.
        key: Bytes,
    },
    /// Adds a key's value, or its absence, to the reply.
    Read {
        /// The key to look up.
        key: Bytes,
    },
}

impl Operation {
    fn key(&self) -> &Bytes {
        match self {
            Self::Put { key, .. } | Self::Delete { key } | Self::Read { key } => key,
        }
    }
}

/// The answer to a command that succeeded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Reply {
    /// An insert, update, put, delete or change of the limit took effect.
    Done,
    /// The value that was read.
    Value(Bytes),
    /// The first entries of a range.
    Range {
        /// Keys with their values, in order.
        entries: Vec<(Bytes, Bytes)>,
        /// Whether a limit cut the range short. It goes on from the last key plus a zero byte.
        more: bool,
    },
    /// The outcome of a transaction.
    Transaction {
        /// Whether every comparison held.
        held: bool,
        /// What each [`Operation::Read`] of the branch that ran found.
        reads: Vec<Option<Bytes>>,
    },
    /// For the Redis front door.
    #[doc(hidden)]
    Redis(Response),
    /// How full the store is.
    Usage {
        /// What the entries are charged together: their keys and values, and the memory that holds them.
        used: u64,
        /// The memory limit.
        limit: u64,
    },
}
