//! What a call returns, the message that goes with it, and the catching of panics.

use std::any::Any;
use std::cell::RefCell;
use std::ffi::c_char;
use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::panic::{self, AssertUnwindSafe};

/// How a call or a command has ended.
///
/// A command of the store has three outcomes: PSMR_OK is done, PSMR_UNKNOWN is unknown, and every
/// other status is not done, also one that a later release adds.
#[repr(i32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// It has worked.
    PSMR_OK = 0,
    /// An argument, an option or the cluster file is not valid.
    PSMR_INVALID = 1,
    /// The handle belongs to another thread.
    PSMR_WRONG_THREAD = 2,
    /// The call is not allowed now: in a handler, or while commands are unanswered.
    PSMR_BUSY = 3,
    /// The operating system has refused.
    PSMR_SYSTEM = 4,
    /// The library has a bug, or a poll has failed. The handle can only be freed.
    PSMR_BROKEN = 5,
    /// The connection is unknown, closed, or not up yet.
    PSMR_DISCONNECTED = 6,
    /// The connection's queue or the client's window is full. Poll, and try again.
    PSMR_FULL = 7,
    /// A message, key, value, command or reply is over its limit.
    PSMR_TOO_LARGE = 8,
    /// The key is present.
    PSMR_EXISTS = 9,
    /// The key is absent.
    PSMR_NOT_FOUND = 10,
    /// The store would pass its memory limit.
    PSMR_OUT_OF_MEMORY = 11,
    /// The command has had no effect, and never will: the cluster was not reached, or refused it.
    PSMR_NOT_DONE = 12,
    /// The command may have taken effect, or may yet: at most once, and never after a later command
    /// of this client on the same key.
    PSMR_UNKNOWN = 13,
    /// The key holds a hash, list, set, sorted set or stream, which only Redis clients can use.
    PSMR_WRONG_TYPE = 14,
}

/// An error is made by [`Status::because`], so it has left its message.
pub(crate) type Result<T = ()> = std::result::Result<T, Status>;

const MESSAGE_BYTES_MAX: usize = 1023;

thread_local! {
    /// It has no destructor, so it also serves calls from `atexit` handlers and the like.
    static MESSAGE: RefCell<[u8; MESSAGE_BYTES_MAX + 1]> =
        const { RefCell::new([0; MESSAGE_BYTES_MAX + 1]) };
}

impl Status {
    /// Leaves `cause` as this thread's message.
    #[cold]
    pub(crate) fn because(self, cause: impl Display) -> Status {
        let text = cause.to_string();
        let length = text.floor_char_boundary(MESSAGE_BYTES_MAX);
        MESSAGE.with_borrow_mut(|message| {
            message[..length].copy_from_slice(&text.as_bytes()[..length]);
            message[length] = 0;
        });
        self
    }
}

impl From<io::Error> for Status {
    fn from(error: io::Error) -> Status {
        match error.kind() {
            ErrorKind::InvalidInput => Status::PSMR_INVALID.because(error),
            _ => Status::PSMR_SYSTEM.because(error),
        }
    }
}

/// Runs the body of an exported function, and lets no panic out of it.
#[inline]
pub(crate) fn guard(body: impl FnOnce() -> Result) -> Status {
    // Nobody sees what a panic leaves half done, since it breaks its handle.
    match panic::catch_unwind(AssertUnwindSafe(body)) {
        Ok(result) => result.err().unwrap_or(Status::PSMR_OK),
        Err(panic) => explain(panic),
    }
}

#[cold]
fn explain(panic: Box<dyn Any + Send>) -> Status {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or(panic.downcast_ref().copied()).unwrap_or("a panic");
    Status::PSMR_BROKEN.because(format_args!("a bug in psmr: {text}"))
}

/// Why this thread's latest call that failed has failed: up to 1,023 bytes of UTF-8, and never NULL.
///
/// It lasts until another call fails on this thread, or the thread ends. The texts may change.
#[unsafe(no_mangle)]
pub extern "C" fn psmr_error_message() -> *const c_char {
    MESSAGE.with(RefCell::as_ptr).cast()
}
