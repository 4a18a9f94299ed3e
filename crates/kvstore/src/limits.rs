//! The bounds on what a command may carry and return.
//!
//! A whole encoded command is also bounded, by the runtime.

/// The longest key.
pub const KEY_BYTES_MAX: usize = 4 << 10;

/// The longest value.
pub const VALUE_BYTES_MAX: usize = 16 << 20;

/// The same in version 1 of the store.
pub(crate) const FIRST_VALUE_BYTES_MAX: usize = 2 << 20;

#[inline]
pub(crate) fn value_bytes_max(version: u32) -> usize {
    if version == 1 { FIRST_VALUE_BYTES_MAX } else { VALUE_BYTES_MAX }
}

/// The most entries in one reply to a range, during which every group stands still.
pub const RANGE_ENTRIES_MAX: usize = 10_000;

/// The most collections that one range passes over.
pub const RANGE_SKIPS_MAX: usize = 100_000;

/// How far the store may pass its memory limit for what drains a queue: a stream's pending entries,
/// and elements that are put back.
pub const OVERDRAFT_BYTES_MAX: u64 = 64 << 20;

/// The most comparisons and operations in one transaction, both branches together.
pub const TRANSACTION_STEPS_MAX: usize = 1 << 16;

/// The most bytes of values that one command writes, each time that it writes them. Only Redis
/// commands can write more than they carry.
pub const WRITTEN_BYTES_MAX: usize = 256 << 20;

/// The most work in one command, counted in steps of a few nanoseconds, such as comparing two bytes.
/// Only Redis commands can ask for more. Every replica does it, and again when it replays its log.
pub const WORK_STEPS_MAX: usize = 1 << 28;

/// The most bytes of keys and values in one reply, counting four more for the encoding of each.
/// The rest of the runtime's limit is for what encloses them.
pub const REPLY_BYTES_MAX: usize = psmr_runtime::limits::REPLY_BYTES_MAX - 64;

/// The same for a reply that can go on in the next, as that of a range. Its first entry may be longer.
/// Version 1 has no longer reply of any kind.
pub const PAGE_BYTES_MAX: usize = (4 << 20) - 64;

#[inline]
pub(crate) fn reply_bytes_max(version: u32) -> usize {
    if version == 1 { PAGE_BYTES_MAX } else { REPLY_BYTES_MAX }
}

/// A longer reply to a Redis client is sent in parts. It shares whole strings and the ranges of collections
/// with the store, and this is the most that it may copy beside those.
pub const COPIED_BYTES_MAX: usize = 512 << 20;

/// The least that a replica's unread long replies may hold together. It is the memory limit if that is more.
pub const LONG_REPLIES_HELD_BYTES_MIN: u64 = 256 << 20;

// Or a range could get stuck at an entry.
const _: () = assert!(in_reply(KEY_BYTES_MAX) + in_reply(VALUE_BYTES_MAX) <= REPLY_BYTES_MAX);

/// What a string of `len` bytes counts towards [`REPLY_BYTES_MAX`].
pub(crate) const fn in_reply(len: usize) -> usize {
    len + 4
}

/// A command on more keys does not split, and one worker runs it whole.
pub(crate) const PIECES_MAX: usize = 4096;
