//! What can keep a local cluster or a measurement from happening.

use std::fmt::{Debug, Display};
use std::io;
use std::process::ExitStatus;

use psmr_runtime::ClusterError;

/// How much of its log a node that has stopped is quoted with.
const LAST_LINES: usize = 10;

/// Why a local cluster or a measurement failed. Each message includes its cause.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The options are wrong, or ask for a program that is not installed.
    #[error("{0}")]
    Invalid(String),
    /// The cluster file is wrong, or lacks the node that was named.
    #[error(transparent)]
    ClusterFile(#[from] ClusterError),
    /// A node exited without being told to.
    #[error("node {name} stopped ({status}){}", after_colon(last_words))]
    NodeExited {
        /// The node's name.
        name: String,
        /// How it ended.
        status: ExitStatus,
        /// The end of its log. Empty if its standard error was inherited, and so has been seen.
        last_words: String,
    },
    /// The cluster, or a store that it is compared with, does not serve commands.
    #[error("{0}")]
    Unavailable(String),
    /// See [`interrupting_signal`](crate::interrupt::interrupting_signal).
    #[error("interrupted")]
    Interrupted,
    /// The operating system refused.
    #[error("cannot {action}: {cause}")]
    System {
        /// What was tried.
        action: String,
        /// What the system said.
        cause: io::Error,
    },
}

impl Error {
    pub(crate) fn node_exited(name: String, status: ExitStatus, log: &str) -> Error {
        let lines: Vec<_> = log.lines().collect();
        let last_words = lines[lines.len().saturating_sub(LAST_LINES)..].join("\n");
        Error::NodeExited { name, status, last_words }
    }
}

fn after_colon(text: &str) -> String {
    if text.is_empty() { String::new() } else { format!(": {text}") }
}

/// Says what was being tried when the operating system refused.
pub trait Context<T> {
    /// `action` follows "cannot" in the message.
    fn trying_to(self, action: impl Display) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn trying_to(self, action: impl Display) -> Result<T, Error> {
        self.map_err(|cause| Error::System { action: action.to_string(), cause: cause.into() })
    }
}

/// Refuses a number that a user gave, unless it lies between `least` and `most`.
pub fn check_range<T: PartialOrd + Debug>(
    name: &str,
    value: T,
    least: T,
    most: T,
) -> Result<(), Error> {
    if least <= value && value <= most {
        return Ok(());
    }
    Err(Error::Invalid(format!("{name} must be between {least:?} and {most:?}, not {value:?}")))
}
