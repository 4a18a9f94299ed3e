//! What a client may choose.

use std::time::Duration;

/// How a client proxy behaves.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ClientOptions {
    /// How long a command is sent again, through failovers, before it is given up. 10 s by default.
    pub timeout: Duration,
    /// The most commands in flight, up to [`WINDOW_MAX`](crate::limits::WINDOW_MAX). 4,096 by default.
    pub window: usize,
}

impl ClientOptions {
    /// The same with another [`timeout`](Self::timeout).
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// The same with another [`window`](Self::window).
    #[must_use]
    pub fn with_window(self, window: usize) -> Self {
        Self { window, ..self }
    }
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(10), window: 4096 }
    }
}
