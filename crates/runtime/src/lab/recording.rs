//! A stream's recording: a file of its decided batches, each after its length in four bytes.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use psmr_paxos::{Batch, Slot, Stream};

use crate::groups::StreamId;
use crate::replica::Slots;

const BUFFER_BYTES: usize = 256 << 10;
/// How long a batch stays in the recorder's buffer, unless its worker sleeps for longer.
const FLUSH_INTERVAL: Duration = Duration::from_millis(10);
/// How long a reader waits for a batch that is known to be decided.
const PATIENCE: Duration = Duration::from_secs(60);

fn path(folder: &Path, stream: StreamId) -> PathBuf {
    folder.join(format!("recording-{stream}"))
}

#[derive(Default)]
pub(super) struct Recorder {
    file: Option<BufWriter<File>>,
    next: Slot,
    flushed_at: Duration,
}

impl Recorder {
    /// Writes what `stream` has decided since the last call.
    pub(super) fn follow(
        &mut self,
        folder: &Path,
        id: StreamId,
        stream: &Stream,
        now: Duration,
    ) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => {
                none.insert(BufWriter::with_capacity(BUFFER_BYTES, File::create(path(folder, id))?))
            }
        };
        while self.next < stream.decided() {
            let missed = || io::Error::other("this node fell behind the logs that are kept");
            let batch = stream.batch(self.next).ok_or_else(missed)?;
            file.write_all(&(batch.len() as u32).to_le_bytes())?;
            file.write_all(batch)?;
            self.next += 1;
        }
        if now.abs_diff(self.flushed_at) >= FLUSH_INTERVAL {
            self.flushed_at = now;
            file.flush()?;
        }
        Ok(())
    }
}

/// A stretch of a recording, in memory.
pub(super) struct Recording {
    file: BufReader<Growing>,
    first: Slot,
    batches: Vec<Batch>,
}

impl Recording {
    pub(super) fn open(folder: &Path, stream: StreamId) -> io::Result<Self> {
        let file = Growing(File::open(path(folder, stream))?);
        Ok(Self {
            file: BufReader::with_capacity(BUFFER_BYTES, file),
            first: 0,
            batches: Vec::new(),
        })
    }

    /// Reads on, up to the slot `end`.
    pub(super) fn wind_to(&mut self, end: Slot) -> io::Result<()> {
        let (mut length, mut bytes) = ([0; 4], Vec::new());
        for _ in self.first + self.batches.len() as u64..end {
            self.file.read_exact(&mut length)?;
            bytes.resize(u32::from_le_bytes(length) as usize, 0);
            self.file.read_exact(&mut bytes)?;
            self.batches.push(bytes[..].into());
        }
        Ok(())
    }

    pub(super) fn forget_before(&mut self, slot: Slot) {
        self.batches.drain(..(slot - self.first) as usize);
        self.first = slot;
    }
}

impl Slots for Recording {
    fn first(&self) -> Slot {
        self.first
    }

    fn batch(&self, slot: Slot) -> Option<&Batch> {
        self.batches.get(slot.checked_sub(self.first)? as usize)
    }
}

/// A file that is still being written, so that its end is waited out.
struct Growing(File);

impl Read for Growing {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let start = Instant::now();
        while start.elapsed() < PATIENCE {
            match self.0.read(buffer)? {
                0 => std::thread::sleep(FLUSH_INTERVAL),
                bytes => return Ok(bytes),
            }
        }
        Err(io::Error::new(ErrorKind::UnexpectedEof, "the recording has stopped"))
    }
}
