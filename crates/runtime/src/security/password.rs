//! A password, for a front door whose clients have no certificates.

use std::fmt;
use std::path::Path;

use ring::hmac;

use super::files::{SecurityError, read_lines, warn_if_exposed};

/// Only a digest of it is kept.
pub struct Password {
    key: hmac::Key,
    digest: hmac::Tag,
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
        let cause = match &read_lines(path)?[..] {
            [] => "it is empty".into(),
            lines if lines.concat().contains([char::REPLACEMENT_CHARACTER, '\0']) => {
                "it is not UTF-8 or UTF-16 text with a byte-order mark".into()
            }
            [line] if line.len() > Self::BYTES_MAX => {
                format!("a password has at most {} bytes", Self::BYTES_MAX)
            }
            [line] => {
                warn_if_exposed(path);
                let key = hmac::Key::new(hmac::HMAC_SHA256, &crate::random_id().to_le_bytes());
                return Ok(Self { digest: hmac::sign(&key, line.as_bytes()), key });
            }
            lines => format!("it has {} lines, and must hold the password alone", lines.len()),
        };
        Err(SecurityError::new(path, cause))
    }

    /// The time that this takes says nothing of the password, not even its length.
    pub fn matches(&self, guess: &[u8]) -> bool {
        hmac::verify(&self.key, guess, self.digest.as_ref()).is_ok()
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Password").finish_non_exhaustive()
    }
}
