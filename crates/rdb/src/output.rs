//! Writes lengths and strings, and keeps the checksum.

use std::io::{self, Write};

use crc::{Digest, Table};

use crate::format::CHECKSUM;

pub(crate) struct Output<W> {
    sink: W,
    checksum: Digest<'static, u64, Table<16>>,
}

impl<W: Write> Output<W> {
    pub(crate) fn new(sink: W) -> Self {
        Self { sink, checksum: CHECKSUM.digest() }
    }

    pub(crate) fn bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.checksum.update(bytes);
        self.sink.write_all(bytes)
    }

    pub(crate) fn time_ms(&mut self, time_ms: u64) -> io::Result<()> {
        self.bytes(&time_ms.min(i64::MAX as u64).to_le_bytes())
    }

    /// Or any other number that is encoded as one.
    pub(crate) fn length(&mut self, length: u64) -> io::Result<()> {
        let (prefix, width): (&[u8], _) = match length {
            ..0x40 => (&[], 1),
            0x40..0x4000 => return self.bytes(&(0x4000 | length as u16).to_be_bytes()),
            0x4000..=0xffff_ffff => (&[0x80], 4),
            _ => (&[0x81], 8),
        };
        self.bytes(prefix)?;
        self.bytes(&length.to_be_bytes()[8 - width..])
    }

    pub(crate) fn string(&mut self, string: &[u8]) -> io::Result<()> {
        self.length(string.len() as u64)?;
        self.bytes(string)
    }

    /// Appends the checksum.
    pub(crate) fn finish(mut self) -> io::Result<W> {
        self.sink.write_all(&self.checksum.finalize().to_le_bytes())?;
        Ok(self.sink)
    }
}
