//! Reads files of certificates and secrets, however they were saved.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::cluster::decode_text;

const FILE_BYTES_MAX: usize = 1 << 20;

/// What is wrong with a file of certificates or with a password file. It quotes nothing of it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot use {}: {cause}", path.display())]
pub struct SecurityError {
    path: PathBuf,
    cause: String,
}

impl SecurityError {
    pub(super) fn new(path: &Path, cause: impl ToString) -> Self {
        Self { path: path.to_owned(), cause: cause.to_string() }
    }
}

impl From<SecurityError> for io::Error {
    fn from(error: SecurityError) -> Self {
        Self::new(io::ErrorKind::InvalidInput, error)
    }
}

/// The text of a PEM file in UTF-8 or UTF-16, without blank lines and the space around lines.
///
/// # Errors
///
/// If it cannot be read, or is over 1 MiB.
pub fn read_pem(path: &Path) -> Result<String, SecurityError> {
    // The first of two files that were joined may have lacked its last line end.
    Ok(read_lines(path)?.join("\n").replace("----------", "-----\n-----") + "\n")
}

/// The lines that are not blank, trimmed.
pub(super) fn read_lines(path: &Path) -> Result<Vec<String>, SecurityError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(FILE_BYTES_MAX as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| SecurityError::new(path, error))?;
    if bytes.len() > FILE_BYTES_MAX {
        return Err(SecurityError::new(path, "it is over 1 MiB"));
    }
    // Files that were joined have a byte-order mark each.
    let text = decode_text(&bytes).replace('\u{feff}', "");
    let lines = text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty());
    Ok(lines.map(str::to_owned).collect())
}

pub(super) fn warn_if_exposed(secret: &Path) {
    if secret.metadata().is_ok_and(|metadata| metadata.mode() & 0o007 != 0) {
        tracing::warn!(
            "{} holds a secret, and is open to all users; `chmod 600` it",
            secret.display()
        );
    }
}
