//! The choice of back end, and the limits.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::{Binding, Tls, Waker};

/// How to [`open`](crate::open) a transport.
///
/// Later releases add fields, so take those that you do not set from [`Default`].
#[derive(Clone, Debug)]
pub struct Options {
    /// The back end to use.
    pub io: Io,
    /// The local address, interface, queue and ports. [`Io::Xdp`] needs the first two.
    pub binding: Binding,
    /// How long a poll that would sleep first polls the device's queue itself (NAPI busy polling),
    /// up to 10 ms. Zero by default; more takes Linux 6.9.
    pub busy_poll: Duration,
    /// With io_uring, the shortest send that goes without a copy. A connection gives that up once
    /// the kernel has had to copy after all, as it does within a host. `None` by default.
    pub zero_copy_bytes_min: Option<usize>,
    /// The longest frame sent or received. 8 MiB by default.
    pub message_bytes_max: usize,
    /// The longest first frame on an accepted connection, whose peer is still a stranger. 64 KiB
    /// by default.
    pub first_message_bytes_max: usize,
    /// The most bytes queued on one connection; an empty queue takes any frame. 64 MiB by default.
    pub backlog_bytes_max: usize,
    /// The most accepted connections; further ones are closed at once. 4096 by default.
    pub connections_max: usize,
    /// Encrypts every connection. Both ends of a framed one prove who they are, and of an unframed
    /// one only the listener.
    pub tls: Option<Tls>,
    /// The most accepted connections, framed and unframed each, whose peers have yet to finish
    /// their handshake or to [log in](crate::Network::set_logged_in). One more closes the oldest.
    /// 1024 by default.
    pub strangers_max: usize,
    /// How long a peer may take for that. 10 s by default.
    pub stranger_timeout: Duration,
    /// Lets other threads end a poll's wait. A waker serves one transport at a time.
    pub waker: Option<Waker>,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            io: Io::Auto,
            binding: Binding::default(),
            busy_poll: Duration::ZERO,
            zero_copy_bytes_min: None,
            message_bytes_max: 8 << 20,
            first_message_bytes_max: 64 << 10,
            backlog_bytes_max: 64 << 20,
            connections_max: 4096,
            tls: None,
            strangers_max: 1024,
            stranger_timeout: Duration::from_secs(10),
            waker: None,
        }
    }
}

/// The back end to ask for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Io {
    /// io_uring where it works, otherwise epoll with a warning.
    #[default]
    Auto,
    /// io_uring, or an error.
    Uring,
    /// epoll.
    Epoll,
    /// AF_XDP with a TCP of its own, which bypasses the kernel; or an error.
    Xdp,
}

/// A text that names no [`Io`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{0}` is not an I/O back end: choose auto, uring, epoll or xdp")]
pub struct ParseIoError(String);

impl FromStr for Io {
    type Err = ParseIoError;

    fn from_str(text: &str) -> Result<Io, ParseIoError> {
        [Io::Auto, Io::Uring, Io::Epoll, Io::Xdp]
            .into_iter()
            .find(|io| text.eq_ignore_ascii_case(&io.to_string()))
            .ok_or_else(|| ParseIoError(text.to_owned()))
    }
}

impl fmt::Display for Io {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Io::Auto => "auto",
            Io::Uring => "uring",
            Io::Epoll => "epoll",
            Io::Xdp => "xdp",
        })
    }
}

/// The back end that a transport runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// io_uring.
    Uring,
    /// epoll.
    Epoll,
    /// AF_XDP.
    Xdp,
}

impl fmt::Display for Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Backend::Uring => "uring",
            Backend::Epoll => "epoll",
            Backend::Xdp => "xdp",
        })
    }
}
