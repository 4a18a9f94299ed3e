//! The lz4 compression of what commands and replies carry.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::limits::TRANSFER_BYTES_MAX;

/// Bytes in the form in which they travel: compressed, unless that made them no shorter.
///
/// They stay so through the proxy and the log. Only the worker that runs the command unpacks them,
/// and it packs the reply.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packed {
    /// The length before compression. If `bytes` has it, they are not compressed.
    len: usize,
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
}

impl Packed {
    /// Compresses `plain`.
    pub fn new(plain: &[u8]) -> Self {
        let mut bytes = lz4_flex::compress(plain);
        if bytes.len() >= plain.len() {
            plain.clone_into(&mut bytes);
        }
        Self { len: plain.len(), bytes }
    }

    /// How many bytes were packed.
    pub(crate) fn plain_len(&self) -> usize {
        self.len
    }

    /// The bytes that were packed.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`], if they are damaged or more than [`TRANSFER_BYTES_MAX`].
    pub fn unpack(&self) -> Result<Cow<'_, [u8]>, Error> {
        if self.len > TRANSFER_BYTES_MAX {
            return Err(Error::Invalid);
        }
        if self.len == self.bytes.len() {
            return Ok(Cow::Borrowed(&self.bytes));
        }
        let plain = lz4_flex::decompress(&self.bytes, self.len).ok();
        plain.filter(|plain| plain.len() == self.len).map(Cow::Owned).ok_or(Error::Invalid)
    }
}

impl fmt::Debug for Packed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = &self.bytes[..self.bytes.len().min(24)];
        write!(f, "{} bytes in {}: \"{}\"", self.len, self.bytes.len(), start.escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shrinks_what_compresses_and_grows_nothing() {
        let (text, mut noise) = (b"again and ".repeat(100), vec![0; 1000]);
        fastrand::Rng::with_seed(1).fill(&mut noise);
        for (plain, bytes_max) in [(&text[..], 50), (&noise, 1000), (&[], 0)] {
            let packed = Packed::new(plain);
            assert!(packed.bytes.len() <= bytes_max, "{packed:?}");
            assert_eq!(packed.unpack().unwrap(), plain);
        }
    }

    #[test]
    fn refuses_a_false_length_and_damage() {
        let Packed { len, bytes } = Packed::new(&[7; 1000]);
        for len in [len - 1, len + 1, usize::MAX] {
            assert_eq!(Packed { len, bytes: bytes.clone() }.unpack(), Err(Error::Invalid));
        }
        assert_eq!(Packed { len, bytes: bytes[..3].to_vec() }.unpack(), Err(Error::Invalid));
    }
}
