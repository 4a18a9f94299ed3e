//! How thoroughly to measure, and where the results go.

use std::path::PathBuf;

use crate::error::Error;
use crate::options::Parameters;

/// The input of [`study`](super::study).
#[derive(Clone, Debug)]
pub struct StudyOptions {
    /// The `psmr` program.
    pub binary: PathBuf,
    /// The folder for the results. It is created if need be.
    pub out: PathBuf,
    /// Where servers get their temporary folders. Without it, among the system's temporary files.
    pub dir: Option<PathBuf>,
    /// The words that started this run, for the page.
    pub command: Vec<String>,
    /// Whether to measure fewer points.
    pub quick: bool,
    /// The keys, clients, seconds and repeats of each point. The studies choose the commands.
    pub load: Parameters,
}

impl StudyOptions {
    /// The usual options of a full or a quick run.
    pub fn new(binary: PathBuf, out: PathBuf, quick: bool) -> StudyOptions {
        let paper = Parameters::default();
        let load = if quick {
            Parameters { keys: 200_000, seconds: 0.3, warm_up_seconds: 0.1, repeats: 2, ..paper }
        } else {
            Parameters { seconds: 2.0, warm_up_seconds: 0.5, repeats: 3, ..paper }
        };
        StudyOptions { binary, out, dir: None, command: Vec::new(), quick, load }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        self.load.check()
    }
}
