//! The part that differs between back ends: moving bytes, with no notion of frames or dialling.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use socket2::Socket;

use crate::file::FileWrite;
use crate::frame::Chunk;
use crate::slab::Key;
use crate::{Backend, ConnectionId};

/// Runs operations on sockets and files, and reports their results after a [`wait`](Self::wait).
pub(crate) trait Driver {
    const BACKEND: Backend;

    /// Accepts connections on `listener` until that fails.
    fn listen(&mut self, listener: Rc<Socket>) -> io::Result<()>;

    /// Accepts again on every listener that has reported a failure.
    fn resume_accepting(&mut self);

    /// Takes a socket on. Its completions name `owner`.
    fn attach(&mut self, socket: Rc<Socket>, owner: ConnectionId) -> io::Result<Key>;

    /// Cancels the socket's operations. Nothing more is reported about it.
    fn detach(&mut self, key: Key);

    /// Asks for [`Completion::Dialled`] on a socket that was just attached.
    fn await_dialled(&mut self, key: Key);

    /// Starts or stops receiving. A bounded amount may still arrive after a stop.
    fn set_receiving(&mut self, key: Key, receiving: bool);

    /// Sends some of `chunk`, as soon as the socket has room. One send at a time per socket.
    fn send(&mut self, key: Key, chunk: Chunk);

    /// Writes some of the bytes, and syncs them.
    fn write_synced(&mut self, write: FileWrite);

    /// Waits up to `timeout` for a completion.
    fn wait(&mut self, timeout: Duration) -> io::Result<()>;

    /// The next of the completions, bounded in number, that the last wait found.
    fn next(&mut self) -> Option<Completion>;

    /// The bytes of the [`Completion::Received`] that [`next`](Self::next) has just returned.
    fn received(&self) -> &[u8];
}

pub(crate) enum Completion {
    Woken,
    /// After an error the listener rests until [`Driver::resume_accepting`].
    Accepted(io::Result<Socket>),
    /// The attempt to connect is over, for better or worse.
    Dialled(ConnectionId),
    Received(ConnectionId),
    /// Nothing more can be received: the stream is at its end, or broken.
    Ended(ConnectionId, io::Result<()>),
    Sent(ConnectionId, Chunk, io::Result<usize>),
    Written(FileWrite, io::Result<usize>),
}
