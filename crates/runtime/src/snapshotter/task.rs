//! Encodes one frozen state, a piece at a time, for whatever wants it.

use std::time::Duration;

use psmr_paxos::Slot;
use psmr_storage::snapshot::{Encoder, Writer};
use xxhash_rust::xxh3::Xxh3Default;

use crate::folder::StorageError;
use crate::replica::{ChunkSender, Cut, Manifest, Pieces};
use crate::service::Service;
use crate::version::Version;
use crate::wire::Digest;

/// The most bytes of a snapshot in one frame.
const CHUNK_BYTES_MAX: usize = 256 << 10;
/// How much is encoded in one step, unless one piece is more.
const STEP_BYTES: usize = 256 << 10;
/// A receiver that takes nothing for so long loses its snapshot, which holds memory.
const CHUNK_SENDER_PATIENCE: Duration = Duration::from_secs(30);

pub(super) enum Sink {
    Checkpoint(Writer),
    Transfer(ChunkSender),
    Check { id: u64, slot: Slot, hasher: Box<Xxh3Default> },
}

impl Sink {
    pub(super) fn check(id: u64, slot: Slot) -> Self {
        Self::Check { id, slot, hasher: Box::default() }
    }
}

pub(super) struct Task<S: Service> {
    pieces: Pieces<S>,
    sink: Sink,
    /// Absent once the last piece is encoded.
    encoder: Option<Encoder>,
    piece: Vec<u8>,
    /// The sink has yet to take these from `taken` on.
    encoded: Vec<u8>,
    taken: usize,
    bytes: u64,
    moved_at: Duration,
}

pub(super) enum Progress<S: Service> {
    Busy(Box<Task<S>>),
    /// The chunk sender is full.
    Blocked(Box<Task<S>>),
    Checkpointed {
        cut: Cut,
        version: Version,
        bytes: u64,
    },
    Checked {
        id: u64,
        digest: Digest,
    },
    Over,
}

impl<S: Service> Task<S> {
    pub(super) fn new(pieces: Pieces<S>, sink: Sink, now: Duration) -> Box<Self> {
        let (piece, encoded, taken, bytes) = Default::default();
        let encoder = Some(Encoder::default());
        Box::new(Self { pieces, sink, encoder, piece, encoded, taken, bytes, moved_at: now })
    }

    pub(super) fn is_checkpoint(&self) -> bool {
        matches!(self.sink, Sink::Checkpoint(_))
    }

    pub(super) fn is_check(&self) -> bool {
        matches!(self.sink, Sink::Check { .. })
    }

    pub(super) fn step(mut self: Box<Self>, now: Duration) -> Result<Progress<S>, StorageError> {
        if self.taken == self.encoded.len()
            && let Err(cause) = self.encode()
        {
            return match self.sink {
                Sink::Check { id, .. } => Ok(Progress::Checked { id, digest: Digest::Unencodable }),
                _ => Err(StorageError::Unfit(cause)),
            };
        }
        let rest = &self.encoded[self.taken..];
        let taken = match &mut self.sink {
            Sink::Checkpoint(writer) => writer.write(rest).map(|()| rest.len())?,
            Sink::Check { hasher, .. } => {
                hasher.update(rest);
                rest.len()
            }
            Sink::Transfer(chunk_sender)
                if !chunk_sender.is_open() || now > self.moved_at + CHUNK_SENDER_PATIENCE =>
            {
                return Ok(Progress::Over);
            }
            Sink::Transfer(chunk_sender) => {
                let chunks = rest.chunks(CHUNK_BYTES_MAX);
                chunks.take_while(|chunk| chunk_sender.offer(chunk)).map(<[u8]>::len).sum()
            }
        };
        self.taken += taken;
        self.moved_at = if taken > 0 { now } else { self.moved_at };
        if self.taken < self.encoded.len() {
            return Ok(Progress::Blocked(self));
        }
        if self.encoder.is_some() { Ok(Progress::Busy(self)) } else { self.finish() }
    }

    fn encode(&mut self) -> Result<(), String> {
        self.encoded.clear();
        while self.encoded.len() < STEP_BYTES
            && let Some(mut encoder) = self.encoder.take()
        {
            if self.pieces.next(&mut self.piece)? {
                encoder.piece(&self.piece, &mut self.encoded);
                self.encoder = Some(encoder);
            } else {
                encoder.finish(&mut self.encoded);
            }
        }
        self.taken = 0;
        self.bytes += self.encoded.len() as u64;
        Ok(())
    }

    fn finish(self) -> Result<Progress<S>, StorageError> {
        Ok(match self.sink {
            Sink::Checkpoint(writer) => {
                writer.commit()?;
                let Manifest { cut, version, .. } = self.pieces.manifest().clone();
                Progress::Checkpointed { cut, version, bytes: self.bytes }
            }
            Sink::Check { id, slot, hasher } => Progress::Checked {
                id,
                digest: Digest::Done { cut: slot, digest: hasher.digest128() },
            },
            Sink::Transfer(_) => Progress::Over,
        })
    }
}
