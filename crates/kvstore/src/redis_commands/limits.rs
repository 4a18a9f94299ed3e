//! The bounds that replicas apply to Redis commands, beside [those of the store](crate::limits).

/// What an argument counts beyond its length, which bounds how many there are.
pub const ARGUMENT_BYTES: usize = 16;

/// The most keys that one `SCAN` looks at.
pub const SCAN_COUNT_MAX: usize = 10_000;

/// The greatest product of the lengths of two values that `LCS` compares.
pub(super) const LCS_CELLS_MAX: usize = 16 << 20;

/// The longest script.
pub const SCRIPT_BYTES_MAX: usize = 1 << 20;
