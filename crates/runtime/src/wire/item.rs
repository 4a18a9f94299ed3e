//! Lists of commands and of replies.
//!
//! An item starts with a varint. From [`CODES`] on, it is `CODES` plus the length of the encoded value
//! that follows. Below, it stands for a [`Failure`], or puts a version before a command.

use serde::Serialize;

use crate::limits::REPLY_BYTES_MAX;
use crate::support::{append, encode};

const CODES: usize = 8;
/// The first byte of an empty value. Up to 0x7f, that byte is the whole varint.
const SHORT_VALUE: u8 = CODES as u8;
/// Followed by the code of a failure that format 1 lacks.
const LATER_FAILURE: u8 = 6;
/// Followed by the first version that knows a command, if that is not 1, and then by its item.
const VERSION: u8 = 7;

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
    /// Its version of the service is not active, and it did not run.
    Inactive = 6,
    /// It is a read, and the service panicked on it.
    Panicked = 7,
    /// It is a piece of a read, and one of its keys may have been written since the noted point.
    Overwritten = 8,
    /// It needs an administrator, and did not run.
    Forbidden = 9,
    /// A later release has given a cause that this one does not know.
    Unknown = 255,
}

/// An encoded value, or why there is none.
pub(crate) type ItemResult<'a> = Result<&'a [u8], Failure>;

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
            items.splice(start..=start, encode(&(bytes + CODES), Vec::new()));
            return Ok(());
        }
    };
    items.truncate(start);
    Err(error)
}

#[inline]
pub(crate) fn push_reply(out: &mut Vec<u8>, reply: &impl Serialize) {
    push_value(out, reply, REPLY_BYTES_MAX)
        .unwrap_or_else(|_| push_failure(out, Failure::BadReply));
}

pub(crate) fn push_failure(items: &mut Vec<u8>, failure: Failure) {
    match failure as u8 {
        code @ ..LATER_FAILURE => items.push(code),
        code => items.extend([LATER_FAILURE, code]),
    }
}

/// Comes before the item of a command that is known from this `version` on.
#[inline]
pub(crate) fn push_version(items: &mut Vec<u8>, version: u32) {
    if version > 1 {
        items.push(VERSION);
        append(items, &version).expect("a number encodes");
    }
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

    /// Takes the next item as it is encoded.
    #[inline]
    pub(crate) fn take_raw(&mut self) -> &'a [u8] {
        let all = self.0;
        self.next();
        &all[..all.len() - self.0.len()]
    }

    /// Each item with the version that stands before it, or 1.
    #[inline]
    pub(crate) fn with_versions(mut self) -> impl Iterator<Item = (u32, ItemResult<'a>)> {
        std::iter::from_fn(move || self.next_with_version())
    }

    #[inline]
    fn next_with_version(&mut self) -> Option<(u32, ItemResult<'a>)> {
        match *self.0 {
            [] => None,
            [prefix @ SHORT_VALUE..0x80, ref rest @ ..]
                if let Some((value, rest)) = rest.split_at_checked(usize::from(prefix) - CODES) =>
            {
                self.0 = rest;
                Some((1, Ok(value)))
            }
            _ => Some(self.take_any()),
        }
    }

    /// Kept out of line, so that the loops over short values stay small.
    #[inline(never)]
    fn take_any(&mut self) -> (u32, ItemResult<'a>) {
        let found = match *self.0 {
            [VERSION, ref rest @ ..] => {
                postcard::take_from_bytes(rest).ok().filter(|(version, _)| *version > 1)
            }
            _ => Some((1, self.0)),
        };
        let item = found.and_then(|(version, rest)| Some((version, split(rest)?)));
        let (version, (item, rest)) = item.unwrap_or((1, (Err(Failure::Malformed), &[])));
        self.0 = rest;
        (version, item)
    }
}

#[inline]
fn split(bytes: &[u8]) -> Option<(ItemResult<'_>, &[u8])> {
    let (prefix, rest) = match *bytes {
        [LATER_FAILURE, code, ref rest @ ..] => return Some((Err(failure_of(code)), rest)),
        [] | [LATER_FAILURE | VERSION, ..] => return None,
        [short @ ..0x80, ref rest @ ..] => (short.into(), rest),
        _ => postcard::take_from_bytes::<usize>(bytes).ok()?,
    };
    match prefix {
        CODES.. => rest.split_at_checked(prefix - CODES).map(|(value, rest)| (Ok(value), rest)),
        code => Some((Err(failure_of(code as u8)), rest)),
    }
}

fn failure_of(code: u8) -> Failure {
    use Failure::*;
    let known = [
        Malformed,
        Misrouted,
        Undeclared,
        BadReply,
        Restoring,
        Skipped,
        Inactive,
        Panicked,
        Overwritten,
        Forbidden,
    ];
    known.into_iter().find(|&failure| failure as u8 == code).unwrap_or(Unknown)
}

impl<'a> Iterator for Items<'a> {
    type Item = ItemResult<'a>;

    #[inline]
    fn next(&mut self) -> Option<ItemResult<'a>> {
        self.next_with_version().map(|(_, item)| item)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::decode;

    #[test]
    fn items_of_every_length_read_back() {
        let values: Vec<String> = (0..300).chain([20_000]).map(|n| "x".repeat(n)).collect();
        let failures =
            [Failure::Malformed, Failure::Inactive, Failure::Undeclared, Failure::Skipped];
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
    fn a_version_belongs_to_the_item_after_it_and_a_later_failure_to_none() {
        let mut bytes = vec![LATER_FAILURE, 200];
        for version in [300, 1] {
            push_version(&mut bytes, version);
            push_value(&mut bytes, &9_u8, 1).unwrap();
        }
        let items = Vec::from_iter(Items::new(&bytes).with_versions());
        assert_eq!(items, [(1, Err(Failure::Unknown)), (300, Ok(&[9][..])), (1, Ok(&[9][..]))]);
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
        for bytes in
            [&[20, 1, 2][..], &[0xff], &[0xff; 12], &[6], &[7, 2], &[7, 1, 8], &[7, 2, 7, 2, 8]]
        {
            assert_eq!(Items::new(bytes).collect::<Vec<_>>(), [Err(Failure::Malformed)]);
        }
    }
}
