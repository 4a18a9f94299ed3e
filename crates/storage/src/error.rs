//! Why storage cannot go on.

use std::io;
use std::path::{Path, PathBuf};

/// A failure that names its file. Damage that peers can repair is a [`Damage`](crate::Damage).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system refused or failed an operation.
    #[error("cannot {action} {}: {cause}", path.display())]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// What was tried, as a verb.
        action: &'static str,
        /// What the operating system said.
        cause: io::Error,
    },
    /// The data folder is locked.
    #[error("the data folder {} is in use by another process", path.display())]
    InUse {
        /// The folder.
        path: PathBuf,
    },
    /// The file is sound, and has another owner.
    #[error("{} belongs to another node, cluster or stream", path.display())]
    NotOurs {
        /// The file.
        path: PathBuf,
    },
    /// The file was to be a snapshot, and is something else.
    #[error("{} is not a psmr backup or checkpoint: it is {what}", path.display())]
    NoSnapshot {
        /// The file.
        path: PathBuf,
        /// What it looks like.
        what: &'static str,
    },
    /// A later release wrote the file.
    #[error(
        "{} has format version {version}, and this release reads only up to {version_max}: use a \
         newer one",
        path.display()
    )]
    NewerFormat {
        /// The file.
        path: PathBuf,
        /// The version that it has.
        version: u32,
        /// The newest that this release reads.
        version_max: u32,
    },
    /// The file is missing or unreadable, and nothing here can stand in for it.
    #[error("{} is damaged: {reason}", path.display())]
    Damaged {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// A log's state file is older than its segments know it to be.
    #[error("{} has been put back to an older state", path.display())]
    PutBack {
        /// The file.
        path: PathBuf,
    },
}

impl Error {
    /// Whether what was stored is lost: it fails our checksum, or one of the device or the file system,
    /// or lies in a bad sector.
    pub fn is_rot(&self) -> bool {
        use libc::{EBADE, EBADMSG, EILSEQ, EIO, ENODATA, EUCLEAN};
        match self {
            Error::Io { cause, .. } => {
                matches!(
                    cause.raw_os_error(),
                    Some(EIO | ENODATA | EILSEQ | EBADE | EBADMSG | EUCLEAN)
                )
            }
            _ => matches!(self, Error::Damaged { .. }),
        }
    }

    /// For `map_err`.
    pub(crate) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
        move |cause| Error::Io { path: path.to_owned(), action, cause }
    }

    pub(crate) fn damaged(path: &Path, reason: impl Into<String>) -> Error {
        Error::Damaged { path: path.to_owned(), reason: reason.into() }
    }
}
