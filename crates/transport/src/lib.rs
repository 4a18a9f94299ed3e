//! Framed messages over TCP for one thread, on io_uring or epoll.

mod address;
mod network;
mod options;
mod waker;

use std::io;

pub use address::{Address, ParseAddressError};
pub use network::{CloseReason, ConnectionId, Event, Network, SendError, Transport};
pub use options::{Backend, Io, Options, ParseIoError};
pub use waker::Waker;

/// Opens a transport for the calling thread.
pub fn open(options: Options) -> io::Result<Box<dyn Transport>> {
    Err(io::Error::other(format!("the {} back end is not built yet", options.io)))
}
