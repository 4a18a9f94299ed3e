//! Why the file system refuses a command.

use serde::{Deserialize, Serialize};

/// A refusal. The command has changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it all")]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name is taken")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("invalid argument")]
    Invalid,
    #[error("the name is too long")]
    NameTooLong,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("the file system has reached its size limit")]
    NoSpace,
    #[error("the inode has been removed")]
    Stale,
    #[error("a directory cannot have another name")]
    LinkToDirectory,
    #[error("permission denied")]
    Denied,
    #[error("too many mounts or open files")]
    TooManyOpen,
    #[error("the file has nothing of the kind at or after that offset")]
    PastEnd,
}

impl Error {
    /// The `errno` that Linux gives for the same.
    pub fn errno(self) -> i32 {
        match self {
            Self::NotFound => libc::ENOENT,
            Self::Exists => libc::EEXIST,
            Self::NotDirectory => libc::ENOTDIR,
            Self::IsDirectory => libc::EISDIR,
            Self::NotEmpty => libc::ENOTEMPTY,
            Self::Invalid => libc::EINVAL,
            Self::NameTooLong => libc::ENAMETOOLONG,
            Self::FileTooLarge => libc::EFBIG,
            Self::NoSpace => libc::ENOSPC,
            Self::Stale => libc::ESTALE,
            Self::LinkToDirectory => libc::EPERM,
            Self::Denied => libc::EACCES,
            Self::TooManyOpen => libc::ENFILE,
            Self::PastEnd => libc::ENXIO,
        }
    }
}
