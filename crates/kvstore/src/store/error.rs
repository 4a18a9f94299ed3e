//! Why a command fails. Sessions keep replies in their serde encoding, so new variants go at the end.

use psmr_runtime::Abort;
use serde::{Deserialize, Serialize};

use crate::limits::KEY_BYTES_MAX;

/// Why a command was refused. A refused command has changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The key of an insert is present.
    #[error("the key already exists")]
    Exists,
    /// The key of an update, read or delete is absent.
    #[error("the key was not found")]
    NotFound,
    /// The entries together would pass the [memory limit](crate::Command::SetMemoryLimit).
    #[error(
        "out of memory: the keys and values would pass the limit, which `psmr limit` can raise"
    )]
    OutOfMemory,
    /// A key is longer than [`KEY_BYTES_MAX`].
    #[error("the key has {len} bytes, and the limit is {limit}")]
    KeyTooLong {
        /// The key's length.
        len: usize,
        /// The longest allowed.
        limit: usize,
    },
    /// A value is longer than [`VALUE_BYTES_MAX`](crate::limits::VALUE_BYTES_MAX).
    #[error("the value has {len} bytes, and the limit is {limit}")]
    ValueTooLong {
        /// The value's length.
        len: usize,
        /// The longest allowed.
        limit: usize,
    },
    /// A transaction has more than [`TRANSACTION_STEPS_MAX`](crate::limits::TRANSACTION_STEPS_MAX)
    /// comparisons and operations.
    #[error("the transaction has {steps} comparisons and operations, and the limit is {limit}")]
    TransactionTooLong {
        /// How many it has.
        steps: usize,
        /// The most allowed.
        limit: usize,
    },
    /// A command reads more than [`REPLY_BYTES_MAX`](crate::limits::REPLY_BYTES_MAX).
    #[error("the command reads more than the {limit} bytes that fit in a reply")]
    ReplyTooLong {
        /// The most bytes allowed.
        limit: usize,
    },
    /// A command writes more than [`WRITTEN_BYTES_MAX`](crate::limits::WRITTEN_BYTES_MAX).
    #[error("the command writes more than the limit of {limit} bytes")]
    WritesTooMuch {
        /// The most bytes allowed.
        limit: usize,
    },
    /// A command takes more than [`WORK_STEPS_MAX`](crate::limits::WORK_STEPS_MAX).
    #[error("the command would hold up the store for too long: it takes over {limit} steps")]
    TakesTooLong {
        /// The most steps allowed.
        limit: usize,
    },
    /// The key of a read, an update or a comparison of values holds no string.
    #[error(
        "the key holds a hash, list, set, sorted set or stream, which only Redis clients can use"
    )]
    WrongType,
    /// A Redis client's script has filled its heap.
    #[error("the script needs more than {limit} bytes of memory")]
    ScriptOutOfMemory {
        /// The most bytes allowed.
        limit: usize,
    },
    /// A range has passed over [`RANGE_SKIPS_MAX`](crate::limits::RANGE_SKIPS_MAX) collections, and
    /// found no string.
    #[error("the range starts with more collections than one command passes over")]
    RangeInterrupted {
        /// The key to go on from.
        next: Box<[u8]>,
    },
}

/// Why a command ended early.
pub(crate) enum Failure {
    /// For the client.
    Refused(Error),
    /// For the runtime.
    Aborted(Abort),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<Abort> for Failure {
    fn from(abort: Abort) -> Self {
        Self::Aborted(abort)
    }
}

#[inline]
pub(crate) fn check_key(key: &[u8]) -> Result<(), Error> {
    if key.len() > KEY_BYTES_MAX {
        return Err(Error::KeyTooLong { len: key.len(), limit: KEY_BYTES_MAX });
    }
    Ok(())
}

#[inline]
pub(crate) fn check_value(value: &[u8], limit: usize) -> Result<(), Error> {
    if value.len() > limit {
        return Err(Error::ValueTooLong { len: value.len(), limit });
    }
    Ok(())
}
