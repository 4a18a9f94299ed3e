//! What is wrong with a cluster file, and where.

use std::fmt;
use std::path::{Path, PathBuf};

/// A mistake in a cluster file. It prints as the file, the line and the cause.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterError {
    file: Option<PathBuf>,
    line: Option<usize>,
    cause: String,
}

impl ClusterError {
    pub(super) fn new(file: Option<&Path>, line: Option<usize>, cause: &str) -> ClusterError {
        ClusterError { file: file.map(Path::to_owned), line, cause: cause.to_owned() }
    }

    /// What is wrong, without the file and the line.
    pub fn cause(&self) -> &str {
        &self.cause
    }
}

impl fmt::Display for ClusterError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let file = self.file.as_deref().map_or("cluster file".into(), Path::to_string_lossy);
        let line = self.line.map_or(String::new(), |line| format!(", line {line}"));
        // The cause quotes the file, whose text must not steer the reader's terminal.
        format!("{file}{line}: {}", self.cause).chars().try_for_each(|letter| match letter {
            '"' | '\'' | '\\' => write!(formatter, "{letter}"),
            _ => write!(formatter, "{}", letter.escape_debug()),
        })
    }
}

impl std::error::Error for ClusterError {}

/// A broken rule. Rules see values and not text, so they name the key that is to blame.
pub(super) struct Mistake {
    pub(super) place: FileKey,
    pub(super) cause: String,
}

impl Mistake {
    pub(super) fn new(place: FileKey, cause: impl Into<String>) -> Mistake {
        Mistake { place, cause: cause.into() }
    }
}

/// A key of the file.
#[derive(Clone, Copy)]
pub(super) enum FileKey {
    Top(&'static str),
    /// In the `[[node]]` table with this index.
    Node(usize, &'static str),
    /// In the `[[node.worker]]` table with these indexes.
    Worker(usize, usize, &'static str),
    /// In the `[[stream]]` table with this index.
    Stream(usize, &'static str),
}

/// Says that `word` is no known `kind` of thing, and offers the closest one or else all of them.
pub(super) fn unknown<'a>(kind: &str, word: &str, known: impl Iterator<Item = &'a str>) -> String {
    const SIMILARITY_MIN: f64 = 0.6;

    let known: Vec<&str> = known.collect();
    let word: String = word.chars().take(80).collect();
    let lowercase = word.to_lowercase();
    let closest = known
        .iter()
        .map(|known| (strsim::normalized_damerau_levenshtein(&lowercase, known), known))
        .filter(|(similarity, _)| *similarity >= SIMILARITY_MIN)
        .max_by(|left, right| left.0.total_cmp(&right.0));
    match closest {
        Some((_, closest)) => format!("unknown {kind} `{word}`; did you mean `{closest}`?"),
        None if known.is_empty() => format!("unknown {kind} `{word}`"),
        None => format!("unknown {kind} `{word}`; the choices are {}", known.join(", ")),
    }
}
