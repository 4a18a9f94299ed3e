//! What a script needs of the store.

/// A version of the Redis protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// RESP2.
    Resp2,
    /// RESP3.
    Resp3,
}

/// The levels of `redis.log`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogLevel {
    /// `redis.LOG_DEBUG`.
    Debug,
    /// `redis.LOG_VERBOSE`.
    Verbose,
    /// `redis.LOG_NOTICE`.
    Notice,
    /// `redis.LOG_WARNING`.
    Warning,
}

/// Ends the script, which cannot catch it. The host keeps the reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stop;

/// The store, as a script sees it. A host must not run a script from within one of these calls.
pub trait Host {
    /// Runs the command that `words` name, of which there is at least one, and appends its encoded reply.
    /// It takes its work off the `steps` that the script has left.
    fn call(
        &mut self,
        words: &[&[u8]],
        protocol: Protocol,
        steps: &mut u64,
        out: &mut Vec<u8>,
    ) -> Result<(), Stop>;

    /// Whether the script's user may run that command, or `None` if there is no such command.
    fn permits(&mut self, words: &[&[u8]]) -> Option<bool>;

    /// The seed for `math.random`. It is asked for at most once, and only by a script that needs it.
    fn seed(&mut self) -> Result<u64, Stop>;

    /// Takes a line of `redis.log`, in printable ASCII.
    fn log(&mut self, level: LogLevel, line: &str);
}
