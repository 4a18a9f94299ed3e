//! How the cluster file's `skip` names a logged command.

use std::fmt;
use std::str::FromStr;

/// Names one command in a log, alike on every replica. It reads and prints as in the cluster file's
/// `skip`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CommandId {
    /// The seed of its batch, which no other batch has.
    pub(crate) seed: u64,
    pub(crate) run: usize,
    pub(crate) item: usize,
}

impl fmt::Display for CommandId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}-{}-{}", self.seed, self.run, self.item)
    }
}

impl FromStr for CommandId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || match text.trim().split('-').collect::<Vec<_>>()[..] {
            [seed, run, item] if seed.len() == 16 => Some(Self {
                seed: u64::from_str_radix(seed, 16).ok()?,
                run: run.parse().ok()?,
                item: item.parse().ok()?,
            }),
            _ => None,
        };
        let example = Self { seed: 0x1f0c_93d4_7be2_5a68, run: 0, item: 3 };
        parse().ok_or_else(|| format!("expected a command as a node names it, such as {example}"))
    }
}
