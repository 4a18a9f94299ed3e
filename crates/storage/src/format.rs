//! What all formats share: little-endian fields, and the preamble that opens each file.

use std::path::Path;

use crc32c::crc32c;

use crate::Error;

pub(crate) const VERSION: u32 = 1;
pub(crate) const PREAMBLE_BYTES: usize = 24;
/// The owner of values and snapshots, which are read before an owner is known.
pub(crate) const NO_OWNER: u64 = 0;

/// What a file says that it is. The layout holds for all versions, and has a checksum of its own,
/// so that a flipped bit is not taken for a newer format or another owner.
#[derive(Clone, Copy)]
pub(crate) struct Preamble {
    pub(crate) magic: &'static [u8; 8],
    pub(crate) owner: u64,
}

impl Preamble {
    pub(crate) fn encode(self) -> Vec<u8> {
        let mut bytes =
            [&self.magic[..], &VERSION.to_le_bytes(), &self.owner.to_le_bytes()].concat();
        bytes.extend(crc32c(&bytes).to_le_bytes());
        bytes
    }

    /// Whether `bytes` start with this preamble. One that is sound and different is an error.
    pub(crate) fn opens(self, bytes: &[u8], path: &Path) -> Result<bool, Error> {
        match decode_preamble(bytes) {
            None => Ok(false),
            Some((_, version, _)) if version > VERSION => {
                Err(Error::NewerFormat { path: path.to_owned(), version })
            }
            Some(found) if found == (*self.magic, VERSION, self.owner) => Ok(true),
            Some(_) => Err(Error::NotOurs { path: path.to_owned() }),
        }
    }
}

fn decode_preamble(bytes: &[u8]) -> Option<([u8; 8], u32, u64)> {
    let mut fields = Fields(bytes);
    let found = (fields.array()?, fields.u32()?, fields.u64()?);
    (fields.u32()? == crc32c(&bytes[..PREAMBLE_BYTES - 4])).then_some(found)
}

/// Takes fields off the front of some bytes; `None` when they run out.
pub(crate) struct Fields<'a>(pub(crate) &'a [u8]);

impl<'a> Fields<'a> {
    pub(crate) fn bytes(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    pub(crate) fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub(crate) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub(crate) fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }
}
