//! Runs Redis scripts on Lua 5.1, within bounds and alike on every replica.
//!
//! An [`Interpreter`] keeps all of Lua's state in a heap of its own. Once it has loaded a [`Script`] it takes an
//! image of that heap, and each run starts from a copy of the image. So a run owes nothing to earlier ones: the order
//! of tables, addresses and the collector's timing follow from the script and from what its [`Host`] answers.
//! And a run that passes a [limit](limits) is simply left where it stands.
//!
//! This is an inner part of psmr, with no promise of stability.

mod buffer;
mod ffi;
mod guard;
mod heap;
mod host;
mod interpreter;
mod libraries;
pub mod limits;
mod number;
mod resp;
mod script;
mod stack;

pub use guard::Halt;
pub use host::{Host, LogLevel, Protocol, Stop};
pub use interpreter::{Compiled, Interpreter, Invocation};
pub use resp::append_as_resp2;
pub use script::{Digest, Flags, Script};
