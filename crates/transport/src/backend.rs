//! The back end that is asked for, and the one that is in use.

use std::fmt;
use std::str::FromStr;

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
