//! Why the file system refuses a command.

use serde::{Deserialize, Serialize};

/// A refusal. The command has changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// `ENOENT`.
    #[error("no such file or directory")]
    NotFound,
    /// `EEXIST`.
    #[error("the name is taken")]
    Exists,
    /// `ENOTDIR`.
    #[error("not a directory")]
    NotDirectory,
    /// `EISDIR`.
    #[error("is a directory")]
    IsDirectory,
    /// `ENOTEMPTY`.
    #[error("the directory is not empty")]
    NotEmpty,
    /// `EINVAL`.
    #[error("invalid argument")]
    Invalid,
    /// `ENAMETOOLONG`.
    #[error("the name is too long")]
    NameTooLong,
    /// `EFBIG`.
    #[error("the file would be too large")]
    FileTooLarge,
    /// `ENOSPC`.
    #[error("the file system has reached its size limit")]
    NoSpace,
    /// `ESTALE`.
    #[error("the inode has been removed")]
    Stale,
    /// `EPERM`.
    #[error("a directory cannot have another name")]
    LinkToDirectory,
    /// `EACCES`.
    #[error("permission denied")]
    Denied,
    /// `ENFILE`.
    #[error("too many mounts or open files")]
    TooManyOpen,
    /// `ENXIO`.
    #[error("the file has nothing of the kind at or after that offset")]
    PastEnd,
    /// `ENODATA`.
    #[error("the inode has no such extended attribute")]
    NoXattr,
    /// `E2BIG`.
    #[error("the value of the extended attribute is too long")]
    XattrTooLong,
    /// `EOPNOTSUPP`.
    #[error("extended attributes start with `user.`, `trusted.` or `security.`")]
    UnknownNamespace,
    /// `ENOLCK`.
    #[error("too many locks")]
    TooManyLocks,
    /// `EIO`.
    #[error("a mount was lost while it mapped the file, so its locks must all be released first")]
    MappingLost,
    /// `EIO`.
    #[error("the mount's lease has ended")]
    LeaseEnded,
    /// `EIO`.
    #[error("the mount has lost its grants, since it did not answer a recall")]
    Revoked,
    /// `EBUSY`.
    #[error("another mount may have changed the file's data in a mapping")]
    MappedElsewhere,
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
            Self::NoXattr => libc::ENODATA,
            Self::XattrTooLong => libc::E2BIG,
            Self::UnknownNamespace => libc::EOPNOTSUPP,
            Self::TooManyLocks => libc::ENOLCK,
            Self::MappingLost | Self::LeaseEnded | Self::Revoked => libc::EIO,
            Self::MappedElsewhere => libc::EBUSY,
        }
    }
}
