//! Snapshots as files. Everything here blocks.

use std::sync::Arc;

use super::Decoder;
use crate::handle::{Handle, PendingFile};
use crate::{Caching, Disk, Error};

/// The logs' syncs wait behind whatever is flushed at once, so it is kept this small.
const UNSYNCED_BYTES_MAX: usize = 2 << 20;
const READ_BYTES: u64 = 1 << 20;

/// Writes a file that appears whole or not at all. Dropping it discards what was written.
pub struct Writer {
    pending: PendingFile,
    length: u64,
    unsynced_bytes: usize,
}

impl Writer {
    /// Starts a file that will be called `name`. There must be one writer at a time for a name.
    pub fn create(disk: &Arc<dyn Disk>, name: &str) -> Result<Writer, Error> {
        let pending = PendingFile::create(disk, name, Caching::Buffered)?;
        Ok(Writer { pending, length: 0, unsynced_bytes: 0 })
    }

    /// Appends bytes from an [`Encoder`](super::Encoder). After an error, drop the writer.
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        for part in bytes.chunks(UNSYNCED_BYTES_MAX) {
            self.pending.handle.write_at(self.length, part)?;
            self.length += part.len() as u64;
            self.unsynced_bytes += part.len();
            if self.unsynced_bytes >= UNSYNCED_BYTES_MAX {
                self.pending.handle.sync()?;
                self.unsynced_bytes = 0;
            }
        }
        Ok(())
    }

    /// Makes the file durable under its name, in place of any older one.
    pub fn commit(self) -> Result<(), Error> {
        self.pending.commit().map(drop)
    }
}

/// Reads the pieces of a file.
pub struct Reader {
    file: Handle,
    length: u64,
    offset: u64,
    buffer: Vec<u8>,
    decoder: Decoder,
}

impl Reader {
    /// Opens a snapshot, or gives `None` if there is no such file.
    pub fn open(disk: &Arc<dyn Disk>, name: &str) -> Result<Option<Reader>, Error> {
        let Some(file) = Handle::open(&**disk, name, Caching::Buffered)? else { return Ok(None) };
        let (length, decoder) = (file.len()?, Decoder::named(&file.path));
        Ok(Some(Reader { file, length, offset: 0, buffer: Vec::new(), decoder }))
    }

    /// The next piece, or `None` once the whole file has proved sound.
    pub fn next_piece(&mut self) -> Result<Option<Vec<u8>>, Error> {
        loop {
            match self.decoder.next_piece()? {
                Some(piece) => return Ok(Some(piece)),
                None if self.offset < self.length => self.read_more()?,
                None if self.decoder.is_finished() => return Ok(None),
                None => return Err(self.decoder.damaged("it is cut short")),
            }
        }
    }

    fn read_more(&mut self) -> Result<(), Error> {
        self.buffer.resize(READ_BYTES.min(self.length - self.offset) as usize, 0);
        self.file.read_at(self.offset, &mut self.buffer)?;
        self.offset += self.buffer.len() as u64;
        self.decoder.feed(&self.buffer);
        Ok(())
    }
}
