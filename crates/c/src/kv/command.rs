//! The store's commands as C writes them, and their copying.

use std::ptr;

use psmr_kvstore::{Command, Comparison, Operation, Transaction};
use psmr_runtime::limits::COMMAND_BYTES_MAX;

use crate::arguments::{Bytes, array, required};
use crate::status::Result;
use crate::status::Status::{self, PSMR_INVALID, PSMR_TOO_LARGE};

/// A command that adds `key` with `value`, or fails with PSMR_EXISTS.
pub const PSMR_KV_INSERT: u32 = 1;
/// A command that replaces the value of `key`, or fails with PSMR_NOT_FOUND.
pub const PSMR_KV_UPDATE: u32 = 2;
/// A command or an operation that sets `key` to `value`, whether or not it is present.
pub const PSMR_KV_PUT: u32 = 3;
/// A command or an operation that reads `key`. Only the command fails with PSMR_NOT_FOUND.
pub const PSMR_KV_READ: u32 = 4;
/// A command or an operation that removes `key`. Only the command fails with PSMR_NOT_FOUND.
pub const PSMR_KV_DELETE: u32 = 5;
/// A command that reads up to `limit` entries in the order of their keys, from `key` up to `end`.
pub const PSMR_KV_RANGE: u32 = 6;
/// A command that runs `transaction`.
pub const PSMR_KV_TRANSACTION: u32 = 7;
/// A command that asks how full the store is.
pub const PSMR_KV_USAGE: u32 = 8;
/// A command that sets the memory limit to `limit` bytes, or fails with PSMR_OUT_OF_MEMORY if more
/// is stored.
pub const PSMR_KV_SET_MEMORY_LIMIT: u32 = 9;

/// A comparison: `key` is present, and has `value`.
pub const PSMR_KV_IF_EQUAL: u32 = 101;
/// A comparison: `key` is absent, or has another value than `value`.
pub const PSMR_KV_IF_NOT_EQUAL: u32 = 102;
/// A comparison: `key` is present.
pub const PSMR_KV_IF_EXISTS: u32 = 103;
/// A comparison: `key` is absent.
pub const PSMR_KV_IF_ABSENT: u32 = 104;

/// A request to the store. Only the fields that its kind names are used.
#[repr(C)]
pub struct KvCommand {
    /// A PSMR_KV_ constant for a command.
    pub kind: u32,
    /// Up to 4 KiB.
    pub key: Bytes,
    /// Up to 16 MiB.
    pub value: Bytes,
    /// The least key that a range leaves out, or NULL for none.
    pub end: *const Bytes,
    /// The most entries of a range, which gives no more than 10,000; or the new memory limit.
    pub limit: u64,
    /// What PSMR_KV_TRANSACTION runs.
    pub transaction: *const KvTransaction,
}

/// Compares, and then runs one of two lists of operations in order, all in one atomic step. The three
/// lists may have 65,536 items together.
#[repr(C)]
pub struct KvTransaction {
    /// The conditions to test.
    pub comparisons: *const KvComparison,
    /// How many those are.
    pub comparison_count: usize,
    /// What to do if every comparison holds.
    pub then: *const KvOperation,
    /// How many those are.
    pub then_count: usize,
    /// What to do if any does not.
    pub otherwise: *const KvOperation,
    /// How many those are.
    pub otherwise_count: usize,
}

/// A condition of a transaction.
#[repr(C)]
pub struct KvComparison {
    /// A PSMR_KV_IF_ constant.
    pub kind: u32,
    /// The key to look up.
    pub key: Bytes,
    /// The value to compare with, if the kind has one.
    pub value: Bytes,
}

/// A step of a transaction.
#[repr(C)]
pub struct KvOperation {
    /// PSMR_KV_PUT, PSMR_KV_READ or PSMR_KV_DELETE.
    pub kind: u32,
    /// The key.
    pub key: Bytes,
    /// The value of a put.
    pub value: Bytes,
}

impl KvCommand {
    pub(super) fn on_key(kind: u32, key: Bytes, value: Bytes) -> KvCommand {
        KvCommand { kind, key, value, end: ptr::null(), limit: 0, transaction: ptr::null() }
    }

    /// # Safety
    ///
    /// The fields that the kind names follow the header's rules.
    #[inline(always)]
    pub(super) unsafe fn copy(&self) -> Result<Command> {
        Copier { room: COMMAND_BYTES_MAX }.command(self)
    }

    /// Like [`copy`](Self::copy), with about the bytes that the command takes.
    ///
    /// # Safety
    ///
    /// As for that.
    pub(super) unsafe fn copy_with_size(&self) -> Result<(Command, usize)> {
        let mut copier = Copier { room: COMMAND_BYTES_MAX };
        Ok((copier.command(self)?, COMMAND_BYTES_MAX - copier.room))
    }
}

