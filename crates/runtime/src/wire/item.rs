//! Lists of commands and of replies.
//!
//! An item starts with a varint. Below [`CODES`] it is the code of a [`Failure`] and stands alone;
//! otherwise it is `CODES` plus the length of the encoded value that follows.

use serde::Serialize;
use serde::de::DeserializeOwned;

const CODES: usize = 8;

/// Why a command has no reply from the service. Every replica finds the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// It did not decode, and did not run.
    Malformed = 0,
    /// It needs all groups, or the log, and was not sent there. It did not run.
    Misrouted = 1,
    /// It ran until it used state that it had not declared.
    Undeclared = 2,
    /// It ran, and its reply is too large or does not encode.
    BadReply = 3,
    /// The cluster is being filled from a backup, and it did not run.
    Restoring = 4,
    /// The cluster file says to skip it, and it did not run.
    Skipped = 5,
}

/// An encoded value, or why there is none.
pub(crate) type Outcome<'a> = Result<&'a [u8], Failure>;

/// Why a value could not be appended.
#[derive(Debug)]
pub(crate) enum EncodeError {
    TooLarge { bytes: usize },
    Serde(postcard::Error),
}

/// Appends `value` as an item, or nothing at all.
#[inline]
pub(crate) fn push_value(
    items: &mut Vec<u8>,
    value: &impl Serialize,
    bytes_max: usize,
) -> Result<(), EncodeError> {
    let start = items.len();
    // Most values are short enough for a length of one byte, so leave that and move the others.
    items.push(0);
    let encoded = append(items, value);
    let bytes = items.len() - start - 1;
    let error = match encoded {
        Err(error) => EncodeError::Serde(error),
        Ok(()) if bytes > bytes_max => EncodeError::TooLarge { bytes },
        Ok(()) if bytes + CODES < 0x80 => {
            items[start] = (bytes + CODES) as u8;
            return Ok(());
        }
        Ok(()) => {
            items.splice(start..=start, super::encode(&(bytes + CODES), Vec::new()));
            return Ok(());
        }
    };
    items.truncate(start);
    Err(error)
}

#[inline]
pub(crate) fn append(bytes: &mut Vec<u8>, value: &impl Serialize) -> postcard::Result<()> {
    postcard::serialize_with_flavor(value, Append(bytes))
}

pub(crate) fn push_failure(items: &mut Vec<u8>, failure: Failure) {
    items.push(failure as u8);
}

/// The value that `bytes` encode, with nothing left over.
#[inline]
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Some(value),
        _ => None,
    }
}

/// Like [`decode`], but appends the value to `values`, which spares moving it from result to result.
#[inline]
pub(crate) fn decode_onto<T: DeserializeOwned>(bytes: &[u8], values: &mut Vec<T>) -> Option<()> {
    let mut decoder = postcard::Deserializer::from_bytes(bytes);
    match T::deserialize(&mut decoder) {
        Ok(value) => values.push(value),
        Err(_) => return None,
    }
    if decoder.finalize() != Ok(&[]) {
        values.pop();
        return None;
    }
    Some(())
}

/// Reads a list of items. One that is cut short ends the list, as [`Failure::Malformed`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Items<'a>(&'a [u8]);

impl<'a> Items<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// The bytes that are left, for a run that holds something else than items.
    pub(crate) fn as_bytes(self) -> &'a [u8] {
        self.0
    }

    /// The length of the first `count` items.
    pub(crate) fn bytes_of(mut self, count: u64) -> usize {
        let before = self.0.len();
        self.by_ref().take(count as usize).for_each(drop);
        before - self.0.len()
    }

    #[inline]
    fn split(&self) -> Option<(Outcome<'a>, &'a [u8])> {
        let (prefix, rest) = match *self.0 {
            [short @ ..0x80, ref rest @ ..] => (short.into(), rest),
            _ => postcard::take_from_bytes::<usize>(self.0).ok()?,
        };
        let failure = match prefix {
            CODES.. => return rest.split_at_checked(prefix - CODES).map(|(v, rest)| (Ok(v), rest)),
            1 => Failure::Misrouted,
            2 => Failure::Undeclared,
            3 => Failure::BadReply,
            4 => Failure::Restoring,
            5 => Failure::Skipped,
            _ => Failure::Malformed,
        };
        Some((Err(failure), rest))
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = Outcome<'a>;

    #[inline]
    fn next(&mut self) -> Option<Outcome<'a>> {
        if self.0.is_empty() {
            return None;
        }
        let (item, rest) = self.split().unwrap_or((Err(Failure::Malformed), &[]));
        self.0 = rest;
        Some(item)
    }
}

/// Lets postcard write to the end of a vector that it does not own.
struct Append<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Append<'_> {
    type Output = ();

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline(always)]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        // A varint or a word costs less than the call to `memcpy`.
        match (bytes, bytes.as_array::<8>()) {
            (&[byte], _) => self.0.push(byte),
            (_, Some(word)) => self.0.extend_from_slice(word),
            _ => self.0.extend_from_slice(bytes),
        }
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_of_every_length_read_back() {
        let values: Vec<String> = (0..300).chain([20_000]).map(|n| "x".repeat(n)).collect();
        let failures =
            [Failure::Malformed, Failure::Misrouted, Failure::Undeclared, Failure::BadReply];
        let mut bytes = Vec::new();
        values.iter().for_each(|value| push_value(&mut bytes, value, usize::MAX).unwrap());
        failures.iter().for_each(|&failure| push_failure(&mut bytes, failure));

        let mut items = Items::new(&bytes);
        for value in values {
            assert_eq!(decode::<String>(items.next().unwrap().unwrap()), Some(value));
        }
        assert_eq!(items.collect::<Vec<_>>(), failures.map(Err));
    }

    #[test]
    fn a_value_that_is_too_large_leaves_nothing_behind() {
        let mut bytes = vec![1, 2];
        let error = push_value(&mut bytes, &"abcdef", 6).unwrap_err();
        assert!(matches!(error, EncodeError::TooLarge { bytes: 7 }));
        assert_eq!(bytes, [1, 2]);
    }

    #[test]
    fn an_item_that_is_cut_short_is_malformed() {
        for bytes in [&[20, 1, 2][..], &[0xff], &[0xff; 12]] {
            assert_eq!(Items::new(bytes).collect::<Vec<_>>(), [Err(Failure::Malformed)]);
        }
    }
}
