//! What a fault run does, and for how long.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use psmr_local::{Error, check_range};
use serde::Serialize;

use crate::options::{LocalNodes, SECONDS_MAX};

/// The input of [`run`](super::run).
#[derive(Clone, Debug)]
pub struct Options {
    /// How to start the three nodes.
    pub nodes: LocalNodes,
    /// Where the run makes its folder. Without it, among the system's temporary files.
    pub dir: Option<PathBuf>,
    /// The kinds of fault. If there is none: all that this process is able to cause.
    pub faults: Vec<Fault>,
    /// Decides the faults and their times. Without it, one is chosen at random.
    pub seed: Option<u64>,
    /// No round begins after so long.
    pub seconds: Option<f64>,
    /// The most rounds.
    pub rounds: Option<u32>,
    /// How long the cluster may take to recover, and a client to be served.
    pub patience: Duration,
}

impl Options {
    pub(super) fn check(&self) -> Result<(), Error> {
        check_range("seconds", self.seconds.unwrap_or(1.0), 0.01, SECONDS_MAX)?;
        check_range("rounds", self.rounds.unwrap_or(1), 1, u32::MAX)?;
        // A shorter one would be over before some of the faults are.
        check_range(
            "the timeout",
            self.patience,
            Duration::from_secs(5),
            Duration::from_secs(86_400),
        )
    }

    /// Whether the run is over after so many rounds and so much time.
    pub(super) fn is_over(&self, rounds: u32, elapsed: Duration) -> bool {
        self.rounds.is_some_and(|most| rounds >= most)
            || rounds > 0 && self.seconds.is_some_and(|most| elapsed.as_secs_f64() >= most)
    }
}

/// A kind of fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Fault {
    /// `kill -9` of one, two or all nodes; of one if they keep their data in memory.
    Kill,
    /// `SIGSTOP` of one, two or all nodes.
    Pause,
    /// One node is killed, and its folder deleted.
    Wipe,
    /// Packets between some nodes are dropped. It takes root, and the `ip` program.
    Partition,
}

impl Fault {
    pub(super) const ALL: [Fault; 4] = [Fault::Kill, Fault::Pause, Fault::Wipe, Fault::Partition];
}

impl FromStr for Fault {
    type Err = Error;

    fn from_str(text: &str) -> Result<Fault, Error> {
        Fault::ALL.into_iter().find(|fault| fault.to_string() == text).ok_or_else(|| {
            Error::Invalid(format!(
                "`{text}` is not a fault: choose kill, pause, wipe or partition"
            ))
        })
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Fault::Kill => "kill",
            Fault::Pause => "pause",
            Fault::Wipe => "wipe",
            Fault::Partition => "partition",
        })
    }
}
