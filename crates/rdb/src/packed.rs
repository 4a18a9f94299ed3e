//! Sequences that are stored as one string: listpacks, the ziplists that they replaced, and sets of integers.

use std::borrow::Cow;

use crate::error::{Error, Result, ensure};

const END: u8 = 0xff;
const MALFORMED: Error = Error::Damaged("a packed collection is malformed");

#[derive(Clone, Copy)]
pub(crate) enum Packing {
    Listpack,
    Ziplist,
    Intset,
}

#[derive(Clone, Copy)]
pub(crate) enum Item<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl<'a> Item<'a> {
    pub(crate) fn text(self) -> Cow<'a, [u8]> {
        match self {
            Self::Bytes(bytes) => bytes.into(),
            Self::Integer(number) => Vec::from(itoa::Buffer::new().format(number)).into(),
        }
    }
}

/// The items that are left.
pub(crate) struct Items<'a> {
    packing: Packing,
    rest: &'a [u8],
    /// The bytes of each integer in a set of them.
    width: usize,
}

impl<'a> Items<'a> {
    pub(crate) fn new(packing: Packing, packed: &'a [u8]) -> Result<Self> {
        let mut items = Self { packing, rest: packed, width: 0 };
        let first = items.unsigned(4)?;
        let is_whole = match packing {
            Packing::Intset => {
                items.width = first;
                let len = items.unsigned(4)?;
                matches!(first, 2 | 4 | 8) && items.rest.len() == first * len
            }
            _ => {
                items.take(if let Packing::Listpack = packing { 2 } else { 6 })?;
                first == packed.len() && items.rest.split_off_last() == Some(&END)
            }
        };
        if is_whole { Ok(items) } else { Err(MALFORMED) }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub(crate) fn item(&mut self) -> Result<Item<'a>> {
        match self.packing {
            Packing::Listpack => self.listpack_item(),
            Packing::Ziplist => self.ziplist_item(),
            Packing::Intset => self.signed(self.width),
        }
    }

    pub(crate) fn text(&mut self) -> Result<Cow<'a, [u8]>> {
        self.item().map(Item::text)
    }

    pub(crate) fn integer(&mut self) -> Result<i64> {
        match self.item()? {
            Item::Integer(number) => Ok(number),
            Item::Bytes(_) => Err(MALFORMED),
        }
    }

    fn listpack_item(&mut self) -> Result<Item<'a>> {
        let (before, first) = (self.rest.len(), self.unsigned(1)?);
        let item = match first {
            ..0x80 => Item::Integer(first as i64),
            0x80..0xc0 => self.string(first & 0x3f)?,
            0xc0..0xe0 => {
                Item::Integer((((first << 8 | self.unsigned(1)?) as i16) << 3 >> 3).into())
            }
            0xe0..0xf0 => self.unsigned(1).and_then(|low| self.string((first & 15) << 8 | low))?,
            0xf0 => self.unsigned(4).and_then(|len| self.string(len))?,
            0xf1..=0xf4 => self.signed([2, 3, 4, 8][first - 0xf1])?,
            _ => return Err(MALFORMED),
        };
        // Older servers put a zero before a trailer whose bits are all ones.
        let padding = usize::from(self.rest.first() == Some(&0));
        self.take(padding + trailer_len(before - self.rest.len()))?;
        Ok(item)
    }

    fn ziplist_item(&mut self) -> Result<Item<'a>> {
        // The length of the item before it.
        if self.unsigned(1)? == 0xfe {
            self.take(4)?;
        }
        match self.unsigned(1)? {
            len @ ..0x40 => self.string(len),
            high @ 0x40..0x80 => {
                self.unsigned(1).and_then(|low| self.string((high & 0x3f) << 8 | low))
            }
            0x80 => {
                self.unsigned(4).and_then(|len| self.string((len as u32).swap_bytes() as usize))
            }
            0xfe => self.signed(1),
            0xc0 => self.signed(2),
            0xf0 => self.signed(3),
            0xd0 => self.signed(4),
            0xe0 => self.signed(8),
            small @ 0xf1..=0xfd => Ok(Item::Integer(small as i64 - 0xf1)),
            _ => Err(MALFORMED),
        }
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or(MALFORMED)
    }

    fn string(&mut self, len: usize) -> Result<Item<'a>> {
        self.take(len).map(Item::Bytes)
    }

    /// In little-endian order.
    fn unsigned(&mut self, width: usize) -> Result<usize> {
        Ok(self.take(width)?.iter().rfold(0, |sum, &byte| sum << 8 | usize::from(byte)))
    }

    fn signed(&mut self, width: usize) -> Result<Item<'a>> {
        let unused = 64 - 8 * width;
        Ok(Item::Integer((self.unsigned(width)? << unused) as i64 >> unused))
    }

    pub(crate) fn finish(self) -> Result<()> {
        ensure(self.is_empty(), "a packed collection has more items than it says")
    }
}

/// A listpack's item of `len` bytes is followed by that length, in so many bytes of seven bits.
fn trailer_len(len: usize) -> usize {
    len.ilog2() as usize / 7 + 1
}

/// A listpack that is being written.
pub(crate) struct Listpack {
    bytes: Vec<u8>,
    len: usize,
}

impl Listpack {
    pub(crate) fn new() -> Self {
        Self { bytes: vec![0; 6], len: 0 }
    }

    pub(crate) fn push_integer(&mut self, number: i64) {
        let bytes = number.to_le_bytes();
        match number {
            0..128 => self.push(&[number as u8], &[]),
            -0x8000..0x8000 => self.push(&[0xf1], &bytes[..2]),
            _ => self.push(&[0xf4], &bytes),
        }
    }

    pub(crate) fn push_bytes(&mut self, bytes: &[u8]) {
        let [a, b, c, d] = (bytes.len() as u32).to_le_bytes();
        // Redis finds the trailer by the length of the shortest header.
        match bytes.len() {
            ..64 => self.push(&[0x80 | a], bytes),
            64..4096 => self.push(&[0xe0 | b, a], bytes),
            _ => self.push(&[0xf0, a, b, c, d], bytes),
        }
    }

    fn push(&mut self, header: &[u8], body: &[u8]) {
        let len = header.len() + body.len();
        let trailer = (0..trailer_len(len)).rev().enumerate();
        let trailer =
            trailer.map(|(at, digit)| (len >> (7 * digit)) as u8 & 127 | u8::from(at > 0) << 7);
        self.bytes.extend_from_slice(header);
        self.bytes.extend_from_slice(body);
        self.bytes.extend(trailer);
        self.len += 1;
    }

    pub(crate) fn finish(mut self) -> Vec<u8> {
        self.bytes.push(END);
        let (bytes, len) = (self.bytes.len() as u32, u16::try_from(self.len).unwrap_or(u16::MAX));
        self.bytes[..4].copy_from_slice(&bytes.to_le_bytes());
        self.bytes[4..6].copy_from_slice(&len.to_le_bytes());
        self.bytes
    }
}
