//! Reads lengths and strings, keeps the checksum, and bounds what a value unpacks to.

use std::io::Read;

use crc::{Digest, Table};

use crate::error::{Error, Result, ensure};
use crate::format::CHECKSUM;

/// What a string counts beside its bytes, so that empty ones are bounded too.
const STRING_BYTES: u64 = 8;

/// What is left of the limit on one value.
pub(crate) struct Budget {
    limit: u64,
    spent: u64,
}

impl Budget {
    /// For a string of `len` bytes that becomes part of the value.
    pub(crate) fn spend(&mut self, len: usize) -> Result<()> {
        self.spent = self.spent.saturating_add(STRING_BYTES).saturating_add(len as u64);
        self.check(self.spent)
    }

    pub(crate) fn left(&self) -> u64 {
        self.limit.saturating_sub(self.spent)
    }

    pub(crate) fn renew(&mut self) {
        self.spent = 0;
    }

    fn check(&self, bytes: u64) -> Result<()> {
        if bytes <= self.limit { Ok(()) } else { Err(Error::TooLarge(self.limit)) }
    }
}

pub(crate) struct Input<R> {
    source: R,
    checksum: Digest<'static, u64, Table<16>>,
    pub(crate) budget: Budget,
}

enum Prefix {
    Length(u64),
    /// The number of a special encoding of a string.
    Special(u8),
}

impl<R: Read> Input<R> {
    pub(crate) fn new(source: R, value_bytes_max: u64) -> Self {
        let budget = Budget { limit: value_bytes_max, spent: 0 };
        Self { source, checksum: CHECKSUM.digest(), budget }
    }

    /// Of all that has been read.
    pub(crate) fn checksum(&self) -> u64 {
        self.checksum.clone().finalize()
    }

    pub(crate) fn is_at_end(&mut self) -> Result<bool> {
        match self.byte() {
            Err(Error::CutShort) => Ok(true),
            other => other.map(|_| false),
        }
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.source.read_exact(&mut bytes)?;
        self.checksum.update(&bytes);
        Ok(bytes)
    }

    pub(crate) fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    /// One before the epoch counts as the epoch.
    pub(crate) fn time_ms(&mut self) -> Result<u64> {
        Ok(i64::from_le_bytes(self.array()?).max(0) as u64)
    }

    /// Or any other number that is encoded as one.
    pub(crate) fn length(&mut self) -> Result<u64> {
        match self.prefix()? {
            Prefix::Length(length) => Ok(length),
            Prefix::Special(_) => Err(Error::Damaged("a length is malformed")),
        }
    }

    pub(crate) fn skip_lengths(&mut self, count: usize) -> Result<()> {
        (0..count).try_for_each(|_| self.length().map(drop))
    }

    pub(crate) fn string(&mut self) -> Result<Vec<u8>> {
        let number = match self.prefix()? {
            Prefix::Length(len) => return self.bytes(len),
            Prefix::Special(0) => i8::from_le_bytes(self.array()?).into(),
            Prefix::Special(1) => i16::from_le_bytes(self.array()?).into(),
            Prefix::Special(2) => i32::from_le_bytes(self.array()?),
            Prefix::Special(3) => {
                let (compressed_len, len) = (self.length()?, self.length()?);
                self.budget.spend(len as usize)?;
                let string = decompress(&self.bytes(compressed_len)?, len);
                return string.ok_or(Error::Damaged("a compressed string is malformed"));
            }
            Prefix::Special(_) => return Err(Error::Damaged("a string has an unknown encoding")),
        };
        Ok(itoa::Buffer::new().format(number).into())
    }

    /// A string of a value.
    pub(crate) fn counted_string(&mut self) -> Result<Vec<u8>> {
        let string = self.string()?;
        self.budget.spend(string.len()).map(|()| string)
    }

    fn prefix(&mut self) -> Result<Prefix> {
        let first = self.byte()?;
        ensure(!(0x82..0xc0).contains(&first), "a length is malformed")?;
        Ok(match first {
            ..0x40 => Prefix::Length(first.into()),
            0x40..0x80 => Prefix::Length(u16::from_be_bytes([first & 0x3f, self.byte()?]).into()),
            0x80 => Prefix::Length(u32::from_be_bytes(self.array()?).into()),
            0x81 => Prefix::Length(u64::from_be_bytes(self.array()?)),
            _ => Prefix::Special(first & 0x3f),
        })
    }

    /// Takes memory as the bytes arrive, and not as `len` claims.
    fn bytes(&mut self, len: u64) -> Result<Vec<u8>> {
        self.budget.check(len)?;
        let mut bytes = Vec::with_capacity(len.min(64 << 10) as usize);
        if self.source.by_ref().take(len).read_to_end(&mut bytes)? as u64 != len {
            return Err(Error::CutShort);
        }
        self.checksum.update(&bytes);
        Ok(bytes)
    }
}

/// LZF: runs of up to 32 literal bytes, and copies of up to 264 from the last 8 KiB.
fn decompress(mut input: &[u8], len: u64) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    while out.len() as u64 <= len
        && let Some(&control) = input.split_off_first()
    {
        let (run, low) = (usize::from(control >> 5), usize::from(control & 31));
        if run == 0 {
            out.extend_from_slice(input.split_off(..low + 1)?);
            continue;
        }
        let more = if run == 7 { *input.split_off_first()? } else { 0 };
        let distance = (low << 8 | usize::from(*input.split_off_first()?)) + 1;
        let from = out.len().checked_sub(distance)?;
        (from..from + run + usize::from(more) + 2).for_each(|at| out.push(out[at]));
    }
    (out.len() as u64 == len).then_some(out)
}
