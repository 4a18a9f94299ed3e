//! A password, for a front door whose clients have no certificates.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

use ring::hmac;

use super::files::{SecurityError, read_lines, warn_if_exposed};

/// Only a digest of it is kept. Clones share that, and so follow a
/// [reload](crate::FrontDoors::with_password).
#[derive(Clone)]
pub struct Password {
    path: PathBuf,
    key: hmac::Key,
    digest: Arc<RwLock<hmac::Tag>>,
}

impl Password {
    /// The longest one, in UTF-8.
    pub const BYTES_MAX: usize = 512;

    /// Reads the one line of a file. Space around it does not count.
    ///
    /// # Errors
    ///
    /// If the file cannot be read, or holds anything else.
    pub fn read(path: &Path) -> Result<Self, SecurityError> {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &crate::random_id().to_le_bytes());
        let digest = hmac::sign(&key, read_line(path)?.as_bytes());
        warn_if_exposed(path);
        Ok(Self { path: path.to_owned(), key, digest: Arc::new(digest.into()) })
    }

    /// The time that this takes says nothing of the password, not even its length.
    pub fn matches(&self, guess: &[u8]) -> bool {
        let digest = *self.digest.read().unwrap_or_else(PoisonError::into_inner);
        hmac::verify(&self.key, guess, digest.as_ref()).is_ok()
    }

    pub(super) fn reload(&self) -> Result<(), SecurityError> {
        let line = read_line(&self.path)?;
        if !self.matches(line.as_bytes()) {
            let digest = hmac::sign(&self.key, line.as_bytes());
            *self.digest.write().unwrap_or_else(PoisonError::into_inner) = digest;
            warn_if_exposed(&self.path);
            tracing::info!("reloaded {}", self.path.display());
        }
        Ok(())
    }
}

fn read_line(path: &Path) -> Result<String, SecurityError> {
    let cause = match &read_lines(path)?[..] {
        [] => "it is empty".into(),
        lines if lines.concat().contains([char::REPLACEMENT_CHARACTER, '\0']) => {
            "it is not UTF-8 or UTF-16 text with a byte-order mark".into()
        }
        [line] if line.len() > Password::BYTES_MAX => {
            format!("a password has at most {} bytes", Password::BYTES_MAX)
        }
        [line] => return Ok(line.clone()),
        lines => format!("it has {} lines, and must hold the password alone", lines.len()),
    };
    Err(SecurityError::new(path, cause))
}

impl fmt::Debug for Password {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Password").finish_non_exhaustive()
    }
}
