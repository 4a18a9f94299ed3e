//! Warnings about what others do, which must not be able to flood the log.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

/// A warning is not repeated within this time.
const QUIET: Duration = Duration::from_secs(30);
/// No more than this many are made within it.
const WARNINGS_MAX: usize = 16;

/// Logs warnings that others can cause at will, but none twice in 30 s, and no more than 16.
#[derive(Debug, Default)]
pub struct ThrottledLog {
    recent: VecDeque<(Duration, String)>,
}

impl ThrottledLog {
    /// Says why an accepted connection was closed.
    pub(crate) fn closed(&mut self, from: SocketAddr, cause: &str, now: Duration) {
        self.warn(format!("closed a connection from {}: {cause}", from.ip()), now);
    }

    /// `now` is on a monotonic clock.
    pub fn warn(&mut self, text: String, now: Duration) {
        self.recent.retain(|(at, _)| now < *at + QUIET);
        if self.recent.len() < WARNINGS_MAX && self.recent.iter().all(|(_, said)| *said != text) {
            tracing::warn!("{text}");
            self.recent.push_back((now, text));
        }
    }
}
