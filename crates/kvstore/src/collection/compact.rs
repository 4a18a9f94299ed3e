//! Stores an element that is a whole number in a few bytes, and in such a way that numbers sort by value.
//!
//! Any other element is stored as it is, or after [`ESCAPE`] if its first byte could be taken for a tag.

use std::ops::Deref;

use super::table::Item;
use crate::Bytes;
use crate::primitives::parse_integer;

/// The tags of a negative number of eight bytes down to one, of the small numbers, and of a positive number
/// of one byte up to eight.
const NEGATIVE: u8 = 0x80;
const SMALL: u8 = NEGATIVE + 8;
const POSITIVE: u8 = ESCAPE - 8;
const ESCAPE: u8 = 0xff;

pub(super) enum Compact<'a> {
    Plain(&'a [u8]),
    Tagged(Item),
}

#[inline]
pub(super) fn pack(element: &[u8]) -> Compact<'_> {
    let (tag, rest) = match (element.first(), parse_integer(element)) {
        (_, Some(number)) => return Compact::Tagged(pack_number(number)),
        (Some(NEGATIVE..), _) => (ESCAPE, element),
        _ => return Compact::Plain(element),
    };
    let mut item = Item::from_slice(&[tag]);
    item.extend_from_slice(rest);
    Compact::Tagged(item)
}

fn pack_number(number: i64) -> Item {
    let bits = 64 - if number < 0 { number.leading_ones() } else { number.leading_zeros() };
    let len = bits.div_ceil(8).max(1) as u8;
    let (tag, len) = match number {
        ..0 => (SMALL - len, len),
        small if small < i64::from(POSITIVE - SMALL) => (SMALL + small as u8, 0),
        _ => (POSITIVE + len - 1, len),
    };
    let mut item = Item::from_slice(&[tag]);
    item.extend_from_slice(&number.to_be_bytes()[usize::from(8 - len)..]);
    item
}

#[inline]
pub(super) fn unpack(item: &[u8]) -> Bytes {
    let append = |number: i64, &byte: &u8| number << 8 | i64::from(byte);
    let number = match item.split_first() {
        Some((&ESCAPE, rest)) => return rest.into(),
        Some((POSITIVE.., rest)) => rest.iter().fold(0, append),
        Some((small @ SMALL.., _)) => (small - SMALL).into(),
        Some((NEGATIVE.., rest)) => rest.iter().fold(-1, append),
        _ => return item.into(),
    };
    itoa::Buffer::new().format(number).into()
}

impl Deref for Compact<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Plain(element) => element,
            Self::Tagged(item) => item,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn elements_come_back_as_they_were_and_numbers_keep_their_order() {
        let edges = (0..63).flat_map(|bit| [(1 << bit) - 1, 1 << bit]).chain(100..120);
        let mut numbers = Vec::from_iter(edges.chain([i64::MAX]).flat_map(|it| [it, -it, -it - 1]));
        numbers.sort_unstable();
        let texts = Vec::from_iter(numbers.iter().map(|number| number.to_string().into_bytes()));
        assert!(texts.iter().map(|text| pack(text).to_vec()).is_sorted());
        let others = (0..=255).flat_map(|byte| [vec![byte], vec![byte, b'1'], vec![b'-', byte]]);
        for element in texts.into_iter().chain(others).chain([vec![]]) {
            assert_eq!(*unpack(&pack(&element)), element);
        }
    }
}
