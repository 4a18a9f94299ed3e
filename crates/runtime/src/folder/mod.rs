//! A node's data folder: whose it is, and what is recovered from it.

mod checkpoint;
mod history;
mod identity;
mod log;

pub(crate) use checkpoint::read_checkpoint;
pub(crate) use history::{History, is_old_copy};
pub(crate) use identity::Identity;
pub(crate) use log::StoredLog;

pub(crate) const IDENTITY: &str = "identity";
pub(crate) const CHECKPOINT: &str = "checkpoint";

/// Why a data folder cannot be used, or no longer. Its text says what is wrong.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StorageError {
    /// A file cannot be read or written, or is damaged beyond repair.
    // What it holds is of an inner crate.
    #[doc(hidden)]
    #[error(transparent)]
    File(#[from] psmr_storage::Error),
    /// The files are sound, but not what this node needs.
    #[doc(hidden)]
    #[error("{0}")]
    Unfit(String),
    /// The cluster is at a version that this program does not know.
    #[doc(hidden)]
    #[error("{0}")]
    Incompatible(String),
}
