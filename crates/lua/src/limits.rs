//! The bounds on a script. Its steps are bounded by [whoever runs it](crate::Invocation::steps).

/// The size of a script's heap, with the room that it has freed and not used again.
pub const HEAP_BYTES_MAX: usize = 256 << 20;

/// How deep tables nest in a reply, in JSON and in MessagePack. Each level takes room on the thread's stack.
pub const DEPTH_MAX: usize = 1000;

/// How many of the characters `?*+-()` a pattern has. Each may take room on the thread's stack.
pub const PATTERN_BRANCHES_MAX: usize = 1000;

/// How many lines of `redis.log` a run may write.
pub const LOG_LINES_MAX: usize = 100;

/// Where such a line is cut, once it has been escaped.
pub const LOG_LINE_BYTES_MAX: usize = 1024;

/// What an interpreter keeps of compiled scripts. Beyond it, it starts afresh.
pub(crate) const IMAGES_BYTES_MAX: usize = 32 << 20;

/// The steps that compiling a script of `len` bytes may take.
pub(crate) fn compile_steps_max(len: usize) -> u64 {
    ((1 << 20) + 1024 * len as u64).min(1 << 28)
}
