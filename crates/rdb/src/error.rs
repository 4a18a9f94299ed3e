//! Why reading ends.

use std::io;

/// Why a file or a payload cannot be read. Its text speaks of that as "it".
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The system's.
    #[error(transparent)]
    Io(io::Error),
    /// It does not start as an RDB file does.
    #[error(
        "it is not an RDB file; unpack an archive, and have Redis load an append-only file and save it"
    )]
    NotRdb,
    /// It is the first of an append-only folder's files.
    #[error(
        "it is only the base of an append-only file, and lacks the later writes; have Redis load them all and save them"
    )]
    AppendOnlyBase,
    /// It ends early.
    #[error("it is cut short")]
    CutShort,
    /// Its checksum does not match.
    #[error("it is damaged: its checksum is wrong")]
    Checksum,
    /// It breaks the format in this way.
    #[error("it is damaged: {0}")]
    Damaged(&'static str),
    /// It holds something that psmr has no place for, with this name.
    #[error("it holds {0}, which psmr does not support")]
    Lacking(String),
    /// A value unpacks to more bytes than this limit.
    #[error("it holds a value of more than {0} bytes")]
    TooLarge(u64),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::CutShort } else { Self::Io(error) }
    }
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

pub(crate) fn ensure(holds: bool, damage: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Damaged(damage)) }
}

pub(crate) fn lacking<T>(what: impl Into<String>) -> Result<T> {
    Err(Error::Lacking(what.into()))
}
