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
                Err(Error::NewerFormat { path: path.to_owned(), version, version_max: VERSION })
            }
            Some(found) if found == (*self.magic, VERSION, self.owner) => Ok(true),
            Some(_) => Err(Error::NotOurs { path: path.to_owned() }),
        }
    }
}

/// How the files start that are apt to be taken for a backup.
const FOREIGN: [(&[u8], &str); 10] = [
    (b"REDIS", "an RDB file of Redis"),
    (b"VALKEY", "an RDB file of Valkey"),
    (b"*2\r\n$", "an append-only file of Redis"),
    (b"\x1f\x8b", "compressed with gzip, so unpack it first"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd, so unpack it first"),
    (b"\xfd7zXZ", "compressed with xz, so unpack it first"),
    (b"PK\x03\x04", "a zip archive, so unpack it first"),
    (b"psmr-val", "another file of a node's data folder"),
    (b"psmr-sta", "a log's state from a node's data folder"),
    (b"psmr-seg", "a log from a node's data folder"),
];

/// What a file is that starts with `bytes`, unless that is `magic` with a byte or two damaged, or too
/// little to tell.
pub(crate) fn foreign_format(bytes: &[u8], magic: &[u8; 8]) -> Option<&'static str> {
    let known = FOREIGN.iter().find(|(start, _)| bytes.starts_with(start));
    let differences = bytes.iter().zip(magic).filter(|(byte, wanted)| byte != wanted).count();
    known.map(|(_, what)| *what).or((differences > 2).then_some("some other kind of file"))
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
