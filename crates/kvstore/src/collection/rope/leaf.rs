//! Byte strings one after another, each after its length.

use std::iter;

use arrayvec::ArrayVec;

/// A number in seven bits to the byte, the lowest first.
#[inline]
pub(in crate::collection) fn varint(mut number: usize) -> ArrayVec<u8, 10> {
    let mut bytes = ArrayVec::new();
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
    bytes
}

/// Takes the first string off `rest`.
#[inline(always)]
pub(in crate::collection) fn take<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (len, after) = match **rest {
        [len @ ..0x80, ref after @ ..] => (usize::from(len), after),
        _ => long_length(rest)?,
    };
    let string;
    (string, *rest) = after.split_at_checked(len)?;
    Some(string)
}

fn long_length(bytes: &[u8]) -> Option<(usize, &[u8])> {
    let last = bytes.iter().take(5).position(|&byte| byte < 0x80)?;
    let len = bytes[..=last].iter().rfold(0, |len, &byte| len << 7 | usize::from(byte & 0x7f));
    Some((len, &bytes[last + 1..]))
}

#[inline]
pub(in crate::collection) fn items(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    iter::from_fn(move || take(&mut bytes))
}

/// How many bytes the first `count` strings take.
#[inline]
pub(super) fn offset(bytes: &[u8], count: usize) -> usize {
    let mut rest = bytes;
    (0..count).for_each(|_| _ = take(&mut rest));
    bytes.len() - rest.len()
}