/// Copies one command, and stops as soon as that is too large to be sent. Only [`KvCommand`]
/// makes one, so all that it is given follows the header's rules.
struct Copier {
    room: usize,
}

impl Copier {
    #[inline(always)]
    fn command(&mut self, command: &KvCommand) -> Result<Command> {
        Ok(match command.kind {
            kind @ (PSMR_KV_INSERT | PSMR_KV_UPDATE | PSMR_KV_PUT) => {
                let key = self.bytes(command.key, "key")?;
                let value = self.bytes(command.value, "value")?;
                let (key, value) = (key.into(), value.into());
                match kind {
                    PSMR_KV_INSERT => Command::Insert { key, value },
                    PSMR_KV_UPDATE => Command::Update { key, value },
                    _ => Command::Put { key, value },
                }
            }
            PSMR_KV_READ => Command::Read { key: self.bytes(command.key, "key")?.into() },
            PSMR_KV_DELETE => Command::Delete { key: self.bytes(command.key, "key")?.into() },
            PSMR_KV_RANGE => {
                // SAFETY: The header's rules.
                let (from, end) =
                    (self.bytes(command.key, "key")?, unsafe { command.end.as_ref() });
                let to = end.map(|&end| self.bytes(end, "end")).transpose()?;
                let limit = command.limit.try_into().unwrap_or(u32::MAX);
                Command::Range { from: from.into(), to: to.map(Into::into), limit }
            }
            PSMR_KV_TRANSACTION => {
                // SAFETY: The header's rules.
                let transaction = required(unsafe { command.transaction.as_ref() }, "transaction")?;
                Command::Transaction(Box::new(self.transaction(transaction)?))
            }
            PSMR_KV_USAGE => Command::Usage,
            PSMR_KV_SET_MEMORY_LIMIT => Command::SetMemoryLimit { bytes: command.limit },
            kind => return Err(unknown("command", kind)),
        })
    }

    fn transaction(&mut self, given: &KvTransaction) -> Result<Transaction> {
        // SAFETY: The header's rules.
        let (comparisons, then, otherwise) = unsafe {
            (
                array(given.comparisons, given.comparison_count, "comparisons")?,
                array(given.then, given.then_count, "then")?,
                array(given.otherwise, given.otherwise_count, "otherwise")?,
            )
        };
        Ok(Transaction::new(
            comparisons.iter().map(|each| self.comparison(each)).collect::<Result<_>>()?,
            then.iter().map(|each| self.operation(each)).collect::<Result<_>>()?,
            otherwise.iter().map(|each| self.operation(each)).collect::<Result<_>>()?,
        ))
    }

    fn comparison(&mut self, given: &KvComparison) -> Result<Comparison> {
        let key = self.bytes(given.key, "key")?.into();
        let mut value = || self.bytes(given.value, "value");
        Ok(match given.kind {
            PSMR_KV_IF_EQUAL => Comparison::Equal { key, value: value()?.into() },
            PSMR_KV_IF_NOT_EQUAL => Comparison::NotEqual { key, value: value()?.into() },
            PSMR_KV_IF_EXISTS => Comparison::Exists { key },
            PSMR_KV_IF_ABSENT => Comparison::Absent { key },
            kind => return Err(unknown("comparison", kind)),
        })
    }

    fn operation(&mut self, given: &KvOperation) -> Result<Operation> {
        let key = self.bytes(given.key, "key")?.into();
        Ok(match given.kind {
            PSMR_KV_PUT => Operation::Put { key, value: self.bytes(given.value, "value")?.into() },
            PSMR_KV_READ => Operation::Read { key },
            PSMR_KV_DELETE => Operation::Delete { key },
            kind => return Err(unknown("operation", kind)),
        })
    }

    #[inline(always)]
    fn bytes<'a>(&mut self, bytes: Bytes, name: &str) -> Result<&'a [u8]> {
        // SAFETY: The header's rules.
        let bytes = unsafe { bytes.read(name) }?;
        // Its length is encoded too, in a byte or more.
        self.room = self.room.checked_sub(bytes.len() + 1).ok_or_else(too_large)?;
        Ok(bytes)
    }
}

#[cold]
fn too_large() -> Status {
    PSMR_TOO_LARGE.because(format_args!("the command is over {COMMAND_BYTES_MAX} bytes"))
}

#[cold]
fn unknown(what: &str, kind: u32) -> Status {
    PSMR_INVALID.because(format_args!("this library has no {what} of the kind {kind}"))
}
